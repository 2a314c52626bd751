import os
from dataclasses import replace

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.records import ERROR, UNKNOWN, in_key_basis
from qkdpost.sifting import Pattern, Sifter
from qkdpost.sifting.pairing import one_per_pulse
from qkdpost.sifting.states import BASIS, BIT
from qkdpost.timetags import LOST
from qkdpost_simulators.tags.files import ptu_header
from support import make_config
from support.tags import assert_true, reader_of, records, simulate

pytestmark = pytest.mark.usefixtures("trusted_dead_time")

SLOW = (("pulse_rate_hz", 1e6),)


@pytest.mark.parametrize("drift_ppm", [0, 10, -10, 95])
@pytest.mark.parametrize("sync_every", [None, 200_000])
def test_records_are_the_simulators_truth(tmp_path, drift_ppm, sync_every):
    run = simulate(drift_ppm=drift_ppm, sync_every=sync_every)
    sifter = run.sifter(tmp_path)
    assert_true(run, list(sifter))
    lock = sifter.summary()["lock"]
    assert lock["drift_ppm"] == pytest.approx(0 if sync_every else drift_ppm, abs=0.3)
    assert lock["chance_log10"] < -100


@pytest.mark.parametrize("sync_every", [None, 1000])
def test_a_long_run_crosses_frames_and_chunks(tmp_path, sync_every):
    run = simulate(320_000, double_clicks=0.05, sync_every=sync_every)
    batches = run.sift(tmp_path)
    assert_true(run, batches, 0.99)
    assert [batch.seq for batch in batches] == list(range(len(batches)))


def test_the_key_basis_may_be_z(tmp_path):
    run = simulate(link=(("key_basis", "Z"),))
    assert_true(run, run.sift(tmp_path))


def test_a_lossy_link_whose_clock_slips_a_period_every_few_clicks(tmp_path):
    run = simulate(6000, km=100, drift_ppm=50)
    assert_true(run, run.sift(tmp_path), 0.6)


def test_a_drift_that_swings_by_10_ppm_within_milliseconds_is_followed(tmp_path):
    run = simulate(100_000, km=25, drift_ppm=0)
    times = run.tags.times
    run = run.with_tags(times + 1e-5 * 3e9 * np.sin(times / 3e9))
    batches = run.sift(tmp_path)
    assert_true(run, batches)
    assert not any(batch.gaps for batch in batches)


def test_times_beyond_a_floats_reach(tmp_path):
    run = simulate()
    assert_true(run, run.with_tags(run.tags.times + 2**62).sift(tmp_path))


@pytest.mark.parametrize("background", [0.1, 1, 8])
def test_a_narrow_gate_keeps_a_slow_lasers_photons_and_little_else(tmp_path, background):
    run = simulate(20_000, link=SLOW, jitter_ps=100).with_settings(gate_ps=1500)
    random, count = np.random.default_rng(1), int(background * len(run.tags))
    noise = random.integers(run.tags.times[0], run.tags.times[-1], count)
    channels = np.append(run.tags.channels, random.integers(1, 5, count))
    pulses, _ = records(run.with_tags(np.append(run.tags.times, noise), channels).sift(tmp_path))
    true = run.pulses[(run.pulses >= pulses[0]) & (run.pulses <= pulses[-1])]
    assert np.isin(true, pulses).all()
    assert 10_000 < len(true) <= len(pulses) < len(true) + 0.002 * count + 10


def test_the_sync_alone_gives_the_period(tmp_path):
    run = simulate(sync_every=200)
    blind = run.config.replace(link=run.config.link.replace(pulse_rate_hz=None))
    assert_true(run, replace(run, config=blind).sift(tmp_path))


def test_a_sync_that_the_tagger_filtered(tmp_path):
    run = simulate(8000, sync_every=1)
    is_click = run.tags.channels != 9
    kept = run.tags[is_click | np.roll(is_click, 1)]
    assert_true(run, replace(run, tags=kept).sift(tmp_path), 0.6)


