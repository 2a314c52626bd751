"""The key rate that no finite block reaches."""

import numpy as np

from qkdpost.bounds.terms import binary_entropy
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.passes import channel_of
from qkdpost_simulators.planner.forecast import error_entropy
from qkdpost_simulators.planner.problem import Problem


def asymptotic_rate(problem: Problem) -> float:
    """Key bits per pulse with an endless block and as many decoys as one likes.

    The yields are then known exactly, and every pulse can be a signal in the key basis. Of the
    problem, only the channel, the leak and the brightest allowed intensity matter. Over a pass it
    is the mean of that rate, with the best signal for each moment.
    """
    channel = channel_of(problem.channel, problem.pulse_rate_hz)
    if isinstance(channel, Channel):
        return _steady_rate(problem, channel)
    edges, shares = channel.slices
    losses = -10 * np.log10(np.maximum(shares, 1e-100))
    rates = [_steady_rate(problem, channel.at(loss)) for loss in losses]
    return float(np.average(rates, weights=np.diff(edges)))


def _steady_rate(problem: Problem, channel: Channel) -> float:
    brightest = max(problem.max_intensity, problem.intensities[0] or 0)
    mu = np.geomspace(1e-4, 1, 4000) * brightest
    e1 = np.asarray(min(0.5, channel.single_photon_error))
    # R = e^−μ Y₀ + μ e^−μ Y₁ (1 − h(e₁)) − f Q h(E)
    vacuum = 0 if problem.security.errors_disclosed else channel.vacuum_yield
    secret = vacuum + mu * channel.single_photon_yield * (1 - binary_entropy(e1))
    gain = channel.gain(mu)
    efficiency = 1 if problem.ideal_leak else problem.security.ec_efficiency
    leak = efficiency * gain * error_entropy(channel.error_gain(mu), gain)
    return max(0.0, float((np.exp(-mu) * secret - leak).max()))
