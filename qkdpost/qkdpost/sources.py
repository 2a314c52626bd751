"""Sources that no bound here covers, as tallies of Alice's states show them."""

from collections.abc import Sequence

from qkdpost.chance import mean_range, ratio_range
from qkdpost.config.link import Link

MIX_BY_BASIS = (
    "The mix of intensities differs by basis, which no bound here covers: {evidence}. "
    "Alice must choose each pulse's intensity independently of its basis."
)
_RARE_BIT = 0.02
"""The share of stray states that a three-state pattern may have, in markers for instance."""


def three_states(bits: Sequence[Sequence[int]]) -> str | None:
    """Why there is no key, if one basis has only one of Alice's bits. `bits[basis][bit]` counts."""
    for name, tally, other in zip("XZ", bits, bits[::-1], strict=True):
        lopsided = min(tally) <= _RARE_BIT * sum(tally) and sum(tally) >= 64
        if lopsided and min(other) > _RARE_BIT * sum(other):
            return (
                f"Alice sends only one state in basis {name}: this is three-state BB84, which no "
                "bound here covers. It hides one of the two kinds of phase error."
            )
    return None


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
