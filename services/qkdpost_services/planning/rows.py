"""A plan as a row of CSV, in the columns that a measured block has."""

import math
from typing import Any

import numpy as np

from qkdpost import figures
from qkdpost.bounds.terms import Bound, Floats
from qkdpost_simulators.planner import Plan, Problem
from qkdpost_simulators.planner.plan import forecast_of


def plan_row(problem: Problem, plan: Plan, key_basis: str) -> dict[str, Any]:
    """The expected counts are not rounded: a vacuum's may be well below 1."""
    N, M, leak, bound = forecast_of(problem, plan)
    alice, bob = plan.key_basis_probability

    def with_bases(counts: Floats, chance: float) -> list[float]:
        return list(map(float, counts * chance / (alice * bob)))

    tested = (1 - alice) * (1 - bob)
    counts = {
        "intensities": plan.intensities,
        "probabilities": plan.probabilities,
        "key_basis_probability": plan.key_basis_probability,
        "key_basis": key_basis,
        "key": {"detections": N.tolist(), "errors": M.tolist()},
        "test": {"detections": with_bases(N, tested), "errors": with_bases(M, tested)},
        "leak_bits": leak,
        "eps_sec": plan.eps_sec,
        "eps_cor": problem.security.eps_cor,
    }
    own = {"length_bits": plan.length_bits} | _bounded(bound)
    result = {
        "status": "forecast",
        "method": plan.method,
        "methods": {"renyi": {"length_bits": plan.renyi_bits}, plan.method: own},
        "counts": counts,
        "mismatched": {
            "key": with_bases(N, alice * (1 - bob)),
            "test": with_bases(N, (1 - alice) * bob),
        },
        "records": float(N.sum()) / (alice * bob),
        "error_rate": plan.error_rate,
        "key_rate_hz": problem.pulse_rate_hz and plan.rate * problem.pulse_rate_hz,
        "segments": [],
        "warnings": plan.warnings,
    }
    return {
        "rate": plan.rate,
        "covered": plan.covered,
        "blocks": plan.blocks,
        "alice_key_basis_probability": alice,
        "bob_key_basis_probability": bob,
    } | figures.row(result, plan.pulses)


def _bounded(bound: Bound | None) -> dict[str, float]:
    """What the method says of single photons and vacuum, where it says anything."""
    if bound is None or bound.fault:
        return {}
    values = {
        "phase_error": bound.phase_error,
        "single_photon_error": bound.single_photon_error,
        "vacuum_bits": bound.vacuum,
        "single_photon_bits": bound.single_photons,
    }
    return {
        name: max(0, math.floor(value)) if name.endswith("bits") else float(value)
        for name, value in values.items()
        if value is not None and np.isfinite(value)
    }
