"""An audit as independent jobs. A job's seed is its own, so it does not matter where it runs."""

import zlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qkdpost import METHODS, Config, InputError, Security
from qkdpost.bounds.terms import Floats, Mask
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.config.security import unfit
from qkdpost_simulators.attacks import Attack, check_whole
from qkdpost_simulators.audit.blocks import grow_blocks
from qkdpost_simulators.audit.claims import claimed_rates, compare, lacks_sampling_term
from qkdpost_simulators.audit.findings import Finding
from qkdpost_simulators.audit.scenarios import Scenario, standard_scenarios

BLOCKS_PER_JOB = 10_000
MOST_BLOCKS = 10**9

_Job = tuple[Scenario, int, int]
"""A scenario, the number of the job's first block, and how many it draws."""
_Tallies = dict[tuple[str, str], Floats]
"""By method and bound: blocks that applied, failures, and the sums of the bound and its truth."""


def run_audit(
    config: AnyConfig,
    *,
    blocks: int = 100_000,
    seed: int = 0,
    methods: Sequence[str] | None = None,
    eps_sec: float | None = None,
    attacks: Mapping[str, Attack | None] | None = None,
    map_jobs: Callable[..., Iterable[Any]] = map,
) -> list[Finding]:
    """Draw `blocks` blocks per scenario, and count how often each bound is wrong.

    By default it takes every method that fits the link, each at the largest power of ten at which
    it is defined as ε_sec, and the standard scenarios. `attacks` names others in their place.
    `map_jobs(function, jobs)` may spread the work, but must keep its order.
    """
    config = config_of(config)
    check_whole("seed", seed, least=0)
    check_whole("blocks", blocks, least=1)
    if blocks > MOST_BLOCKS:
        raise InputError(f"blocks = {blocks:,}: must be at most {MOST_BLOCKS:,}")
    if attacks:
        scenarios = [Scenario(name, attack) for name, attack in attacks.items()]
    else:
        scenarios = standard_scenarios(config)
    epsilons = _epsilons(config, fitting_methods(config, methods), scenarios, eps_sec)

    jobs = [
        (scenario, first, min(BLOCKS_PER_JOB, blocks - first))
        for scenario in scenarios
        for first in range(0, blocks, BLOCKS_PER_JOB)
    ]
    sums: dict[tuple[str, str, str], Floats] = defaultdict(lambda: np.zeros(4))
    answers = map_jobs(partial(_run_job, config, epsilons, seed), jobs)
    for (scenario, _, _), tallies in zip(jobs, answers, strict=True):
        for (method, bound), tally in tallies.items():
            sums[scenario.name, method, bound] += tally

    findings = []
    for scenario in scenarios:
        for method, eps in epsilons.items():
            for bound, claim in claimed_rates(method, eps).items():
                about = scenario.name, method, bound
                applied, failures, *totals = sums[about].tolist()
                mean, truth = (total / applied if applied else None for total in totals)
                counts = blocks, int(applied), int(failures)
                findings.append(Finding(*about, eps, claim, *counts, mean, truth))
    return findings


def fitting_methods(config: Config, asked: Sequence[str] | None) -> list[str]:
    k = len(config.link.intensities)
    names = {Security(method=name).method for name in asked or ()}
    return [name for name in METHODS if (name in names if asked else not unfit(name, k))]


def _epsilons(
    config: Config, methods: list[str], scenarios: list[Scenario], asked: float | None
) -> dict[str, float]:
    """Failures show best at a large ε_sec, but the sampling terms γ have no value beyond some."""
    random = np.random.default_rng(0)
    samples = [
        list(grow_blocks(config, scenario.attack, 64, scenario.steps, random))[-1]
        for scenario in scenarios
    ]
    if asked is not None:
        return dict.fromkeys(methods, Security(eps_sec=asked).eps_sec)

    def largest(method: str) -> float:
        for eps in (float(f"1e-{digits}") for digits in range(1, 10)):
            if not any(lacks_sampling_term(config, method, eps, sample) for sample in samples):
                return eps
        return 1e-10

    return {method: largest(method) for method in methods}


def _run_job(config: Config, epsilons: Mapping[str, float], seed: int, job: _Job) -> _Tallies:
    scenario, first, count = job
    random = np.random.default_rng([zlib.crc32(scenario.name.encode()), first, seed])
    stages = grow_blocks(config, scenario.attack, count, scenario.steps, random)
    if not scenario.worst_close:
        stages = iter(deque(stages, maxlen=1))

    wrong: dict[tuple[str, str], Mask] = defaultdict(lambda: np.zeros(count, bool))
    tallies = {}
    for blocks in stages:
        for each in compare(config, epsilons, blocks):
            key = each.method, each.bound
            wrong[key] |= each.wrong
            sums = each.value[each.applies].sum(), each.truth[each.applies].sum()
            tallies[key] = np.array([each.applies.sum(), wrong[key].sum(), *sums])
    return tallies
