"""Wiesemann and others, arXiv:2405.16578. Two intensities.

The vacuum is bounded from above by each basis's errors, so this bound reads the key basis's too.
"""

import numpy as np

from qkdpost.bounds.terms import Bound, Fault, Floats, Observed, binary_entropy, require, total
from qkdpost.bounds.weights import Source

EVENTS = 15


def bound(source: Source, seen: Observed, key_photons: tuple[Floats, Floats]) -> Bound:
    """The key length, given the s₀ and d of `vacuum_and_single_photons`."""
    mu1, mu2 = source.mu
    L = np.log(EVENTS / seen.eps_sec)
    s0, d = key_photons
    _, c = _in_one_basis(source, seen.n, seen.m, L)

    m_minus, m_plus = _interval(source, seen.m, L)
    b = source.tau1 * (m_plus[0] - m_minus[1]) / ((mu1 - mu2) * c)
    gamma = np.sqrt((c + d) * (c + 1) * L / (c**2 * d))
    e_p = np.minimum(0.5, b + gamma)
    return Bound(
        entropy=seen.secret_vacuum(s0) + d * (1 - binary_entropy(e_p)),
        cost=seen.correction_cost + 4 * np.log2(EVENTS / (2**0.25 * seen.eps_sec)),
        phase_error=e_p,
        single_photon_error=b,
        vacuum=s0,
        single_photons=d,
        fault=require(
            {
                Fault.INTENSITIES: mu2 > 0,
                Fault.NO_SINGLE_PHOTONS: (c > 0) & (d > 0),
                Fault.NO_TEST_ERRORS: seen.t > 0,
                Fault.ERROR_TOO_HIGH: b < 0.5,
                Fault.ERROR_NOT_POSITIVE: b > 0,
            }
        ),
    )


def vacuum_and_single_photons(source: Source, seen: Observed) -> tuple[Floats, Floats]:
    """s₀ and d: the key basis's vacuum and single-photon detections, from below."""
    return _in_one_basis(source, seen.N, seen.M, np.log(EVENTS / seen.eps_sec))


def _in_one_basis(source: Source, C: Floats, M: Floats, L: Floats) -> tuple[Floats, Floats]:
    mu1, mu2 = source.mu
    minus, plus = _interval(source, C, L)
    s0 = np.maximum(0, source.tau0 * (mu1 * minus[1] - mu2 * plus[0]) / (mu1 - mu2))
    _, M_plus = _interval(source, M, L)
    u = 2 * (source.tau0 * M_plus.min(axis=0) + _deviation(C, L))
    bracket = minus[1] - mu2**2 * plus[0] / mu1**2 - (mu1**2 - mu2**2) * u / (mu1**2 * source.tau0)
    return s0, np.where(mu2 > 0, source.tau1 * mu1 * bracket / (mu2 * (mu1 - mu2)), 0)


def _interval(source: Source, C: Floats, L: Floats) -> tuple[Floats, Floats]:
    """C⁻ and C⁺, by Hoeffding's inequality, each kept within [0, ΣC]."""
    delta = _deviation(C, L)
    return source.scale * np.maximum(C - delta, 0), source.scale * np.minimum(C + delta, total(C))


def _deviation(C: Floats, L: Floats) -> Floats:
    return np.sqrt(total(C) * L / 2)
