"""Lim, Curty, Walenta, Xu and Zbinden, Phys. Rev. A 89, 022307 (2014). Three intensities."""

import numpy as np

from qkdpost.bounds.terms import Bound, Fault, Floats, Observed, binary_entropy, require, total
from qkdpost.bounds.weights import Source

EVENTS = 21


def bound(source: Source, seen: Observed) -> Bound:
    mu1, mu2, mu3 = source.mu
    L = np.log(EVENTS / seen.eps_sec)
    s0, d = _vacuum_and_single_photons(source, seen.N, L)
    _, c = _vacuum_and_single_photons(source, seen.n, L)

    m_minus, m_plus = _interval(source, seen.m, L)
    b = source.tau1 * (m_plus[1] - m_minus[2]) / ((mu2 - mu3) * c)
    spread = (c + d) / (c * d)
    logarithm = np.log2(spread * EVENTS**2 / ((1 - b) * b * seen.eps_sec**2))
    gamma = np.sqrt(spread * (1 - b) * b / np.log(2) * logarithm)
    e_p = np.minimum(0.5, b + gamma)
    return Bound(
        entropy=seen.secret_vacuum(s0) + d * (1 - binary_entropy(e_p)),
        cost=seen.correction_cost + 6 * np.log2(EVENTS / seen.eps_sec),
        phase_error=e_p,
        single_photon_error=b,
        vacuum=s0,
        single_photons=d,
        fault=require(
            {
                Fault.INTENSITIES: mu1 > mu2 + mu3,
                Fault.NO_SINGLE_PHOTONS: (c > 0) & (d > 0),
                Fault.NO_TEST_ERRORS: seen.t > 0,
                Fault.ERROR_TOO_HIGH: b < 0.5,
                Fault.ERROR_NOT_POSITIVE: b > 0,
                Fault.SAMPLING: gamma >= 0,
            }
        ),
    )


def _interval(source: Source, C: Floats, L: Floats) -> tuple[Floats, Floats]:
    """C⁻ and C⁺, by Hoeffding's inequality."""
    delta = np.sqrt(total(C) * L / 2)
    return source.scale * (C - delta), source.scale * (C + delta)


def _vacuum_and_single_photons(source: Source, C: Floats, L: Floats) -> tuple[Floats, Floats]:
    """s₀ and s₁ of one basis, from below."""
    mu1, mu2, mu3 = source.mu
    minus, plus = _interval(source, C, L)
    s0 = np.maximum(0, source.tau0 * (mu2 * minus[2] - mu3 * plus[1]) / (mu2 - mu3))
    multi_photon = (mu2 - mu3) * (mu2 + mu3) * (plus[0] - s0 / source.tau0) / mu1**2
    # μ₁(μ₂ − μ₃) − μ₂² + μ₃², factored so that it does not cancel
    denominator = (mu2 - mu3) * (mu1 - mu2 - mu3)
    return s0, source.tau1 * mu1 * (minus[1] - plus[2] - multi_photon) / denominator
