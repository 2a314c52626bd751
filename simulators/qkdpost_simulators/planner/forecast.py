"""The counts that settings are expected to give on a channel, and the key that they allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import Bound, Fault, Floats, Observed, binary_entropy, dot, total
from qkdpost.bounds.weights import Source
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.passes import Pass
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.space import Candidates

Proof = Callable[[Source, Observed], Bound]

_LARGEST_EPSILON = 0.5


def proof_of(method: str) -> Proof:
    """The service's own code for a method."""
    return lambda source, seen: evaluate([method], source, seen)[method]


@dataclass(frozen=True)
class Alike:
    """A run of `count` blocks that are taken to have the same counts."""

    seen: Observed
    count: Floats


def expected_blocks(
    problem: Problem, channel: Channel | Pass, settings: Candidates, most_runs: int
) -> tuple[list[Alike], Floats]:
    """All blocks of a pass, or one of a steady channel, and the pulses that they take.

    More full blocks than `most_runs` are divided into so many runs, each with its mean counts.
    """
    if isinstance(channel, Channel):
        seen, pulses = expected_block(problem, channel, settings)
        return [Alike(seen, np.ones_like(pulses))], pulses

    # The gains depend on the light that arrives, so more loss is the same as a dimmer pulse.
    edges, shares = channel.slices
    arriving = np.multiply.outer(shares, settings.mu)
    sent = np.multiply.outer(np.diff(edges), settings.alice * settings.bob * settings.p)
    N, M = sent * channel.clear.gain(arriving), sent * channel.clear.error_gain(arriving)
    if size := problem.block.key_detections:
        widths = N.sum(axis=1) / size
    else:
        size = problem.block.pulses_at(problem.pulse_rate_hz)
        widths = np.multiply.outer(np.diff(edges), np.ones_like(settings.bob)) / size
    ends = widths.cumsum(axis=0)  # of the slices, counted in blocks

    def mean_block(first: Floats, last: Floats, count: Floats) -> Alike:
        inside = np.minimum(ends, last) - np.maximum(ends - widths, first)
        share = (inside.clip(0) / np.maximum(widths * np.maximum(count, 1), 1e-300))[:, None]
        return Alike(_observed(problem, settings, total(N * share), total(M * share)), count)

    full = np.floor(ends[-1] * (1 + 1e-12))
    runs = min(most_runs, int(full.max()))
    firsts = [np.floor(full * n / max(runs, 1)) for n in range(runs + 1)]
    blocks = [mean_block(a, np.maximum(b, a + 1), b - a) for a, b in pairwise(firsts)]
    if (is_left := ends[-1] > full * (1 + 1e-12)).any():
        blocks.append(mean_block(full - ~is_left, full + 1, 1.0 * is_left))
    return blocks, np.full_like(full, channel.pulses)


def expected_block(
    problem: Problem, channel: Channel, settings: Candidates
) -> tuple[Observed, Floats]:
    """A block's expected counts, which need not be whole, and the pulses that it takes."""
    gain, error_gain = channel.gain(settings.mu), channel.error_gain(settings.mu)
    both_key = settings.alice * settings.bob
    if problem.block.key_detections is None:
        pulses = np.full_like(both_key, problem.block.pulses_at(problem.pulse_rate_hz))
    else:
        pulses = problem.block.key_detections / (both_key * dot(settings.p, gain))
    sent = pulses * both_key * settings.p
    return _observed(problem, settings, sent * gain, sent * error_gain), pulses


def _observed(problem: Problem, settings: Candidates, N: Floats, M: Floats) -> Observed:
    """From the key basis's detections and errors."""
    odds = (1 - settings.alice) * (1 - settings.bob) / (settings.alice * settings.bob)
    security = problem.security
    if problem.ideal_leak:
        leak = dot(N, error_entropy(M, N))
    else:
        leak = security.ec_efficiency * total(N) * error_entropy(total(M), total(N))
    terms = security.eps_sec, security.eps_cor, security.errors_disclosed
    return Observed(N, M, odds * N, odds * M, odds, leak, *terms)


def error_entropy(errors: Floats, detections: Floats) -> Floats:
    """h(error rate): the least that error correction discloses per bit."""
    return binary_entropy(np.minimum(errors / np.maximum(detections, 1e-300), 0.5))


def epsilon_for(kappa: float, bits: Floats) -> Floats:
    """ε_sec = κ × length. Short of a key, that of one bit."""
    return np.clip(kappa * bits, kappa, _LARGEST_EPSILON)


def secure_length(
    problem: Problem, bound_on: Callable[[Observed], Bound], seen: Observed
) -> tuple[int, float]:
    """One block's length, and its ε_sec, which with κ is at most κ × that length."""
    if problem.kappa is None:
        return int(bound_on(seen).length), problem.security.eps_sec
    # A shorter key has a smaller ε, which shortens it again. The steps soon die out.
    guess = math.floor(seen.key_bits)
    while True:
        eps_sec = float(epsilon_for(problem.kappa, np.asarray(guess)))
        bound = bound_on(replace(seen, eps_sec=eps_sec))
        if bound.length >= guess:
            return int(bound.length), eps_sec
        guess = guess // 2 if bound.fault == Fault.SAMPLING else int(bound.length)
