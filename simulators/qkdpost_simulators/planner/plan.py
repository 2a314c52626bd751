"""From a problem to a plan: settings that a person can type, and the key that they promise."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context
from functools import partial
from typing import Any

import numpy as np

from qkdpost import InputError
from qkdpost.bounds import renyi
from qkdpost.bounds.terms import Bound, Floats, Observed, total
from qkdpost.bounds.tolerance import margins_apart, worst_case
from qkdpost.bounds.weights import Source
from qkdpost.config.security import unfit
from qkdpost.reasons import RENYI_NEEDS_A_DECOY
from qkdpost.results import covering_length
from qkdpost_simulators.passes import channel_of
from qkdpost_simulators.planner import priced
from qkdpost_simulators.planner.forecast import (
    expected_blocks,
    proof_of,
    secure_length,
)
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.search import best_settings
from qkdpost_simulators.planner.space import Candidates

_ROUNDING_LOSS = 2e-4
"""The share of the rate that shorter numbers may cost."""
_FEW_DETECTIONS = 10
_RUNS = 32
"""A pass with more blocks than this is forecast by so many runs of blocks."""


@dataclass(frozen=True)
class Plan:
    """Settings, and what a block gives with them if its counts are the expected ones."""

    rate: float
    """Secret bits per pulse sent. If it is 0, the settings are only those that came nearest."""
    intensities: tuple[float, ...]
    probabilities: tuple[float, ...]
    key_basis_probability: tuple[float, float]
    method: str
    length_bits: int
    raw_key_bits: int
    pulses: int
    error_rate: float
    eps_sec: float
    covered: bool
    """Whether the length is at most `joint`'s or `renyi`'s with the same settings."""
    warnings: tuple[str, ...] = ()
    renyi_bits: int = 0
    """The length by `renyi`, with the same settings and ε_sec."""
    blocks: int = 1
    """The lengths, raw key bits and pulses are the sums over so many: all those of a pass."""

    def to_map(self) -> dict[str, Any]:
        """Plain values. As in a config, one basis probability stands for both sides'."""
        alice, bob = self.key_basis_probability
        return asdict(self) | {"key_basis_probability": alice if alice == bob else [alice, bob]}


def optimize(problem: Problem, seed: int = 0) -> Plan:
    """The settings that give the most key per pulse. If all are held, what those give."""
    if problem.method == "renyi":
        best = priced.best_settings(problem, seed)
    else:
        best = best_settings(problem, proof_of(problem.method), seed)
    rate = _rate(problem, best)
    for digits in range(3, 9):
        try:
            rounded = _rounded(problem, best, digits)
        except InputError:
            continue  # with so few digits the settings break a limit
        if _rate(problem, rounded) >= rate * (1 - _ROUNDING_LOSS):
            return _assess(problem, rounded)
    return _assess(problem, best)


def forecast_of(problem: Problem, plan: Plan) -> tuple[Floats, Floats, float, Bound | None]:
    """A plan's key detections and errors, in its order, its leak, and the bound of a lone block."""
    mu, p = np.array(plan.intensities), np.array(plan.probabilities)
    order = np.argsort(-mu)
    alice, bob = map(np.asarray, plan.key_basis_probability)
    settings = Candidates(mu[order], p[order], alice, bob)
    runs, _ = _expected(problem, settings)
    counts = np.sum([run.count * np.array([run.seen.N, run.seen.M]) for run in runs], axis=0)
    N, M = counts[:, order.argsort()]
    alone = plan.blocks == 1 and margins_apart(settings.mu, problem.intensity_tolerance)
    bound = _bound(problem, settings.source, problem.method, runs[0].seen) if alone else None
    return N, M, sum(run.count * float(run.seen.leak) for run in runs), bound


def _rounded(problem: Problem, settings: Candidates, digits: int) -> Candidates:
    """The free settings to so many significant digits, checked against the problem's limits."""

    def short(value: float, rounding: str = ROUND_HALF_EVEN) -> float:
        return float(Context(digits, rounding).create_decimal(f"{value:.12g}"))

    def unless_held(held: Sequence[float | None], values: Iterable[float]) -> list[float]:
        return [short(x) if h is None else h for h, x in zip(held, values, strict=True)]

    mu = unless_held(problem.intensities, settings.mu)
    if problem.intensities[0] is None:
        mu[0] = min(mu[0], problem.max_intensity)
    if problem.intensities[-1] is None:
        mu[-1] = max(mu[-1], short(mu[0] * problem.darkest_share, ROUND_CEILING))

    held_p = problem.probabilities or (None,) * problem.k
    p = unless_held(held_p, settings.p)
    if free := [n for n, held in enumerate(held_p) if held is None]:
        largest = max(free, key=p.__getitem__)
        p[largest] = round(p[largest] + 1 - math.fsum(p), 12)

    alice, bob = unless_held(
        problem.key_basis_probability, map(float, (settings.alice, settings.bob))
    )
    problem.replace(intensities=mu, probabilities=p, key_basis_probability=(alice, bob))
    return Candidates(np.array(mu), np.array(p), np.asarray(alice), np.asarray(bob))


