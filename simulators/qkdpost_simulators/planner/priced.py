"""The search for `renyi`, where each candidate's settings need a price list of their own.

Climbing over every candidate's lists would take too long. So λ and e are two more axes of the
search, and then the settings are polished for each of the real lists around its answer.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from qkdpost.bounds import price_lists, renyi
from qkdpost.bounds.price_lists import ERROR_RATES, LAMBDAS, PriceLists
from qkdpost.bounds.terms import Bound, Floats, Observed, dot
from qkdpost.bounds.weights import Source
from qkdpost_simulators.passes import channel_of
from qkdpost_simulators.planner.evolution import Runs
from qkdpost_simulators.planner.forecast import Proof, expected_blocks
from qkdpost_simulators.planner.judge import Judge
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.space import Candidates, Space

_GAP = 1e-6
_SAMPLES_PER_AXIS = 48
_RUNS = 3
_BROOD = 12
_MOST_GENERATIONS_PER_AXIS = 25
_SETTLED = 3e-4

Choice = tuple[Floats, Floats]
"""λ and e, for each candidate."""


def best_settings(problem: Problem, seed: int) -> Candidates:
    space, channel = Space(problem), channel_of(problem.channel, problem.pulse_rate_hz)
    if not space.size:
        return space.settings(np.empty((0, 1))).first()
    random = np.random.default_rng(seed)

    def score(points: Floats, choice: Choice) -> Floats:
        judge = Judge(problem, channel, _proof(problem, *choice), np.ones((problem.k, 1)))
        return judge.score(space.settings(points))

    def choice_at(points: Floats) -> Choice:
        [usual, *_], _ = expected_blocks(problem, channel, space.settings(points[:-2]), 1)
        lam = np.exp(points[-2].clip(-30, 30)) / np.sqrt(usual.seen.key_bits)
        e = np.interp(points[-1], (-3, 3), np.sqrt(ERROR_RATES[[0, -1]])) ** 2
        return lam.clip(LAMBDAS[-1], LAMBDAS[0]), e

    def free_score(points: Floats) -> Floats:
        return score(points[:-2], choice_at(points))

    starts = []
    for centre in space.centres():
        size = space.size + 2
        samples = random.normal(np.append(centre, (0, 0)), 1.5, (_SAMPLES_PER_AXIS * size, size))
        starts += list(samples[np.argsort(-free_score(samples.T), kind="stable")[:_RUNS]])
    peak = _climb(Runs(np.array(starts), 0.6, _BROOD), free_score, random)

    [lam], [e] = choice_at(peak[:, None])
    nearest = _around(LAMBDAS, lam), _around(ERROR_RATES, e)
    lams, rates = np.repeat(np.array(list(product(*nearest))).T, _BROOD, axis=1)
    runs = Runs(np.tile(peak[:-2], (len(lams) // _BROOD, 1)), 0.1, _BROOD)
    best = _climb(runs, lambda points: score(points, (lams, rates)), random)
    return space.settings(best[:, None]).first()


def _around(grid: Floats, value: float) -> Floats:
    rising = np.sort(grid)
    above = int(np.clip(rising.searchsorted(value), 1, len(grid) - 1))
    return rising[above - 1 : above + 1]


def _climb(runs: Runs, score: Callable[[Floats], Floats], random: np.random.Generator) -> Floats:
    for generation in range(_MOST_GENERATIONS_PER_AXIS * runs.best.shape[1]):
        runs.advance(score, random)
        if generation > 5 and np.all(runs.spread <= _SETTLED * np.abs(runs.best_score)):
            break
    return np.asarray(runs.best[runs.best_score.argmax()])


def _proof(problem: Problem, lam: Floats, e: Floats) -> Proof:
    """The bound by one list for each candidate. It only steers: a plan's length is checked."""
    tolerance = np.broadcast_to(problem.intensity_tolerance, problem.k)
    solved: list[PriceLists] = []

    def proof(source: Source, seen: Observed) -> Bound:
        if not solved:  # with κ, the judge asks twice
            settings = source.mu[:, 0].T, source.p[:, 0].T, tolerance, np.asarray(seen.basis_odds)
            solved.append(price_lists.solve(lam, e, *settings, seen.errors_disclosed, _GAP))
        [lists] = solved
        key = dot(lists.key_prices.T[:, None], seen.N)
        test = dot(lists.test_prices.T[:, None], seen.m)
        return renyi.from_secret_bits(renyi.priced(key, test, lam, seen), source, seen)

    return proof
