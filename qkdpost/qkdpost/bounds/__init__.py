"""The key-length bounds, one module for each proof. docs/theory.md states the equations.

Every function works on one block or on an array of them. A value per intensity has the
intensity as its first axis, brightest first; all values share their remaining axes. The
formulas divide by zero where they do not apply, so call them through `methods.evaluate`.
"""
