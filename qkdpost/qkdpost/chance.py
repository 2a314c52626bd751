"""How far chance can carry a count. The checks use this; no length depends on it."""

import math
from typing import NamedTuple

_NATS = 21
"""Each end of a range is passed less than once in e²¹, about 10⁹, tries."""


class Range(NamedTuple):
    low: float
    high: float


def mean_range(count: float) -> Range:
    """The means that a count may have had, by Chernoff's bounds."""
    low = count - math.sqrt(2 * _NATS * count)
    return Range(max(0, low), count + _NATS + math.sqrt(_NATS * (_NATS + 2 * count)))


def ratio_range(above: Range, below: Range) -> Range:
    """The quotients of two quantities that are not negative."""
    low = max(0, above.low) / below.high if below.high > 0 else 0
    return Range(low, above.high / below.low if below.low > 0 else math.inf)
