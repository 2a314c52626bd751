"""The 384 price lists of a link. They follow from its settings alone, and never from counts."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from qkdpost.bounds.interior_point import maximise
from qkdpost.bounds.price_check import ROOM, J, is_valid
from qkdpost.bounds.terms import Floats, Mask

LAMBDAS = 2.0 ** (-1 - np.arange(48) / 2)
ERROR_RATES = (0.04 * np.arange(1, 9) - 0.01) ** 2
G = len(LAMBDAS) * len(ERROR_RATES)
LAMBDAS_A_PAGE = 6
PAGES = len(LAMBDAS) // LAMBDAS_A_PAGE
"""Lists are solved a page at a time, so each is always solved in the same company."""

_GAP = 1e-11


class Pricing(NamedTuple):
    """All that a link's lists depend on. Intensities come brightest first."""

    mu: tuple[float, ...]
    p: tuple[float, ...]
    tolerance: tuple[float, ...]
    rho: float
    errors_disclosed: bool


@dataclass(frozen=True, eq=False)
class PriceLists:
    """The first axis runs over the lists, and a second over the intensities."""

    lam: Floats
    error_rate: Floats
    """Of the plain link that the list suits best."""
    a: Floats
    """(g − 1)/λ, for key detections."""
    b: Floats
    """(t − 1)/λ, for test errors."""
    errors_disclosed: bool

    @cached_property
    def key_prices(self) -> Floats:
        """log₂(g)/λ in bits, and a little less, so that rounding a sum never adds a bit."""
        return self._bits(self.a)

    @cached_property
    def test_prices(self) -> Floats:
        return self._bits(self.b)

    def __getitem__(self, at: Mask) -> "PriceLists":
        return PriceLists(
            self.lam[at], self.error_rate[at], self.a[at], self.b[at], self.errors_disclosed
        )

    def _bits(self, x: Floats) -> Floats:
        bits = np.log1p(self.lam[:, None] * x) / (self.lam[:, None] * math.log(2))
        return np.asarray(bits - ROOM * np.abs(bits))


@lru_cache(maxsize=64 * PAGES)
def page(pricing: Pricing, number: int) -> PriceLists:
    """The lists for six values of λ, without any that fails the check."""
    lams = LAMBDAS[number * LAMBDAS_A_PAGE :][:LAMBDAS_A_PAGE]
    lam, error_rate = np.array(list(product(lams, ERROR_RATES))).T
    mu, p, tolerance = map(np.array, pricing[:3])
    rho, disclosed = pricing.rho, pricing.errors_disclosed
    lists = solve(lam, error_rate, mu[None], p[None], tolerance, np.array([rho]), disclosed)
    settings = {"mu": mu, "p": p, "tolerance": tolerance}
    return lists[is_valid(lam, lists.a, lists.b, **settings, rho=rho, errors_disclosed=disclosed)]


@np.errstate(all="ignore")
def solve(
    lam: Floats,
    error_rate: Floats,
    mu: Floats,
    p: Floats,
    tolerance: Floats,
    rho: Floats,
    errors_disclosed: bool,
    gap: float = _GAP,
) -> PriceLists:
    """The unchecked lists that give most to plain links. Settings are one row, or one a list.

    The unknowns are a, ρb, and upper bounds on ⟨a⟩₁ and ρ⟨b⟩₁.
    """
    k, ones = mu.shape[1], np.ones((len(lam), 1))
    mean_mu = (p * mu).sum(axis=1, keepdims=True)
    background = 0.01 * mean_mu
    counts = ones * p * (mu + background), p * (error_rate[:, None] * mu + background / 2)
    curvatures = np.repeat(np.stack([lam, lam / rho], axis=1), k, axis=1)
    rows, limits = _conditions(lam, mu, p, tolerance, errors_disclosed)

    def single_photon(beta: Floats) -> tuple[Floats, Floats, Floats]:
        """The most that ⟨a⟩₁ may be where ρ⟨b⟩₁ = β, and its derivatives."""
        w = 1 - lam * beta
        odds = np.exp(-np.log1p(-lam * beta) / lam)
        limit, e = np.expm1(lam * np.log(2 / (1 + odds))) / lam, odds / (1 + odds)
        slope = -(1 + lam * limit) * e / w
        return limit, slope, slope * (1 - e) * (1 + lam) / w

    inside = -np.minimum(1, rho)[:, None] * ones
    start = np.hstack([-ones.repeat(k, axis=1), inside.repeat(k, axis=1), -ones / 2, inside / 2])
    x = maximise(np.hstack(counts) / mean_mu, curvatures, rows, limits, single_photon, start, gap)

    # Lower prices are always valid, so pay here for what the solver left open, and for rounding.
    a, b, alpha, beta = x[:, :k], x[:, k:-2], x[:, -2], x[:, -1]
    excess = np.maximum(0, alpha - single_photon(beta)[0])[:, None]
    room = 4 * ROOM * (1 + np.abs(x).max(axis=1, keepdims=True))
    a, b = a - excess - room, (b - room) / rho[:, None]
    return PriceLists(lam, error_rate, a, b, errors_disclosed)


def _conditions(
    lam: Floats, mu: Floats, p: Floats, tolerance: Floats, errors_disclosed: bool
) -> tuple[Floats, Floats]:
    """The linear conditions, as rows over the unknowns and their limits."""
    k, shares = mu.shape[1], _shares(mu, p, tolerance)
    partial_sums = (shares[:, J, :, None] * np.tri(k)).reshape(len(mu), -1, k)
    partial_sums /= partial_sums.sum(axis=2, keepdims=True)
    several = np.hstack([shares[:, 2:J].reshape(len(mu), -1, k), partial_sums])
    vacuum, single = shares[:, 0], shares[:, 1]

    def rows(on_a: Floats | int, on_b: Floats | int, alpha: int = 0, beta: int = 0) -> Floats:
        found = np.zeros((len(lam), np.broadcast(on_a, on_b).shape[1], 2 * k + 2))
        found[..., :k], found[..., k:-2], found[..., -2:] = on_a, on_b, (alpha, beta)
        return found

    secret = np.expm1(lam * (0 if errors_disclosed else math.log(2)))[:, None]
    vacuum_errors = vacuum * (1 + secret[..., None]) / 2 if k == 2 else 0
    conditions = np.hstack(
        [
            rows(vacuum, vacuum_errors),
            rows(single, 0, alpha=-1),
            rows(several, 0),
            rows(0, vacuum),
            rows(0, single, beta=-1),
            rows(0, np.zeros((1, 1, k)), beta=1),
            rows(0, several),
        ]
    )
    limits = np.zeros(conditions.shape[:2])
    limits[:, : vacuum.shape[1]] = secret / lam[:, None]
    return conditions, limits


def _shares(mu: Floats, p: Floats, tolerance: Floats) -> Floats:
    """P(n|j), by link, j from 0 to J, corner of the weights' box, and intensity."""
    j = np.arange(J + 1.0)[:, None]
    low, high = (mu[:, None] * (1 + sign * tolerance) for sign in (-1, 1))
    weights = np.array([np.exp(-m) * m**j for m in (low, high, np.clip(j, low, high))])
    corners = np.array(list(product(*([False, True] if t else [False] for t in tolerance))))
    least, most = weights.min(axis=0)[:, :, None], weights.max(axis=0)[:, :, None]
    chosen = np.where(corners, most, least) * p[:, None, None]
    shares: Floats = chosen / chosen.sum(axis=3, keepdims=True)
    return shares
