from dataclasses import asdict, fields

import mpmath
import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.config.channel import PRESETS as PRESET_NAMES
from qkdpost.config.channel import ChannelSettings
from qkdpost_simulators import Channel
from qkdpost_simulators.channel import PRESETS
from support import ROOT, make_config


def channel(**table):
    return Channel.from_settings(make_config(channel=table).channel)


def printed(mu, km, *, misaligned_at_bob):
    """Q and Q·E as Chau and Ng print them, with their figures."""
    p_ap, p_dc, e_mis = map(mpmath.mpf, ("4e-2", "6e-7", "5e-3"))
    eta_ch = mpmath.mpf(10) ** (-0.2 * km / 10)
    eta_sys = eta_ch / 10
    d = 1 - (1 - 2 * p_dc) * mpmath.exp(-eta_sys * mu)
    eta = eta_sys if misaligned_at_bob else eta_ch
    return (1 + p_ap) * d, p_dc + e_mis * (1 - mpmath.exp(-eta * mu)) + p_ap * d / 2


@pytest.mark.parametrize(
    ("table", "km"),
    [({"preset": "paper-100km"}, 100), ({}, 25), ({"preset": "fibre", "distance_km": 400}, 400)],
)
def test_presets_give_the_papers_formulas(table, km):
    mu = np.array([[1.0, 0.4], [1e-6, 0.0]])
    at_bob = table.get("preset") != "paper-100km"
    with mpmath.workdps(40):
        expected = np.array([printed(m, km, misaligned_at_bob=at_bob) for m in mu.flat], float)
    ours = channel(**table)
    np.testing.assert_allclose(ours.gain(mu), expected[:, 0].reshape(2, 2), rtol=1e-12)
    np.testing.assert_allclose(ours.error_gain(mu), expected[:, 1].reshape(2, 2), rtol=1e-12)


@pytest.mark.parametrize("preset", PRESET_NAMES)
def test_yields_are_the_first_terms_of_the_gains_in_photon_number(preset):
    ours, mu = PRESETS[preset], 1e-6
    single = (ours.gain(mu) * np.exp(mu) - ours.gain(0)) / mu
    single_errors = (ours.error_gain(mu) * np.exp(mu) - ours.error_gain(0)) / mu
    assert ours.vacuum_yield == pytest.approx(ours.gain(0))
    assert ours.single_photon_yield == pytest.approx(single, rel=1e-5)
    assert ours.single_photon_error == pytest.approx(single_errors / single, rel=1e-5)


def test_every_parameter_can_be_set_beside_a_preset_and_is_documented():
    own = Channel(7, 0.16, 3, 0.8, 1e-8, 0, 0.01, "system")
    assert channel(preset="paper-100km", **asdict(own)) == own
    assert own.system_transmittance == pytest.approx(0.8 * 10 ** (-0.412))
    assert {field.name for field in fields(Channel)} | {"preset", "loss_db"} == set(
        ChannelSettings.model_fields
    )
    page = (ROOT / "docs/config.md").read_text()
    assert all(f"`{key}`" in page for key in ChannelSettings.model_fields)


@pytest.mark.parametrize(("typed", "meant"), [("Fiber", "fibre"), ("PAPER_100km", "paper-100km")])
def test_presets_may_be_spelled_freely(typed, meant):
    assert channel(preset=typed) == PRESETS[meant]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"preset": "paper"}, "channel.preset = 'paper': is not known; .*paper-100km"),
        ({"distance_km": -1}, "channel.distance_km = -1.*greater than or equal to 0"),
        ({"detector_efficiency": 10}, "channel.detector_efficiency = 10.*less than or equal to 1"),
        ({"distance": 5}, "did you mean 'distance_km'"),
        ({"preset": "paper-100km", "misalignment": 0.06}, "misalignment = 0.06: must be at most"),
    ],
)
def test_a_bad_channel_names_the_key_the_value_and_the_rule(table, message):
    with pytest.raises(InputError, match=message):
        channel(**table)
