"""Whether a price list is valid: the four conditions of docs/theory.md, apart from any solver.

A list is held as a = (g − 1)/λ and b = (t − 1)/λ, since one rounding of g itself is worth
hundreds of bits in a long block.
"""

import math
from itertools import product

import numpy as np

from qkdpost.bounds.terms import Floats, Mask

J = 12
ROOM = 2.0**-45
"""Each sum must hold with this share of its terms' size to spare: 128 roundings."""


@np.errstate(all="ignore")
def is_valid(
    lam: Floats,
    a: Floats,
    b: Floats,
    *,
    mu: Floats,
    p: Floats,
    tolerance: Floats,
    rho: float,
    errors_disclosed: bool,
) -> Mask:
    """For each list, which is a row of `a` and `b`. Intensities come brightest first."""
    dimmest, brightest = mu * (1 - tolerance), mu * (1 + tolerance)

    def terms(j: int, x: Floats) -> Floats:
        """P(n|j) xₙ and its room, by list, corner of the weights' box, and intensity."""
        peak = np.clip(j, dimmest, brightest)
        weights = [p * np.exp(-m) * m**j for m in (dimmest, peak, brightest)]
        ends = map(set, zip(np.min(weights, axis=0), np.max(weights, axis=0), strict=True))
        corners = np.array(list(product(*ends)))
        shares: Floats = corners / corners.sum(axis=1, keepdims=True)
        return shares * (x + ROOM * np.abs(x))[:, None]

    def mean(j: int, x: Floats) -> Floats:
        largest: Floats = terms(j, x).sum(axis=2).max(axis=1)
        return largest

    def never_gains(x: Floats, first: int) -> Mask:
        """⟨x⟩ⱼ ≤ 0 for every j from `first` on. From J on, Abel summation shows it."""
        tail = terms(J, x).cumsum(axis=2).max(axis=(1, 2))
        return np.asarray(np.max([tail, *(mean(j, x) for j in range(first, J))], axis=0) <= 0)

    # j = 1: ⟨g⟩₁ ≤ (2 / (1 + w^(−1/λ)))^λ, with w = 1 + ρ(1 − ⟨t⟩₁)
    odds = np.exp(-np.log1p(-rho * lam * mean(1, b)) / lam)
    single_photon = mean(1, a) <= np.expm1(lam * np.log(2 / (1 + odds))) / lam - ROOM

    # j = 0, times 2^λ: ⟨g⟩₀ + 2^λ ρ(⟨t⟩₀ − 1)/2 ≤ 2^λ, with the test errors only for k = 2
    secret = np.expm1(lam * (0 if errors_disclosed else math.log(2)))
    vacuum = terms(0, a) + (len(mu) == 2) * (rho * (1 + secret) / 2)[:, None, None] * terms(0, b)
    vacuum_holds = vacuum.sum(axis=2).max(axis=1) <= secret / lam * (1 - ROOM)

    positive = (lam > 0) & (lam <= 0.5) & (lam[:, None] * np.minimum(a, b) > -1).all(axis=1)
    ordered = (dimmest[:-1] > brightest[1:]).all()
    conditions = never_gains(b, 0) & never_gains(a, 2) & single_photon & vacuum_holds
    return np.asarray(ordered & positive & conditions)
