"""Units of time, and how times that are counted in them become whole picoseconds."""

import re
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from qkdpost.timetags.tags import Times

_PREFIXES = {"f": "femto", "p": "pico", "n": "nano", "u": "micro", "m": "milli", "": ""}
UNITS = {
    spelling: Fraction(1000) ** power
    for power, (short, long) in enumerate(_PREFIXES.items(), start=-1)
    for spelling in (f"{short}s", f"{short}sec", f"{long}second", f"{long}seconds")
} | dict.fromkeys(("μs", "μsec"), Fraction(10**6))
"""In picoseconds."""

TOO_LATE = "is beyond 2^63 ps (106 days); check the unit, and count times from the run's start"

_UNIT = (
    r"(?P<size>\d{1,15}(?:[.,]\d{1,15})?(?:e[-+]?\d\d?)?|\d{1,15}/[1-9]\d{0,14})? ?"
    rf"(?P<name>{'|'.join(UNITS)})"
)


def parse_unit(text: str) -> Fraction:
    """In picoseconds. Raises ValueError with the broken rule.

    >>> [str(parse_unit(text)) for text in ("ns", "81ps", "1/256 ns")]
    ['1000', '81', '125/32']
    """
    if not (match := re.fullmatch(_UNIT, text.strip().casefold())):
        raise ValueError("must be fs, ps, ns, us, ms or s, or a tick's length, such as 81ps")
    unit = Fraction((match["size"] or "1").replace(",", ".")) * UNITS[match["name"]]
    if not UNITS["fs"] <= unit <= UNITS["s"] or unit.numerator * unit.denominator >= 2**62:
        raise ValueError("must be from 1 fs to 1 s, and have at most 9 digits")
    return unit


def unit_in(heading: str) -> Fraction | None:
    """The unit that a heading ends in: `Time (ns)` and `timeNs` have one, `timestamps` has none."""
    lead = r"(?:[\W_]|^time(?:stamp|tag)?s?(?![\W_]*s\W*$)|^t(?=.s$))"
    match = re.search(rf"{lead}(?P<unit>{_UNIT})\W*$", heading.casefold())
    try:
        return parse_unit(match["unit"]) if match else None
    except ValueError:
        return None


def too_late(wholes: Times, unit: Fraction) -> NDArray[np.bool_]:
    """Which times would not fit in 64 bits."""
    most = min(int((2**63 - 1) / unit) - 1, 2**63 - 1)
    return (wholes > most) | (wholes < -most)


def picoseconds(wholes: Times, fractions: NDArray[np.float64] | None, unit: Fraction) -> Times:
    """To the nearest one. Only what is less than a unit meets a float, which holds it to 1 fs."""
    if unit.denominator == 1:
        times = wholes if unit == 1 else wholes * unit.numerator
        if fractions is None:
            return times
        rest = fractions * unit.numerator
    else:
        rounds, ticks = np.divmod(wholes, unit.denominator)
        more, left = np.divmod(ticks * unit.numerator, unit.denominator)
        times = rounds * unit.numerator + more
        rest = left / unit.denominator + (0 if fractions is None else fractions * float(unit))
    return times + np.floor(rest + 0.5).astype(np.int64)
