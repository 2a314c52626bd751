"""Decoy weights: Chau and Ng's bounds on the yields (Section III), restated for counts.

Summed over a block's detections, v₀ bounds the vacuum's share from below, v₁ the single
photons' from below, and v₂ the single photons' from above.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qkdpost.bounds.terms import Floats, total, width


@dataclass(frozen=True)
class Source:
    """Alice's intensities μ, brightest first, and their probabilities p."""

    mu: Floats
    p: Floats

    @cached_property
    def tau0(self) -> Floats:
        """The chance that a pulse is empty."""
        return total(self.p / self._exp_mu)

    @cached_property
    def tau1(self) -> Floats:
        """The chance that a pulse holds one photon."""
        return total(self.p * self.mu / self._exp_mu)

    @cached_property
    def scale(self) -> Floats:
        """e^μ / p, which turns an intensity's count into a power series in μ."""
        return self._exp_mu / self.p

    @cached_property
    def v0(self) -> Floats:
        return self.tau0 * self.scale * self._over_even_points[0]

    @cached_property
    def v1(self) -> Floats:
        odd_points = _lagrange_at_zero(self.mu, first=1 - len(self.mu) % 2)
        return self.tau1 * self.scale * odd_points[1]

    @cached_property
    def v2(self) -> Floats:
        return self.tau1 * self.scale * self._over_even_points[1]

    @cached_property
    def magnitude(self) -> Floats:
        return total(np.abs([self.v0, self.v1, self.v2]))

    @cached_property
    def width_v1(self) -> Floats:
        return width(self.v1)

    @cached_property
    def hi(self) -> Floats:
        largest: Floats = self.v2.max(axis=0)
        return largest

    @cached_property
    def lo(self) -> Floats:
        smallest: Floats = self.v2.min(axis=0)
        return smallest

    @cached_property
    def _exp_mu(self) -> Floats:
        return np.exp(self.mu)

    @cached_property
    def _over_even_points(self) -> tuple[Floats, Floats]:
        return _lagrange_at_zero(self.mu, first=len(self.mu) % 2)


def _lagrange_at_zero(mu: Floats, first: int) -> tuple[Floats, Floats]:
    """Lₙ(0) and Lₙ′(0) over the points mu[first:], and 0 for an intensity outside them."""
    values, slopes = np.zeros_like(mu), np.zeros_like(mu)
    for n in range(first, len(mu)):
        value, slope = 1.0, 0.0
        for j in range(first, len(mu)):
            if j != n:
                # Multiply by (x − μⱼ)/(μₙ − μⱼ). The slope's two terms share a sign: none cancel.
                gap = mu[n] - mu[j]
                value, slope = -mu[j] * value / gap, (value - mu[j] * slope) / gap
        values[n], slopes[n] = value, slope
    return values, slopes
