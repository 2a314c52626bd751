"""Whether Bob finds both bits of a basis equally often, as detectors of equal efficiency do.

With one detector of the key basis fading, the key tends to a constant, yet the test basis is clean.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qkdpost.records import MISFIT
from qkdpost.sifting.alarms import Alarms
from qkdpost.sifting.states import BASIS_PLACE, BIT_PLACE, States

_STRETCH = 1024
_EACH_BYTE = 0x0101010101010101

# Each test weighs two shares of a bit against each other, and the line lies about halfway. The
# first of each kind draws it, at 51% and at 60%. The others are quicker on larger faults.
_SLIGHT = (0.5, 0.52), (0.5, 0.55), (0.5, 0.62)
_GROSS = (0.57, 0.63), (0.57, 0.8)
_FAIR, _FAULTY = np.array(_SLIGHT + _GROSS).T
_FOR, _AGAINST = np.log(_FAULTY / _FAIR), np.log((1 - _FAULTY) / (1 - _FAIR))

# These are public, so they tell neither which bit is the likelier, nor by how much.
_SLIGHT_TEXT = (
    "Bob's two outcomes in basis {} are not equally likely. The bounds assume "
    "detectors of equal efficiency, so this length may be too long."
)
_GROSS_TEXT = MISFIT + (
    "Bob's two outcomes in basis {} are not equally likely, by more than about 60:40. The bounds "
    "assume detectors of equal efficiency: see whether one has faded."
)


class Balance:
    """After `add`, `warnings` concern those outcomes, and `dead` tells of a bit that has gone."""

    def __init__(self) -> None:
        self._alarms = Alarms((2, 2, len(_FAIR)))
        self.warnings: tuple[str, ...] = ()
        self.dead: str | None = None

    def add(self, bob: States) -> None:
        if not len(bob):
            return
        counts = _count(bob)
        evidence = counts[..., None] * _FOR + counts[..., ::-1, None] * _AGAINST
        raised = self._alarms.add(evidence)
        by_basis = raised[:, 0] | raised[:, 1]
        self.warnings = tuple(
            (_GROSS_TEXT if tests[len(_SLIGHT) :].any() else _SLIGHT_TEXT).format(basis)
            for basis, tests in zip("XZ", by_basis, strict=True)
            if tests.any()
        )
        self.dead = _dead_outcome(counts)


def _count(bob: States) -> NDArray[np.int64]:
    """By stretch, basis and bit."""
    # Eight states to a word. Adding a stretch's 128 words cannot carry from one byte to the next.
    padded = np.append(bob, np.zeros(-len(bob) % _STRETCH, np.uint8))
    words = padded.reshape(-1, _STRETCH).view(np.uint64)
    z, one = words >> BASIS_PLACE & _EACH_BYTE, words >> BIT_PLACE & _EACH_BYTE
    sums = np.array([each.sum(axis=1) for each in (z, one, z & one)])
    in_z, ones, z_ones = sums[..., None].view(np.uint8).sum(axis=2, dtype=np.int64)
    sizes = np.minimum(len(bob) - _STRETCH * np.arange(len(words)), _STRETCH)
    x_ones, in_x = ones - z_ones, sizes - in_z
    return np.array([[in_x - x_ones, x_ones], [in_z - z_ones, z_ones]]).transpose(2, 0, 1)


def _dead_outcome(counts: NDArray[np.int64]) -> str | None:
    """Each stretch, and all of them together, is tested for a bit that has fallen to 2% of a basis.

    While it has a quarter or more, a test fails with a chance below e⁻⁴⁰.
    """
    counts = np.append(counts, counts.sum(axis=0, keepdims=True), axis=0)
    evidence = counts * math.log(0.02 / 0.25) + counts[..., ::-1] * math.log(0.98 / 0.75)
    if evidence.max() <= 40:
        return None
    _, basis, bit = np.unravel_index(evidence.argmax(), evidence.shape)
    return f"Bob hardly finds bit {bit} in basis {'XZ'[basis]}, as if a detector were dead"
