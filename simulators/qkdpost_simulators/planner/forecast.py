"""The counts that settings are expected to give on a channel, and the key that they allow."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import Bound, Fault, Floats, Observed, binary_entropy, dot, total
from qkdpost.bounds.weights import Source
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.space import Candidates

Proof = Callable[[Source, Observed], Bound]

_LARGEST_EPSILON = 0.5


def proof_of(method: str) -> Proof:
    """The service's own code for a method."""
    return lambda source, seen: evaluate([method], source, seen)[method]


def expected_block(
    problem: Problem, channel: Channel, settings: Candidates
) -> tuple[Observed, Floats]:
    """A block's expected counts, which need not be whole, and the pulses that it takes."""
    gain, error_gain = channel.gain(settings.mu), channel.error_gain(settings.mu)
    both_key = settings.alice * settings.bob
    odds = (1 - settings.alice) * (1 - settings.bob) / both_key
    if problem.block.key_detections is None:
        pulses = np.full_like(odds, problem.block.pulses_at(problem.pulse_rate_hz))
    else:
        pulses = problem.block.key_detections / (both_key * dot(settings.p, gain))
    sent = pulses * both_key * settings.p
    N, M = sent * gain, sent * error_gain
    security = problem.security
    if problem.ideal_leak:
        leak = dot(N, error_entropy(M, N))
    else:
        leak = security.ec_efficiency * total(N) * error_entropy(total(M), total(N))
    terms = security.eps_sec, security.eps_cor, security.errors_disclosed
    return Observed(N, M, odds * N, odds * M, odds, leak, *terms), pulses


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
