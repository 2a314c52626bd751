import numpy as np
import pytest

from qkdpost import Counts, InputError
from qkdpost.config.channel import ChannelSettings
from qkdpost_simulators import Channel
from qkdpost_simulators.planner import Problem, fit_channel, optimize

TRUE = ChannelSettings(distance_km=60, dark_count_probability=3e-6, misalignment=0.012)
PULSES = 10**11


def measured(channel=TRUE, mu=(0.15, 0.4, 0.0002), sent_mu=None, key_errors=True):
    channel, random = Channel.from_settings(channel), np.random.default_rng(1)
    p, sent_mu = np.full(len(mu), 1 / len(mu)), sent_mu or mu

    def basis(share):
        detections = random.poisson(PULSES * share * p * channel.gain(sent_mu))
        errors = random.binomial(detections, channel.error_gain(sent_mu) / channel.gain(sent_mu))
        return {"detections": detections, "errors": errors}

    key = basis(0.8 * 0.5) | ({} if key_errors else {"errors": None})
    link = {"intensities": mu, "probabilities": p, "key_basis_probability": [0.8, 0.5]}
    return Counts(**link, key=key, test=basis(0.2 * 0.5))


@pytest.mark.parametrize("mu", [(0.15, 0.4, 0.0002), (0.5, 0.1)])
@pytest.mark.parametrize("key_errors", [True, False])
def test_the_fit_predicts_intensities_that_were_never_sent(mu, key_errors):
    fit = fit_channel(measured(mu=mu, key_errors=key_errors), PULSES)
    true, fitted = Channel.from_settings(TRUE), Channel.from_settings(fit.channel)
    unsent = [0.05, 0.25, 0.9]
    assert fitted.gain(unsent) == pytest.approx(true.gain(unsent), rel=0.005)
    assert fitted.error_gain(unsent) == pytest.approx(true.error_gain(unsent), rel=0.02)
    assert fit.warnings == ()


def test_a_link_better_than_the_presets_afterpulses_allow_is_fitted():
    clean = TRUE.replace(afterpulse_probability=0, misalignment=0.002, dark_count_probability=0)
    fit = fit_channel(measured(clean), PULSES)
    assert fit.channel.misalignment == pytest.approx(0.002, rel=0.02)
    assert fit.channel.dark_count_probability < 1e-9


def test_a_known_distance_is_kept():
    channel = fit_channel(measured(), PULSES, ChannelSettings(distance_km=60)).channel
    assert channel.distance_km == 60
    assert channel.detector_efficiency == pytest.approx(0.104, rel=0.005)
    assert (
        fit_channel(measured(), PULSES, ChannelSettings(distance_km=300)).channel.distance_km == 0
    )


def test_without_pulses_the_loss_is_assumed_and_the_settings_still_come_out_right():
    fit = fit_channel(measured())
    assert "do not tell the loss" in fit.warnings[0]
    truth = Problem(block={"key_detections": 1e7}, channel=TRUE)
    plan = optimize(truth.replace(channel=fit.channel))
    names = "intensities", "probabilities", "key_basis_probability"
    on_truth = optimize(truth.replace(**{name: getattr(plan, name) for name in names}))
    assert on_truth.rate > 0.995 * optimize(truth).rate


def test_counts_that_the_model_cannot_give_are_flagged():
    fit = fit_channel(measured(sent_mu=(0.18, 0.4, 0.0002)), PULSES)
    assert "does not fit these counts" in fit.warnings[0]


def test_counts_that_cannot_be_fitted_are_refused():
    counts = measured()
    with pytest.raises(InputError, match="must be at least the"):
        fit_channel(counts, 1000)
    with pytest.raises(InputError, match="at least 100 test-basis detections, and has 6"):
        fit_channel(counts.replace(test={"detections": [1, 2, 3], "errors": [0, 0, 0]}))
    with pytest.raises(InputError, match="unknown"):
        fit_channel(counts.replace(test=counts.test.replace(unknown=1)))
