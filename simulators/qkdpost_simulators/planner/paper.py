"""Table 1 of Chau and Ng's paper: what it prints, and the problems that recompute it."""

from dataclasses import dataclass

from qkdpost import Security
from qkdpost.bounds import baseline
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.planner.forecast import expected_block, secure_length
from qkdpost_simulators.planner.plan import optimize
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.search import best_settings

COLUMNS = {"baseline": "O", "I": "A", "II": "B", "III": "C", "IV": "D", "joint": None}
"""Our name for each bound, and the paper's letter for it."""

# Key bits per 1e5 pulses in columns O to D, by k and the raw key's power of ten, as printed.
_PRINTED = {
    3: {
        5: "0.052 0.300 0.326 0.470 0.254",
        6: "0.294 0.743 0.789 0.835 0.637",
        7: "0.687 1.18  1.23  1.22  1.04",
        8: "1.11  1.43  1.48  1.45  1.64",
        9: "1.51  1.70  1.75  1.72  2.05",
        10: "1.87  1.98  2.02  1.99  2.32",
        11: "2.20  2.25  2.29  2.26  2.43",
    },
    4: {
        5: "0.027 0.270 0.291 0.487 0.747",
        6: "0.194 0.727 0.763 0.829 1.41",
        7: "0.573 1.27  1.30  1.27  1.84",
        8: "1.04  1.60  1.63  1.59  2.18",
        9: "1.57  1.91  1.94  1.90  2.40",
        10: "1.97  2.20  2.22  2.19  2.58",
        11: "2.32  2.46  2.48  2.45  2.81",
    },
    5: {
        5: "0.000 0.152 0.156 0.160 0.142",
        6: "0.100 0.660 0.694 0.516 0.484",
        7: "0.421 1.21  1.20  1.20  1.12",
        8: "0.929 1.66  1.68  1.63  1.81",
        9: "1.46  2.04  2.10  2.06  2.37",
        10: "1.94  2.40  2.42  2.40  2.72",
        11: "2.46  2.67  2.69  2.69  2.88",
    },
    6: {
        5: "0.000 0.052 0.076 0.076 0.000",
        6: "0.055 0.404 0.434 0.407 0.966",
        7: "0.259 0.949 1.01  0.823 1.57",
        8: "0.624 1.32  1.34  1.33  2.00",
        9: "1.08  1.74  1.75  1.71  2.38",
        10: "1.72  2.16  2.18  2.14  2.63",
        11: "2.18  2.50  2.52  2.48  2.86",
    },
}
INTENSITY_COUNTS = tuple(_PRINTED)


@dataclass(frozen=True)
class Row:
    """Key bits per pulse, by column."""

    k: int
    raw_key_bits: int
    printed: dict[str, float]
    recomputed: dict[str, float]
    not_covered: tuple[str, ...]
    """The methods whose length, at their own best settings, is not covered there."""


def rows_of(k: int) -> list[tuple[int, int]]:
    """k and the raw key's power of ten, for each of the table's rows with that k."""
    return [(k, power) for power in _PRINTED[k]]


def recompute(row: tuple[int, int], seed: int = 0) -> Row:
    """Optimise every column of a row on its own, with the settings of the paper's Section VI."""
    k, power = row
    problem = Problem(
        intensities=[None] * k,
        channel={"preset": "paper-100km"},
        block={"key_detections": 10**power},
        kappa=1e-15,
        ideal_leak=True,
    )
    plans = {
        name: optimize(problem.replace(security=Security(method=name)), seed)
        for name in COLUMNS
        if name != "baseline"
    }
    figures = zip(COLUMNS, _PRINTED[k][power].split(), strict=False)
    return Row(
        k=k,
        raw_key_bits=10**power,
        printed={name: float(f"{figure}e-5") for name, figure in figures},
        recomputed={"baseline": _baseline_rate(problem, seed)}
        | {name: plan.rate for name, plan in plans.items()},
        not_covered=tuple(name for name, plan in plans.items() if not plan.covered),
    )


def _baseline_rate(problem: Problem, seed: int) -> float:
    best = best_settings(problem, baseline.bound, seed)
    seen, pulses = expected_block(problem, Channel.from_settings(problem.channel), best)
    length, _ = secure_length(problem, lambda seen: baseline.bound(best.source, seen), seen)
    return length / float(pulses)
