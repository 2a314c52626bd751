import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.config.channel import ChannelSettings
from qkdpost.records import INTENSITY
from qkdpost_simulators import Channel, CustomAttack, LinkSimulator
from qkdpost_simulators.tags import Bench, TagSimulator
from qkdpost_simulators.tags.settings import LEAD_PULSES
from qkdpost_simulators.tags.stretch import MOST_PULSES
from support import make_config
from support.simulated import assert_binomial

TIMES, LOSSES = [-0.5, -0.1, 0.5], [26, 18, 24]


def passing(times=TIMES, losses=LOSSES, **channel):
    return make_config(channel={"loss_db": list(zip(times, losses, strict=True)), **channel})


@pytest.mark.parametrize("preset", ["fibre", "paper-100km"])
def test_a_loss_replaces_the_fibre_and_keeps_the_extra_loss_and_the_detectors(preset):
    settings = ChannelSettings(preset=preset, distance_km=70, loss_db=17, extra_loss_db=3)
    assert Channel.from_settings(settings).system_transmittance == pytest.approx(1e-3)


def test_each_intensitys_detections_follow_the_table_by_the_links_clock():
    config = passing(extra_loss_db=1, dark_count_probability=2e-5)
    simulator = LinkSimulator(config, seed=1)
    drawn = simulator.draw(10**6)
    assert len(simulator.draw(1)) == 0
    assert simulator.pass_pulses == 10**9 > drawn.pulses[-1]
    assert_binomial(len(drawn), 10**9, simulator.gain)
    losses = 1 + np.interp(np.arange(1000) / 1000 - 0.4995, TIMES, LOSSES)
    channels = [Channel(0, 0, loss, dark_count_probability=2e-5) for loss in losses]
    gains = np.array([each.gain(config.link.intensities) for each in channels])
    tenths = (drawn.pulses // 10**8).astype(int)
    seen = np.bincount(3 * tenths + (drawn.codes & INTENSITY)).reshape(10, 3)
    assert_binomial(seen, 10**8, gains.reshape(10, 100, 3).mean(1) * config.link.probabilities)
    # The truth belongs to the same records: a vacuum pulse holds no photon.
    assert drawn.photons[drawn.codes & INTENSITY == 2].mean() < 0.01
    assert drawn.photons[drawn.codes & INTENSITY == 0].mean() > 1


def test_the_steps_pass_as_much_light_as_the_line_through_the_rows():
    config = passing([0, 1], [50, 40], dark_count_probability=0)
    steady = make_config(channel={"loss_db": 40, "dark_count_probability": 0})
    share = LinkSimulator(config).gain / LinkSimulator(steady).gain
    assert share == pytest.approx(0.9 / np.log(10), rel=1e-5)


def test_a_bright_link_detects_no_pulse_twice():
    config = passing([0, 1e-4], [0, 0], detector_efficiency=1)
    simulator = LinkSimulator(config, seed=1)
    pulses = simulator.draw(10**5).pulses.astype(int)
    assert np.diff(pulses).min() == 1
    assert_binomial(
        len(pulses), 10**5, Channel(0, 0, 0, 1).gain([0.4, 0.15, 0.0002]) @ [0.3, 0.45, 0.25]
    )


def test_the_sizes_of_the_draws_change_nothing_even_as_eve_comes_and_goes():
    config = passing([0, 0.01], [10, 11])
    attack = CustomAttack(yields={1: 0.0}, start=2000, stop=4000)
    whole = LinkSimulator(config, seed=2, attack=attack).draw(10**5)
    batches = list(LinkSimulator(config, seed=2, attack=attack).batches(size=777))
    assert np.array_equal(np.concatenate([each.pulses for each in batches]), whole.pulses)
    assert np.array_equal(np.concatenate([each.codes for each in batches]), whole.codes)
    before, during, after = np.diff(whole.pulses[[0, 2000, 4000, 6000]].astype(int))
    assert during > 3 * before
    assert after == pytest.approx(before, rel=0.3)
    assert np.diff(whole.pulses.astype(int)).max() < 10**5
    assert 1 not in whole.photons[2000:4000]


def test_tags_hold_the_whole_pass_in_stretches_of_bounded_length():
    config = passing([0, 0.001, 0.002, 0.03], [5, 5, 30, 30])
    simulator = LinkSimulator(config, seed=1, key_errors=True)
    bench = TagSimulator(config, simulator, Bench(dead_time_ns=0, double_clicks=0))
    recordings = list(bench.recordings(10**9))
    pulses = LinkSimulator(config, seed=1).draw(10**5).pulses
    assert np.array_equal(
        np.concatenate([each.pulses for each in recordings]), pulses + LEAD_PULSES
    )
    assert sum(len(each.tags) for each in recordings) == len(pulses)
    assert max(len(each.pattern) for each in recordings) < 1.2 * MOST_PULSES


def test_what_cannot_follow_a_table_says_so():
    config = passing()
    with pytest.raises(InputError, match="need a steady loss"):
        TagSimulator(config, LinkSimulator(config), Bench(receiver="passive"))
    with pytest.raises(InputError, match=r"needs link\.pulse_rate_hz"):
        LinkSimulator(config.replace(link=config.link.replace(pulse_rate_hz=None)))
    with pytest.raises(InputError, match=r"from 1 to 2\^53 pulses"):
        LinkSimulator(passing([0, 1e8], [30, 30]))