def test_t3_counts_pulses_by_its_sync(tmp_path):
    run = simulate(drift_ppm=0)
    syncs, delays = np.divmod(run.tags.times, 16_000)
    words = run.tags.channels << 25 | delays << 10 | syncs % 1024
    wraps = np.diff(syncs // 1024, prepend=0)
    words = np.insert(words, np.flatnonzero(wraps), 127 << 25 | wraps[wraps > 0])
    # The header's period is only what the tagger measured at the start.
    data = ptu_header(0x00010307, 0, 16.003e-9) + words.astype("<u4").tobytes()
    (tmp_path / "alice").write_bytes(run.pattern.tobytes())
    with Pattern(tmp_path / "alice", run.config.link) as pattern:
        assert_true(run, list(Sifter(reader_of(data), pattern, run.config)))


@pytest.mark.parametrize("sync_every", [None, 200])
def test_the_same_tags_give_the_same_pulses_however_they_arrive(tmp_path, sync_every):
    run = simulate(link=SLOW, jitter_ps=100, sync_every=sync_every).with_settings(gate_ps=200)
    whole, trickled = run.sift(tmp_path), run.sift(tmp_path, most=1001)
    shorter = replace(run, tags=run.tags[:20_011]).sift(tmp_path)
    pulses, start = records(whole)[0], records(shorter)[0]
    assert np.array_equal(pulses, records(trickled)[0])
    assert np.array_equal(pulses[: len(start)], start)
    assert whole[0].stream == trickled[0].stream == shorter[0].stream
    assert whole[0].stream != simulate().sifter(tmp_path).stream
    assert run.sift(tmp_path, stream="mine")[0].stream == "mine"


def test_the_locks_pulses_and_the_keys_bits_stay_out_of_the_records(tmp_path):
    run = simulate()
    sifter = run.sifter(tmp_path)
    pulses, codes = records(list(sifter))
    summary = sifter.summary()
    assert pulses[0] > summary["lock"]["pulses"][1] >= run.pulses[1700]
    assert set(codes[in_key_basis(codes, run.config.link)] & (UNKNOWN | ERROR)) == {UNKNOWN}
    assert summary["records"] == len(pulses)
    assert summary["clicks"] == len(run.tags)
    assert summary["double_clicks"] == run.double[np.isin(run.pulses, pulses)].sum() > 0


def test_alices_settings_do_not_decide_which_pulses_are_kept(tmp_path):
    run = simulate(jitter_ps=150)
    other = run.pattern.copy()
    other[run.pulses[2500:]] = np.roll(other[run.pulses[2500:]], 1) & 0x0F | run.bob[2500:]
    pulses, changed = (
        records(each.sift(tmp_path))[0] for each in (run, replace(run, pattern=other))
    )
    assert np.array_equal(pulses, changed)


@pytest.mark.parametrize(("key_basis", "test_is_z"), [("X", 1), ("Z", 0)])
def test_double_clicks_get_random_bits_and_both_bases_mean_the_test_basis(key_basis, test_is_z):
    link = make_config(link={"key_basis_probability": [0.5, 0.8], "key_basis": key_basis}).link
    kinds = [0, BIT], [BASIS, BASIS | BIT], [0, BASIS], [BASIS, 0], [BIT, BIT]
    states = np.tile(np.array(kinds, np.uint8).ravel(), 20_000)
    outcomes = one_per_pulse(np.arange(len(states)) // 2, states, link)
    assert np.array_equal(outcomes.pulses, np.arange(100_000))
    bob = outcomes.bob.reshape(-1, 5)
    assert (bob & BIT > 0).mean(axis=0) == pytest.approx([0.5, 0.5, 0.5, 0.5, 1], abs=0.03)
    assert (bob & BASIS > 0).mean(axis=0).tolist() == [0, 1, test_is_z, test_is_z, 0]


def test_double_clicks_draw_on_the_operating_system(tmp_path, monkeypatch):
    run = simulate(double_clicks=0.2)
    first, second = (records(run.sift(tmp_path))[1] & ERROR for _ in range(2))
    assert not np.array_equal(first, second)
    monkeypatch.setattr(os, "urandom", bytes)
    assert np.array_equal(*(records(run.sift(tmp_path))[1] for _ in range(2)))


def interrupted(run, *, lost=False, dark_clicks=0, jump_ps=0, length=3000):
    """The run without `length` of its middle clicks, and later by `jump_ps` from there on."""
    times, channels, middle = run.tags.times, run.tags.channels, len(run.tags) // 2
    random, end = np.random.default_rng(1), middle + length
    dark = random.integers(times[middle], times[end] + 1, dark_clicks)
    times = [times[:middle], times[middle - 1 : middle][:lost], dark, times[end:] + jump_ps]
    between = [LOST] * lost + random.integers(1, 5, dark_clicks).tolist()
    return run.with_tags(np.concatenate(times), [*channels[:middle], *between, *channels[end:]])


@pytest.mark.parametrize(
    ("trouble", "changes"),
    [
        ("the tagger overflowed", {"lost": True, "length": 3}),
        ("the detectors fell silent", {"jump_ps": 77_000}),
        ("the pulse clock faded or jumped", {"dark_clicks": 5000, "jump_ps": 3000}),
        ("the pulse clock faded or jumped", {"jump_ps": 5500, "length": 0}),
    ],
)
def test_after_trouble_with_timing_it_locks_again_and_leaves_a_gap(tmp_path, trouble, changes):
    run, told = simulate(60_000), []
    batches = interrupted(run, **changes).sift(tmp_path, tell=told.append)
    assert_true(run, batches, 0.8)
    assert sum(len(batch.gaps) for batch in batches) == 1
    assert [sentence.split()[0] for sentence in told] == ["Locked", "Lost", "Locked"]
    assert trouble in told[1]


@pytest.mark.parametrize("from_edge", [-3000, -300, -20, 0, 20])
def test_a_slip_by_whole_pulses_stops_the_run_before_any_wrong_record(tmp_path, from_edge):
    run = simulate(60_000)
    edge = run.tags.times.searchsorted(int(run.sift(tmp_path)[2].pulses[-1]) * 999.99)
    slipped = run.with_tags(run.tags.times + 1000 * (np.arange(len(run.tags)) >= edge + from_edge))
    batches = []
    with pytest.raises(InputError, match="the lock is lost after pulse") as caught:
        batches.extend(slipped.sifter(tmp_path))
    assert_true(run, batches, 0.08)
    assert f"{int(batches[-1].pulses[-1]):,}" in str(caught.value)


def test_a_lock_that_is_not_found_again_is_reported(tmp_path):
    run = simulate()
    times = run.tags.times.copy()
    times[20_000:] += np.random.default_rng(1).integers(1000, size=len(times) - 20_000)
    sifter = run.with_tags(times).sifter(tmp_path)
    assert_true(run, list(sifter), 0.58)
    assert "end before the lock is found again" in sifter.summary()["warnings"][0]


@pytest.mark.parametrize(
    ("channels", "end", "message"),
    [
        ([2], 60_000, "bit 1 in basis X"),
        ([1], 43_000, "bit 0 in basis X"),
        ([3], 60_000, "bit 0 in basis Z"),
        ([3, 4], 60_000, "in a row have no test-basis outcome"),
    ],
)
def test_a_detector_that_dies_stops_the_run_before_its_records(tmp_path, channels, end, message):
    run, batches = simulate(60_000), []
    places = np.arange(len(run.tags))
    dead = np.isin(run.tags.channels, channels) & (places > 40_000) & (places < end)
    with pytest.raises(InputError, match=message):
        batches.extend(replace(run, tags=run.tags[~dead]).sifter(tmp_path))
    assert_true(run, batches, 0.1)


def test_unequal_detectors_get_a_warning_in_every_batch(tmp_path):
    run = simulate()
    missed = (run.tags.channels == 2) & (np.random.default_rng(1).random(len(run.tags)) < 0.4)
    batches = replace(run, tags=run.tags[~missed]).sift(tmp_path)
    assert all("basis X are not equally likely" in batch.warnings[0] for batch in batches)
