"""How long an optimum with three intensities takes, and how good it is."""

import subprocess
import sys
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution

from harness import Row, best_seconds
from qkdpost import METHODS
from qkdpost_simulators import Channel
from qkdpost_simulators.planner import Problem, optimize
from qkdpost_simulators.planner.forecast import proof_of
from qkdpost_simulators.planner.judge import Judge
from qkdpost_simulators.planner.space import Space

COMMAND = "optimize --raw-key-bits 1e9 --intensities 3 --channel paper-100km --kappa 1e-15 --json"


def on_the_papers_channel(method: str) -> Problem:
    return Problem(
        intensities=[None] * (2 if method == "one-decoy" else 3),
        channel={"preset": "paper-100km"},
        block={"key_detections": 10**9},
        security={"method": method},
        kappa=1e-15,
        ideal_leak=True,
    )


def rate_by_scipy(problem: Problem) -> float:
    """SciPy's search of the same space, on arrays too, and stopped at the planner's precision."""
    space, channel = Space(problem), Channel.from_settings(problem.channel)
    judge = Judge(problem, channel, proof_of(problem.method), np.ones((problem.k, 1)))
    found = differential_evolution(
        lambda points: -judge.score(space.settings(points)),
        [(-9, 9)] * space.size,
        tol=1e-5,
        seed=0,
        vectorized=True,
        updating="deferred",
        polish=False,
    )
    return -float(found.fun)


def measure() -> list[Row]:
    each = best_seconds(*(partial(optimize, on_the_papers_channel(m)) for m in METHODS), rounds=3)
    times = dict(zip(METHODS, each, strict=True))
    priced = times.pop("renyi")
    slowest = max(times, key=times.__getitem__)
    usual = on_the_papers_channel("guarded")
    command = [sys.executable, "-m", "qkdpost_services", *COMMAND.split()]
    ours, scipys, whole = best_seconds(
        partial(optimize, usual),
        partial(rate_by_scipy, usual),
        partial(subprocess.run, command, check=True, capture_output=True),
    )
    peer = "SciPy's differential evolution"
    return [
        Row(
            f"Plan 3 intensities, slowest other method ({slowest})",
            times[slowest],
            "s",
            most_ratio=1,
        ),
        Row("Plan 3 intensities, renyi", priced, "s", most_ratio=10),
        Row("`qkdpost optimize`, with Python's start", whole, "s", most_ratio=1),
        Row("Plan 3 intensities, guarded", ours, "s", peer, scipys),
        Row(
            "The rate that it finds",
            optimize(usual).rate * 1e6,
            "bits per 1e6 pulses",
            peer,
            rate_by_scipy(usual) * 1e6,
            least_ratio=0.999,
        ),
    ]
