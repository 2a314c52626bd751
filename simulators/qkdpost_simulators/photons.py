"""What becomes of a pulse of j photons, and from that the chance of each kind of detection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qkdpost.bounds.terms import Floats
from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost_simulators.channel import Channel

KEY, TEST = 0, 1
"""Indices of the bases in a table of outcomes."""

LEAST_GAIN = 1e-15
MOST_PHOTONS = 255
"""More than a pulse of the brightest allowed intensity ever holds."""


@dataclass(frozen=True, eq=False)
class Response:
    """Per photon number, from 0: all that a channel, or Eve in its place, can choose.

    Nothing here depends on the intensity, which a pulse's photons do not reveal.
    """

    yields: Floats
    """The chance of a detection."""
    key_error: Floats
    """The chance that a detection is an error, if both sides chose the key basis."""
    test_error: Floats
    """Likewise in the test basis. For single photons, this is the key's phase error rate."""


def photon_numbers(intensities: Sequence[float]) -> Floats:
    """Poisson's P(j | μ), a row per intensity. What is cut off has a chance below 1e-20."""
    brightest = max(intensities)
    j = np.arange(1, math.ceil(brightest + 10 * math.sqrt(brightest) + 20))
    mu = np.array(intensities, dtype=float)[:, None]
    return np.cumprod(np.hstack([np.exp(-mu), mu / j]), axis=1)


def honest_response(channel: Channel, size: int) -> Response:
    """Two threshold detectors behind a lossy fibre, for 0 to `size` − 1 photons."""
    j = np.arange(size, dtype=np.float64)
    eta, dark = channel.system_transmittance, channel.dark_count_probability

    # Each photon is lost or detected by itself, and if detected it may stray to the wrong detector.
    light = _any_of(j, eta)
    printed_excess = _share(_any_of(j, channel.misalignment_transmittance), light, otherwise=1)
    stray = channel.misalignment * printed_excess
    right = _either(_any_of(j, eta * (1 - stray)), dark)
    wrong = _either(_any_of(j, eta * stray), dark)
    clicks = _either(light, _either(dark, dark))
    double_clicks = right + wrong - clicks

    # As in the paper, afterpulses count towards the kind of pulse that set them off.
    afterpulses = np.minimum(channel.afterpulse_probability * clicks, 1 - clicks)

    # A double click and an afterpulse each give a random bit.
    errors = (wrong - double_clicks) + double_clicks / 2 + afterpulses / 2
    rate = np.clip(_share(errors, clicks + afterpulses, otherwise=0.5), 0, 1)
    return Response(clicks + afterpulses, key_error=rate, test_error=rate)


def outcome_chances(link: Link, poisson: Floats, response: Response) -> Floats:
    """The chance, per pulse, of each kind of detection.

    The axes are intensity, Alice's basis, Bob's basis, error, photon number and phase error.
    """
    sent = np.array(link.probabilities) / math.fsum(link.probabilities)
    detected = sent[:, None] * poisson * response.yields
    if not detected.sum() >= LEAST_GAIN:
        raise InputError(
            f"Bob would detect {detected.sum():.3g} of the pulses, and the simulator needs at "
            f"least {LEAST_GAIN:g}. Lower the channel's loss, or give it dark counts."
        )
    alice, bob = ([chance, 1 - chance] for chance in link.key_basis_probability)

    error = np.full((2, 2, len(response.yields)), 0.5)
    error[KEY, KEY], error[TEST, TEST] = response.key_error, response.test_error
    phase_error = np.zeros_like(error)
    phase_error[KEY, KEY, 1] = response.test_error[1]

    chances: Floats = np.einsum(
        "nj,a,b,eabj,pabj->nabejp",
        detected,
        alice,
        bob,
        [1 - error, error],
        [1 - phase_error, phase_error],
    )
    return chances


def _any_of(j: Floats, chance: Floats | float) -> Floats:
    """1 − (1 − chance)ʲ, in a form that keeps its digits over any loss."""
    return -np.expm1(j * np.log1p(-np.minimum(chance, 1 - 2**-53)))


def _either(first: Floats | float, second: Floats | float) -> Floats:
    return np.asarray(first + second * (1 - first))


def _share(part: Floats, whole: Floats, *, otherwise: float) -> Floats:
    shares = np.full(len(whole), float(otherwise))
    np.divide(part, whole, out=shares, where=whole > 0)
    return shares
