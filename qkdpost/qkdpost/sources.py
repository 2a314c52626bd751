"""Sources that no bound here covers, as tallies of Alice's states show them."""

from collections.abc import Sequence

import numpy as np

from qkdpost.chance import mean_range, ratio_range
from qkdpost.config.link import Link

MIX_BY_BASIS = (
    "The mix of intensities differs by basis, which no bound here covers: {evidence}. "
    "Alice must choose each pulse's intensity independently of its basis."
)
_ENOUGH_BITS = 64
_RARE_BIT = 0.02
"""The share of stray states that a three-state pattern may have, in markers for instance."""
_STATE_DEPENDENCE = 0.02
"""How much brighter one basis may be than the other, beyond `intensity_tolerance`."""


def three_states(bits: Sequence[Sequence[int]]) -> str | None:
    """Why there is no key, if one basis has only one of Alice's bits. `bits[basis][bit]` counts."""
    for name, tally, other in zip("XZ", bits, bits[::-1], strict=True):
        lopsided = min(tally) <= _RARE_BIT * sum(tally) and sum(tally) >= _ENOUGH_BITS
        if lopsided and min(other) >= _RARE_BIT * sum(other):
            return (
                f"Alice sends only one state in basis {name}: this is three-state BB84, which no "
                "bound here covers. It hides one of the two kinds of phase error."
            )
    return None


class BitTally:
    """Watches Alice's bits, stretch by stretch, for three states. A `fault` stays."""

    def __init__(self) -> None:
        self.fault: str | None = None
        self._bits = np.zeros((2, 2), np.int64)

    def add(self, bits: Sequence[Sequence[int]]) -> None:
        self._bits += bits
        self.fault = self.fault or three_states(self._bits.tolist())
        if all(not total or total >= _ENOUGH_BITS for total in self._bits.sum(axis=1)):
            self._bits[:] = 0


def mix_by_basis(
    link: Link, in_x: Sequence[int], in_z: Sequence[int], leeway: float = 0
) -> str | None:
    """Why there is no key, if Alice's two bases have other proportions of the intensities.

    `leeway` is the relative difference that is let pass however sure it is.
    """
    k = len(link.intensities)
    odds = [ratio_range(mean_range(in_x[n]), mean_range(in_z[n])) for n in range(k)]
    more = max(range(k), key=lambda n: odds[n].low)
    less = min(range(k), key=lambda n: odds[n].high)
    if odds[more].low <= odds[less].high * (1 + leeway):
        return None
    evidence = (
        f"intensities {link.intensities[more]:g} and {link.intensities[less]:g} come "
        f"{in_x[more]:,} : {in_x[less]:,} in Alice's basis X, but "
        f"{in_z[more]:,} : {in_z[less]:,} in Z"
    )
    return MIX_BY_BASIS.format(evidence=evidence)


def mix_in_records(link: Link, detections: Sequence[Sequence[Sequence[int]]]) -> str | None:
    """The same, from `detections[Bob's basis][Alice's basis][intensity]`.

    Whatever one arm of Bob's does to the mix, it does the same for both of Alice's bases.
    """
    leeway = _STATE_DEPENDENCE + 2 * max(link.intensity_tolerance)
    for bob, by_alice in enumerate(detections):
        # Some senders leave out the records whose bases differ, or their intensities.
        told = sum(count > 0 for count in by_alice[1 - bob]) > 1
        if told and (why := mix_by_basis(link, by_alice[0], by_alice[1], leeway)):
            return why
    return None
