from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qkdpost_simulators import Channel
from qkdpost_simulators.channel import PRESETS
from qkdpost_simulators.photons import MOST_PHOTONS, honest_response, photon_numbers
from support.simulated import assert_binomial


@pytest.mark.parametrize("photons", [0, 1, 2, 6])
def test_the_response_is_what_following_each_photon_gives(photons):
    harsh = Channel(5, 0.2, 0, 0.4, 0.03, 0.05, 0.2)
    random, pulses = np.random.default_rng(photons), 400_000

    def happens(chance, *shape):
        return random.random((*shape, pulses)) < chance

    detected = happens(10**-0.1, photons) & happens(0.4, photons)
    strays = happens(0.2, photons)
    right = (detected & ~strays).any(axis=0) | happens(0.03)
    wrong = (detected & strays).any(axis=0) | happens(0.03)
    clicks, afterpulses = (right | wrong).sum(), ((right | wrong) & happens(0.05)).sum()
    errors = np.where(right & wrong, happens(0.5), wrong).sum() + random.binomial(afterpulses, 0.5)

    response = honest_response(harsh, 7)
    assert_binomial(clicks, pulses, response.yields[photons] / 1.05)
    assert_binomial(errors, clicks + afterpulses, response.test_error[photons])


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("km", [0, 25, 100, 200, 600])
def test_averaged_over_a_poisson_source_it_gives_the_papers_gains(preset, km):
    channel, mu = replace(PRESETS[preset], distance_km=km), [1, 0.4, 0.1, 1e-6, 0]
    poisson = photon_numbers(mu)
    response = honest_response(channel, poisson.shape[1])
    np.testing.assert_allclose(poisson @ response.yields, channel.gain(mu), rtol=1e-6)
    np.testing.assert_allclose(
        poisson @ (response.yields * response.test_error),
        channel.error_gain(mu),
        rtol=5e-4 if km < 25 else 5e-5,
    )


@given(
    st.builds(
        Channel,
        distance_km=st.floats(0, 1000),
        detector_efficiency=st.floats(1e-6, 1),
        dark_count_probability=st.floats(0, 0.5),
        afterpulse_probability=st.floats(0, 1),
        misalignment=st.floats(0, 0.5),
    )
)
def test_any_channel_gives_probabilities_and_a_random_vacuum(channel):
    response = honest_response(channel, MOST_PHOTONS)
    assert np.all((response.yields >= 0) & (response.yields <= 1))
    assert np.all((response.key_error >= 0) & (response.key_error <= 0.5 + 1e-9))
    assert response.key_error[0] == pytest.approx(0.5) or response.yields[0] < 1e-300


@pytest.mark.parametrize("mu", [0, 1e-6, 0.5, 7, 100])
def test_photon_numbers_are_poissonian_with_a_negligible_tail(mu):
    (chances,) = photon_numbers([mu])
    np.testing.assert_allclose(chances, stats.poisson.pmf(np.arange(len(chances)), mu), rtol=1e-9)
    assert stats.poisson.sf(len(chances) - 1, mu) < 1e-20
    assert len(chances) <= MOST_PHOTONS
