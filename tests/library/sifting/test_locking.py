import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from qkdpost import InputError
from qkdpost.sifting import Pattern, Sifter
from qkdpost.sifting.offset import Match
from qkdpost.sifting.pattern_checks import NOT_SECRET
from qkdpost.sifting.states import BASIS, BIT
from support import make_config
from support.tags import assert_true, records, simulate

pytestmark = pytest.mark.usefixtures("trusted_dead_time")


def with_dark_counts(run, before=0, after=0):
    random, times = np.random.default_rng(1), run.tags.times
    early = times[0] - random.integers(10**12, size=before)
    late = times[-1] + random.integers(10**12, size=after)
    channels = np.append(run.tags.channels, random.integers(1, 5, before + after))
    return run.with_tags(np.concatenate([times, early, late]), channels)


def with_lead(run, pulses):
    lead = np.random.default_rng(1).permutation(np.resize(run.pattern, pulses))
    return replace(run, pattern=np.append(lead, run.pattern), pulses=run.pulses + pulses)


def repeating(run, length):
    """Alice's pattern repeats; Bob's clicks are those of a perfect link."""
    run = replace(run, pattern=np.resize(run.pattern[:length], len(run.pattern)))
    alice = run.pattern[run.pulses]
    bob = np.where((alice ^ run.bob) & BASIS, run.bob, alice & (BASIS | BIT))
    run = replace(run, bob=bob, double=run.double & False).with_detectors(delay_ps=[0] * 4)
    return run.with_tags(run.pulses * 1000, 1 + (bob & BASIS) // 8 + (bob & BIT) // BIT)


@pytest.mark.parametrize(("before", "after"), [(100, 20), (5000, 5000)])
def test_the_tagger_may_start_before_alice_and_stop_after_her(tmp_path, before, after):
    run = simulate()
    assert_true(run, with_dark_counts(run, before, after).sift(tmp_path), 0.8)


def test_alice_may_start_long_before_the_tagger(tmp_path):
    run = with_lead(simulate(), 5_000_000)
    assert_true(run, run.sift(tmp_path))
    narrow = run.with_settings(search_pulses=1000)
    with pytest.raises(InputError, match=r"no lock: .* do not match .*sift.first_pulse"):
        narrow.sift(tmp_path)
    assert_true(run, narrow.with_settings(first_pulse=5e6, search_pulses=2e4).sift(tmp_path))


def test_alice_may_send_idle_pulses_before_her_pattern(tmp_path):
    run = simulate().with_settings(search_pulses=600_000)
    run = replace(run, pattern=run.pattern[500_000:], pulses=run.pulses - 500_000)
    later = run.pulses >= 0
    run = replace(run, pulses=run.pulses[later], bob=run.bob[later], double=run.double[later])
    assert_true(run, run.sift(tmp_path), 0.6)


def test_a_noisy_link_still_locks(tmp_path):
    run = simulate()
    flips = (np.random.default_rng(1).random(len(run.pattern)) < 0.15) * np.uint8(BIT)
    run = replace(run, pattern=run.pattern ^ flips)
    assert_true(run, run.sift(tmp_path), 0.8)


def test_another_runs_pattern_gives_no_lock(tmp_path):
    run = replace(simulate(), pattern=simulate(seed=2).pattern)
    with pytest.raises(InputError, match="no lock: the clicks have a pulse clock"):
        run.sift(tmp_path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"period_ps": 1001}, "no steady pulse clock within 100 ppm of a period of 1,001 ps"),
        ({"gate_ps": 1500}, "gate_ps = 1500: must be from 0.01 ps to the period"),
        ({"sync_channel": 9}, "sift.sync_channel has 0 tags"),
    ],
)
def test_a_wrong_clock_is_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        simulate().with_settings(**settings).sift(tmp_path)


def test_a_larger_drift_can_be_allowed(tmp_path):
    run = simulate(drift_ppm=1000).with_settings(max_drift_ppm=2000)
    assert_true(run, run.sift(tmp_path))


def test_a_sync_that_is_faster_than_configured_is_refused(tmp_path):
    with pytest.raises(InputError, match="pulses and not 400"):
        simulate(sync_every=200).with_settings(pulses_per_sync=400).sift(tmp_path)


def test_wrong_channels_are_refused(tmp_path):
    with pytest.raises(InputError, match="have 0 clicks, and a lock takes 2,048"):
        simulate().with_detectors(channel=[5, 6, 7, 8]).sift(tmp_path)
    with pytest.raises(InputError, match="channel 7 has no clicks"):
        simulate().with_detectors(channel=[1, 2, 7, 4]).sift(tmp_path)


@pytest.mark.parametrize(
    "delays",
    [[0, 0, 0, 0], [0, 350, 2100, 9600], [500, 350, 2100, 2600], [-8000, 4321, 70_000, 777]],
)
@pytest.mark.parametrize(("link", "gate_ps"), [((), 500), ((("pulse_rate_hz", 1e7),), 1000)])
def test_the_message_about_wrong_delays_gives_the_right_ones(tmp_path, delays, link, gate_ps):
    run = simulate(link=link).with_settings(gate_ps=gate_ps - 100)
    with pytest.raises(InputError, match="set delay_ps") as caught:
        run.with_detectors(delay_ps=delays).sift(tmp_path)
    advice = dict(re.findall(r"channel (\d) is [^;]* delay_ps = (-?\d+)", str(caught.value)))
    advised = [int(advice.get(str(index + 1), old)) for index, old in enumerate(delays)]
    assert np.ptp(np.subtract(advised, [0, 350, 2100, 2600])) < gate_ps / 4
    assert_true(run, run.with_detectors(delay_ps=advised).sift(tmp_path))


