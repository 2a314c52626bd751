"""Chau and Ng's Methods I to IV, and the best of the four.

H. F. Chau and K. C. J. Ng, "Application of an improved version of McDiarmid inequality in
finite-key-length decoy-state quantum key distribution", Section V.

They assume that settings are announced after a block's last pulse. Method IV can fail more often
than it claims, and γ̄ is an approximation; see docs/theory.md.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from qkdpost.bounds import w_sequence
from qkdpost.bounds.terms import (
    Bound,
    Fault,
    Faults,
    Floats,
    Mask,
    Observed,
    binary_entropy,
    dot,
    require,
    width,
)
from qkdpost.bounds.weights import Source

CHI = {"I": 9, "II": 9, "III": 9, "IV": 10, "best-of-four": 13}
"""The number of events that share ε_sec. The best of four pays for those of all four."""


@dataclass(frozen=True)
class _TestBasis:
    """Weighted sums over the test basis, and their deviations at one L = ln(χ/ε_sec)."""

    L: Floats
    E: Floats
    delta_E: Floats
    E_low: Floats
    S: Floats
    delta_S: Floats
    y: Floats


def _test_basis(source: Source, seen: Observed, chi: int) -> _TestBasis:
    L = np.log(chi / seen.eps_sec)
    return _TestBasis(
        L=L,
        E=dot(source.v2, seen.m),
        delta_E=np.sqrt(seen.t * L / 2) * (source.hi - source.lo),
        E_low=dot(source.v1, seen.m),
        S=dot(source.v1, seen.n),
        delta_S=np.sqrt(seen.s * L / 2) * source.width_v1,
        y=dot(source.v1, seen.n - seen.m) - np.sqrt((seen.s - seen.t) * L / 2) * source.width_v1,
    )


# Each method gives e₁, and whether everything that it divides by is positive.


def _method_i(source: Source, seen: Observed, z: _TestBasis) -> tuple[Floats, Mask]:
    return (z.E + z.delta_E) / (z.S - z.delta_S), z.S - z.delta_S > 0


def _method_ii(source: Source, seen: Observed, z: _TestBasis) -> tuple[Floats, Mask]:
    errors = z.E + z.delta_E
    return errors / (z.y + errors), (z.y > 0) & (z.y + errors > 0)


def _method_iii(source: Source, seen: Observed, z: _TestBasis) -> tuple[Floats, Mask]:
    # Remark 3 of the paper. Its printed Δe divides hi and lo by t once too often.
    B = z.y + (1 - 1 / seen.t) * z.E_low
    e1 = z.E / (z.y + z.E) + z.delta_E * z.y / ((B + source.hi) * (B + source.lo))
    return e1, (z.y > 0) & (z.y + z.E > 0) & (B + source.lo > 0)


def _method_iv(source: Source, seen: Observed, z: _TestBasis) -> tuple[Floats, Mask]:
    x = (z.E_low - z.delta_E) / seen.t
    r, positive = w_sequence.r_hat(source, seen.m, x, z.y)
    e1 = z.E / (z.y + z.E) + r * np.sqrt(z.L / 2)
    return e1, (z.y > 0) & (z.y + z.E > 0) & positive


_METHODS: dict[str, Callable[[Source, Observed, _TestBasis], tuple[Floats, Mask]]] = {
    "I": _method_i,
    "II": _method_ii,
    "III": _method_iii,
    "IV": _method_iv,
}


def bounds(methods: Collection[str], source: Source, seen: Observed) -> dict[str, Bound]:
    """The key length by any of I, II, III, IV and best-of-four."""
    if not methods:
        return {}
    sums = {chi: _test_basis(source, seen, chi) for chi in {CHI[name] for name in methods}}
    d, vacuum = dot(source.v1, seen.N), source.v0 * (dot(source.v0, seen.N) > 0)
    return {name: _bound(name, source, seen, sums[CHI[name]], d, vacuum) for name in methods}


def _bound(
    method: str, source: Source, seen: Observed, z: _TestBasis, d: Floats, vacuum: Floats
) -> Bound:
    """`d` is the key basis's sum under v₁. `vacuum` is v₀, or 0 where that proves no vacuum."""
    if method == "best-of-four":
        e1, fault = _smallest([_error_bound(name, source, seen, z) for name in _METHODS])
    else:
        e1, fault = _error_bound(method, source, seen, z)

    c = z.S
    gamma = gamma_bar(seen.eps_sec / CHI[method], e1, c, d)
    e_p = np.minimum(0.5, e1 + gamma)

    def from_below(beta: Floats) -> Floats:
        return dot(beta, seen.N) - np.sqrt(seen.key_bits * z.L / 2) * width(beta)

    single_photons = (1 - binary_entropy(e_p)) * source.v1
    entropy = from_below(vacuum + single_photons)
    if seen.errors_disclosed:  # β without v₀ can be narrower, and must not gain by it
        entropy = np.minimum(entropy, from_below(single_photons))
    return Bound(
        entropy=entropy,
        cost=seen.correction_cost + 6 * np.log2(CHI[method] / seen.eps_sec),
        phase_error=e_p,
        single_photon_error=e1,
        fault=require(
            {
                Fault.NO_SINGLE_PHOTONS: (c > 0) & (d > 0),
                Fault.NO_TEST_ERRORS: seen.t > 0,
                Fault.SAMPLING: gamma >= 0,
            },
            fault,
        ),
    )


def gamma_bar(a: Floats | float, b: Floats, c: Floats, d: Floats) -> Floats:
    """The paper's Eq. (6): how far the phase error rate may lie above b. NaN if not real."""
    spread = (c + d) / (c * d)
    return np.sqrt(spread * (1 - b) * b * np.log(spread / (2 * np.pi * (1 - b) * b * a**2)))


def _error_bound(
    method: str, source: Source, seen: Observed, z: _TestBasis
) -> tuple[Floats, Faults]:
    e1, positive = _METHODS[method](source, seen, z)
    # e₁ is never clamped to 0: γ̄ would vanish, and the block pay nothing for sampling.
    return e1, require(
        {
            Fault.DENOMINATOR: positive & np.isfinite(e1),
            Fault.ERROR_TOO_HIGH: e1 < 0.5,
            Fault.ERROR_NOT_POSITIVE: e1 > 0,
        }
    )


def _smallest(candidates: list[tuple[Floats, Faults]]) -> tuple[Floats, Faults]:
    """The smallest e₁ that applies. If none does, the fault that came nearest to applying."""
    rates = np.array([e1 for e1, _ in candidates])
    faults = np.array([fault for _, fault in candidates])
    return np.where(faults == 0, rates, np.inf).min(axis=0), faults.min(axis=0)