def _bound(problem: Problem, source: Source, method: str, seen: Observed) -> Bound:
    tolerance = np.broadcast_to(problem.intensity_tolerance, problem.k)
    if tolerance.any():
        return worst_case([method], source, tolerance, seen)[method]
    return proof_of(method)(source, seen)


@dataclass(frozen=True)
class _Run:
    """So many blocks, each with these counts and this length."""

    count: int
    seen: Observed
    length: int


def _expected(problem: Problem, settings: Candidates) -> tuple[list[_Run], float]:
    """The blocks, whose counts have their ε_sec, and the pulses of all."""
    channel = channel_of(problem.channel, problem.pulse_rate_hz)
    blocks, pulses = expected_blocks(problem, channel, settings, _RUNS)
    bound_on = partial(_bound, problem, settings.source, problem.method)
    runs, apart = [], margins_apart(settings.mu, problem.intensity_tolerance)
    for each in blocks:
        length, eps_sec = 0, each.seen.eps_sec
        if apart:
            length, eps_sec = secure_length(problem, bound_on, each.seen)
        runs.append(_Run(int(each.count), replace(each.seen, eps_sec=eps_sec), length))
    return runs, float(pulses)


def _rate(problem: Problem, settings: Candidates) -> float:
    runs, pulses = _expected(problem, settings)
    return sum(run.count * run.length for run in runs) / pulses


def _assess(problem: Problem, settings: Candidates) -> Plan:
    runs, pulses = _expected(problem, settings)
    apart = margins_apart(settings.mu, problem.intensity_tolerance)
    methods = [name for name in ("joint", "renyi") if apart and not unfit(name, problem.k)]
    length = proven = renyi_bits = 0
    for run in runs:
        own = {name: _bound(problem, settings.source, name, run.seen) for name in methods}
        covering = covering_length(own)
        length += run.count * run.length
        proven += run.count * (run.length if covering is None else min(run.length, covering))
        renyi_bits += run.count * int(own["renyi"].length) if own else 0
    key_bits = sum(run.count * float(run.seen.key_bits) for run in runs)
    keyed = [run for run in runs if run.length] or runs
    richest = max(runs, key=lambda run: run.length)
    return Plan(
        rate=length / pulses,
        intensities=tuple(settings.mu.tolist()),
        probabilities=tuple(settings.p.tolist()),
        key_basis_probability=(float(settings.alice), float(settings.bob)),
        method=problem.method,
        length_bits=length,
        raw_key_bits=round(key_bits),
        pulses=round(pulses),
        error_rate=float(sum(run.count * total(run.seen.M) for run in runs) / key_bits),
        eps_sec=min(float(run.seen.eps_sec) for run in keyed),
        covered=length == proven,
        warnings=tuple(_warnings(problem, settings.source, richest.seen, length, proven)),
        renyi_bits=renyi_bits,
        blocks=sum(run.count for run in runs),
    )


def _warnings(
    problem: Problem, source: Source, seen: Observed, length: int, proven: int
) -> Iterator[str]:
    if problem.method == "renyi" and not renyi.applies(source.mu):
        yield f"No key. {RENYI_NEEDS_A_DECOY}"
        return
    if not length:
        yield "No key: try larger blocks, less loss, a lower error rate, or fewer held settings."
        return
    if length > proven:
        doubt = " Method IV can fail far more often than it claims." * (problem.method == "IV")
        yield (
            "This length is not covered: with the same settings joint and renyi prove only "
            f"{proven:,} of its {length:,} bits.{doubt} Plan with the "
            f"{'guarded' if problem.k > 2 else 'renyi'} method for a covered length."
        )
    rarest = int(seen.N[:-1].argmin())  # a vacuum is rarely detected, and that does no harm
    if problem.k > 3 and seen.N[rarest] < _FEW_DETECTIONS:
        yield (
            f"Intensity {source.mu[rarest]:.4g} expects only {seen.N[rarest]:.1f} key detections a "
            "block, so lengths will scatter. Fewer intensities may do as well."
        )