@pytest.mark.parametrize(
    ("bits", "wrong"), [([1, 0, 0, 1], "12"), ([0, 1, 1, 0], "34"), ([1, 0, 1, 0], "1234")]
)
def test_swapped_bits_are_named(tmp_path, bits, wrong):
    with pytest.raises(InputError) as caught:
        simulate().with_detectors(bit=bits).sift(tmp_path)
    assert re.findall(r"channel (\d) has the opposite bit", str(caught.value)) == list(wrong)


def test_a_detector_in_the_wrong_basis_is_named(tmp_path):
    with pytest.raises(InputError, match=r"channel 2 errs .* channel 4 errs .*check its basis"):
        simulate().with_detectors(basis="XZZX").sift(tmp_path)


@pytest.mark.parametrize(("compared", "errors"), [(100, 0), (100, 30), (1000, 400), (50, 25)])
def test_the_stated_chance_is_never_below_the_exact_one(compared, errors):
    exact = binom.cdf(errors, compared, 0.5)
    assert exact <= 2 ** -Match(0, compared, errors).bits * (1 + 1e-9) < 30 * exact
    assert Match(0, compared, errors, tried=1024).bits == Match(0, compared, errors).bits - 10


def test_a_pattern_shorter_than_the_run_is_an_error_after_its_records(tmp_path):
    run, batches = simulate(), []
    with pytest.raises(InputError, match=r"ends after 1,000,000 pulses.*--repeating"):
        batches.extend(replace(run, pattern=run.pattern[:1_000_000]).sifter(tmp_path))
    assert_true(run, batches, 0.5)


@pytest.mark.parametrize("length", [127, 4096, 1_100_000])
def test_a_repeating_pattern_must_be_declared_and_warns_in_every_batch(tmp_path, length):
    run = repeating(simulate(60_000), length)
    short = replace(run, pattern=run.pattern[:length])
    with pytest.raises(InputError, match="--repeating"):
        short.sift(tmp_path)
    batches = short.sift(tmp_path, repeats=True)
    assert all(NOT_SECRET in batch.warnings for batch in batches)
    cycles = int(run.pulses[2048] - batches[0].pulses[0].astype(int))
    assert cycles % length == 0
    assert_true(run, [replace(each, pulses=each.pulses + np.uint64(cycles)) for each in batches])


@pytest.mark.parametrize("length", [127, 70_001, 1_100_000])
def test_a_long_file_that_repeats_gets_the_warning_too(tmp_path, length):
    assert NOT_SECRET in repeating(simulate(), length).sift(tmp_path)[-1].warnings


@pytest.mark.parametrize("length", [None, 127])
def test_three_states_are_named_before_any_advice_on_the_lock(tmp_path, length):
    run = repeating(simulate(), length) if length else simulate()
    three = np.where(run.pattern & BASIS, run.pattern & ~np.uint8(BIT), run.pattern)
    with pytest.raises(InputError, match="three-state BB84"):
        replace(run, pattern=three).with_settings(period_ps=1001).sift(tmp_path)


def test_a_random_pattern_gets_no_warning(tmp_path):
    assert simulate().sift(tmp_path)[-1].warnings == ()


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"probabilities": [0.45, 0.3, 0.25]}, "intensity 0, but link.probabilities says 45"),
        ({"key_basis": "Z"}, "basis Z, but link.key_basis_probability says 70"),
    ],
)
def test_a_pattern_that_is_not_mixed_as_configured_is_refused(tmp_path, link, message):
    run = simulate()
    with pytest.raises(InputError, match=message):
        records(replace(run, config=make_config(link=link, sift=run.config.sift)).sift(tmp_path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: run.with_detectors(bit=[0, 1, 0, 0]), "none has basis Z and bit 1"),
        (lambda run: run.with_detectors(channel=[1, 2, 3, 1]), r"detectors\[3\].channel = 1"),
        (lambda run: run.with_settings(sync_channel=2), "is used twice"),
        (lambda run: run.with_settings(sync_channel="laser"), "must be a channel's number"),
        (lambda run: run.with_settings(gate=300), "did you mean 'gate_ps'"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        change(simulate())


def test_a_stated_search_keeps_to_its_limit_and_a_long_one_shows_progress(tmp_path, monkeypatch):
    monkeypatch.setattr("qkdpost.sifting.matching.LONG_SEARCH", 2**17)
    monkeypatch.setattr("qkdpost.sifting.locking.LONG_SEARCH", 2**17)
    run, told = with_lead(simulate(), 400_000), []
    with pytest.raises(InputError, match=r"within 300,\d{3} pulses of pulse 0 they do not match"):
        run.with_settings(search_pulses=300_000).sift(tmp_path, tell=told.append)
    assert told[0].startswith("Seeking the offset within 300,000 pulses of pulse 0")
    assert re.fullmatch(r"Seeking the offset: 131,072 of [\d,]+ tried.", told[1])
    assert_true(run, run.with_settings(search_pulses=420_000).sift(tmp_path))


def test_the_sifter_takes_arrays(tmp_path):
    run = simulate()
    run.pattern.tofile(tmp_path / "alice")
    chunks = zip(*(np.array_split(c, 7) for c in (run.tags.times, run.tags.channels)), strict=True)
    with Pattern(tmp_path / "alice", run.config.link) as pattern:
        assert_true(run, list(Sifter(chunks, pattern, run.config)))
