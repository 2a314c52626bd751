"""The `joint` bound: the project's own, and not peer reviewed. docs/theory.md derives it.

Each step is a non-negative supermartingale, so by Ville's inequality it holds at whatever moment
a block closes, even if Eve adapts to what has been announced.
"""

import numpy as np

from qkdpost.bounds.terms import Bound, Fault, Floats, Observed, binary_entropy, dot, require
from qkdpost.bounds.weights import Source

G = 40
GRID = 0.9 * 2.0 ** (-np.arange(G) / 2)
"""The values of u. They must never depend on the data: that would void the proof."""


def bound(source: Source, seen: Observed, key_photons: tuple[Floats, Floats]) -> Bound:
    """The key length, given the s₀ and d of `vacuum_and_single_photons`."""
    s0, d = key_photons
    delta = _delta(seen)
    b = np.minimum(np.maximum(upper(seen.m, source.v2, delta), 0), seen.t)

    # The observed odds may only lower ρ: Eve can raise them with multi-photon pulses.
    rho = np.minimum(seen.basis_odds, seen.s / seen.key_bits)
    u = _grid_for(b)
    x = ((np.log(G / delta**2) - b * np.log1p(-u)) / np.log1p(rho * u)).min(axis=0)
    e_p = np.minimum(0.5, x / d)

    # The leak's size and the key's error count per intensity become public.
    announcements = (len(source.mu) + 1) * np.log2(seen.key_bits + 1)
    return Bound(
        entropy=seen.secret_vacuum(s0) + d * (1 - binary_entropy(e_p)),
        cost=seen.correction_cost + 2 * np.log2(1 / (2 * delta)) + announcements,
        phase_error=e_p,
        vacuum=s0,
        single_photons=d,
        test_errors=b,
        fault=require({Fault.NO_SINGLE_PHOTONS: (d > 0) & (seen.s > 0)}),
    )


def vacuum_and_single_photons(source: Source, seen: Observed) -> tuple[Floats, Floats]:
    """s₀ and d: the key basis's vacuum and single-photon detections, from below."""
    delta = _delta(seen)
    return np.maximum(0, lower(seen.N, source.v0, delta)), lower(seen.N, source.v1, delta)


def ceiling(source: Source, seen: Observed) -> Floats:
    """At least s₀ + max(0, d), without the grid: ln(1 + av) ≤ av, and a/ln(1 + a) ≤ 1 + a/2."""

    def part(v: Floats) -> Floats:
        largest_a = GRID[0] / np.maximum(1, -v.min(axis=0))
        bound: Floats = (1 + largest_a / 2) * np.maximum(0, dot(v, seen.N))
        return bound

    return part(source.v0) + part(source.v1)


def lower(C: Floats, v: Floats, delta: Floats | float) -> Floats:
    limit = np.maximum(1, -v.min(axis=0))
    best: Floats = _F(C, v, _grid_for(limit) / limit, delta).max(axis=0)
    return best


def upper(C: Floats, v: Floats, delta: Floats | float) -> Floats:
    limit = np.maximum(1, v.max(axis=0))
    best: Floats = _F(C, v, -_grid_for(limit) / limit, delta).min(axis=0)
    return best


def _F(C: Floats, v: Floats, a: Floats, delta: Floats | float) -> Floats:
    """(Σ Cₙ ln(1 + a vₙ) − ln(G/δ)) / ln(1 + a), for every a of the grid."""
    log_factors = C[0] * np.log1p(a * v[0])
    for n in range(1, len(v)):
        log_factors += C[n] * np.log1p(a * v[n])
    value: Floats = (log_factors - np.log(G / delta)) / np.log1p(a)
    return value


def _delta(seen: Observed) -> Floats | float:
    # ε_sec = 3δ for the decoy bounds + 2√(δ²) for sampling + δ for hashing
    return seen.eps_sec / 6


def _grid_for(values: Floats) -> Floats:
    """The grid on an axis of its own, in front of those of `values`."""
    return GRID.reshape((G,) + (1,) * values.ndim)
