"""The search for the best settings: many starts, of which fewer and fewer go on."""

from itertools import product

import numpy as np

from qkdpost.bounds.terms import Floats
from qkdpost_simulators.passes import channel_of
from qkdpost_simulators.planner.evolution import Runs
from qkdpost_simulators.planner.forecast import Proof
from qkdpost_simulators.planner.judge import Judge
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.space import Candidates, Space

_SAMPLES_PER_AXIS = 256
_RUNS_PER_AXIS = 3
_FINAL_RUNS = 2
_BROOD = 24
_MOST_GENERATIONS_PER_AXIS = 60
_SETTLED = 1e-5
"""A run has settled when its parents' scores agree to this share."""
_MOST_ROUNDS = 8


def best_settings(problem: Problem, proof: Proof, seed: int) -> Candidates:
    """The one candidate with the highest key rate, in the worst case that the tolerance allows.

    Few points of the tolerance's box are ever the worst. So the search weighs only those that
    were the worst for an earlier round's answer, until a round adds none.
    """
    space, channel = Space(problem), channel_of(problem.channel, problem.pulse_rate_hz)
    if not space.size:
        return space.settings(np.empty((0, 1))).first()
    random = np.random.default_rng(seed)
    box = _box(problem)
    weighed = [0]
    for _ in range(_MOST_ROUNDS):
        judge = Judge(problem, channel, proof, box[:, weighed])
        peaks = [_climb(space, judge, centre, random) for centre in space.centres()]
        best = max(peaks, key=lambda peak: judge.score(peak)[0])
        scores = Judge(problem, channel, proof, box).scores(best)[:, 0]
        if scores[weighed].min() <= max(0, scores.min() * 1.001):
            break
        weighed.append(int(scores.argmin()))
    return best.first()


def _box(problem: Problem) -> Floats:
    """Factors on the intensities: the box's centre first, then its corners, edges and faces."""
    tolerances = np.broadcast_to(problem.intensity_tolerance, problem.k)
    return np.array(list(product(*([1, 1 - t, 1 + t] if t else [1.0] for t in tolerances)))).T


def _climb(space: Space, judge: Judge, centre: Floats, random: np.random.Generator) -> Candidates:
    def score(points: Floats) -> Floats:
        return judge.score(space.settings(points))

    samples = random.normal(centre[:, None], 1.5, (space.size, _SAMPLES_PER_AXIS * space.size))
    starts = np.argsort(-score(samples), kind="stable")[: _RUNS_PER_AXIS * space.size]
    runs = Runs(samples.T[starts], step=0.6, brood=_BROOD)
    for generation in range(1, _MOST_GENERATIONS_PER_AXIS * space.size):
        runs.advance(score, random)
        if np.all(runs.spread <= _SETTLED * np.abs(runs.best_score)):
            break
        if generation % (3 * space.size) == 0:
            ranked = np.argsort(-runs.best_score, kind="stable")
            runs.keep(ranked[: max(_FINAL_RUNS, len(ranked) // 2)])
    return space.settings(runs.best[[runs.best_score.argmax()]].T)
