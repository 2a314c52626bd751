import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.sifting import Pattern
from qkdpost.timetags import open_tags
from qkdpost.timetags.tags import join
from qkdpost_simulators import LinkSimulator
from qkdpost_simulators.tags import Bench, TagSimulator, write_recording
from qkdpost_simulators.tags.settings import LEAD_PULSES, usual_sift_settings
from support import make_config
from support.tags import simulate

DELAYS = np.array([0, 0, 350, 2100, 2600])


def recordings(config, detections, **options):
    simulator = LinkSimulator(config, **{"seed": 1, "key_errors": True} | options)
    return list(TagSimulator(config, simulator, Bench()).recordings(detections))


def test_without_faults_the_truth_is_the_link_simulators():
    run = simulate(dead_time_ns=0, double_clicks=0)
    drawn = LinkSimulator(run.config, seed=1).draw(30_000)
    assert np.array_equal(run.pulses - LEAD_PULSES, drawn.pulses)
    assert np.array_equal(run.true_codes() & 0x3F, drawn.codes & 0x3F)
    tested = drawn.codes & 0x30 == 0x30
    assert np.array_equal(run.true_codes()[tested], drawn.codes[tested])


def test_clicks_have_the_stated_jitter_and_drift():
    run = simulate(dead_time_ns=0, double_clicks=0, jitter_ps=60, drift_ppm=25)
    times = np.sort(run.tags.times - DELAYS[run.tags.channels])
    line = np.polynomial.Polynomial.fit(run.pulses, times, 1).convert()
    assert 1e6 * (1000 / line.coef[1] - 1) == pytest.approx(25, abs=0.01)
    assert np.std(times - line(run.pulses)) == pytest.approx(60, rel=0.02)


def test_dead_time_thins_each_detector_as_a_blind_spell_does():
    free, run = (simulate(dead_time_ns=dead, double_clicks=0) for dead in (0, 200))
    for channel in 1, 4:
        times, sent = (each.tags.times[each.tags.channels == channel] for each in (run, free))
        assert np.diff(times).min() >= 200_000
        busy = len(sent) / np.ptp(sent) * 200_000
        assert len(times) == pytest.approx(len(sent) / (1 + busy), rel=0.03)


def test_the_pattern_is_mixed_as_configured_even_where_many_pulses_are_detected():
    config = make_config(channel={"distance_km": 0, "detector_efficiency": 1})
    pattern = np.concatenate([each.pattern for each in recordings(config, 100_000)])
    assert np.bincount(pattern & 15) / len(pattern) == pytest.approx([0.3, 0.45, 0.25], abs=0.003)
    assert [(pattern & bit > 0).mean() for bit in (16, 32)] == pytest.approx([0.3, 0.5], abs=0.003)


@pytest.mark.parametrize(
    ("tags", "pattern"), [("b.ptu", "a.npy"), ("b.csv", "a.csv"), ("b.ptu", "a")]
)
def test_the_files_read_back(tmp_path, tags, pattern):
    sift = usual_sift_settings().replace(sync_channel=0, pulses_per_sync=100)
    config = make_config(channel={"distance_km": 0}, sift=sift)
    pieces = recordings(config, 2000)
    write_recording(pieces, tmp_path / tags, tmp_path / pattern)
    with open_tags(tmp_path / tags) as reader, Pattern(tmp_path / pattern, config.link) as states:
        read = join(list(reader))
        assert np.array_equal(states.read(0, 10**9), pieces[0].pattern)
    assert np.array_equal(read.times, pieces[0].tags.times)
    assert np.array_equal(read.channels, pieces[0].tags.channels)


def test_tttrlib_reads_a_slow_links_ptu_alike(tmp_path):
    pieces = recordings(make_config(link={"pulse_rate_hz": 1}, channel={"distance_km": 0}), 20)
    write_recording(pieces, tmp_path / "b.ptu", tmp_path / "a")
    theirs = pytest.importorskip("tttrlib").TTTR(str(tmp_path / "b.ptu"), "PTU")
    assert np.array_equal(theirs.macro_times, pieces[0].tags.times)


def test_tags_need_a_pulse_rate_and_bobs_key_bits():
    with pytest.raises(InputError, match="pulse_rate_hz"):
        recordings(make_config(link={"pulse_rate_hz": None}), 10)
    with pytest.raises(InputError, match="key_errors=True"):
        recordings(make_config(), 100, key_errors=False)
