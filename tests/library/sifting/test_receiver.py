from dataclasses import replace

import numpy as np
import pytest

from qkdpost import Engine, InputError
from qkdpost.records import MISFIT, in_key_basis
from qkdpost.sifting import Pattern, RawKeyWriter, Sifter, dead_time
from qkdpost.sifting.alarms import Alarms
from qkdpost.sifting.receiver import TOO_SHORT
from qkdpost.sifting.states import BIT
from qkdpost.sifting.stray import DROPPED, UNGATED
from qkdpost.timetags import LOST
from support import rounds
from support.clicks import bench, with_clicks, with_dead_time
from support.tags import reader_of, records


def sifted(run, folder, **options):
    sifter = run.sifter(folder, **options)
    return list(sifter), sifter.summary()


def rested_pulses(run, dead_ps, unseen=()):
    """The rule, click by click, at 1 GHz with the usual gate."""
    kept, others = set(), np.sort(np.append(run.tags.times, np.array(unseen, int)))
    for time in run.tags.times.tolist():
        pulse = round(time / 1000)
        opening = 1000 * pulse - 250
        latest = others[others.searchsorted(opening) - 1]
        if abs(time - 1000 * pulse) <= 250 and opening - latest >= dead_ps:
            kept.add(pulse)
    return np.array(sorted(kept))


def assert_same_pulses(batches, due):
    pulses, gaps = records(batches)[0], [gap for batch in batches for gap in batch.gaps]
    for first, last in [(0, pulses[0] - 1), *gaps, (pulses[-1] + 1, 2**62)]:
        due = due[(due < first) | (due > last)]
    assert np.array_equal(pulses, due)


def with_background(run, share):
    random, count = np.random.default_rng(2), int(share * len(run.tags))
    times = random.integers(run.tags.times[0], run.tags.times[-1], count)
    return with_clicks(run, times, random.integers(1, len(run.config.sift.detectors) + 1, count))


def with_probes(run, share, phase_ps=500, period_ps=1000):
    random = np.random.default_rng(3)
    pulses = random.integers(run.pulses[0], run.pulses[-1], int(share * len(run.tags)))
    return with_clicks(run, pulses * period_ps + phase_ps, random.integers(1, 5, len(pulses)))


@pytest.mark.parametrize("most", [2**30, 1001])
def test_the_hold_off_is_the_rule_across_chunks_frames_locks_and_delays(tmp_path, most):
    run = with_probes(bench(dead_time_ns=12)[0], 0.1)
    twice = run.tags[run.tags.times % 1000 < 100][::9]
    run = with_clicks(run, twice.times + 40, twice.channels % 4 + 1)
    delays = np.array([0, 0, 70_000, -31_000, 500])
    late = run.with_tags(run.tags.times + delays[run.tags.channels])
    late = with_clicks(late, [late.tags.times[15_000]], [LOST]).with_detectors(delay_ps=delays[1:])
    batches, summary = sifted(late, tmp_path, most=most)
    assert_same_pulses(batches, rested_pulses(run, 12_000))
    assert (summary["locks"], summary["dead_time_ns"], summary["dead_time_measured"]) == (2, 12, 0)
    counted = "left_out", "outside_gate", "held_off", "records", "double_clicks"
    assert sum(summary[key] for key in counted) == summary["clicks"]
    assert summary["double_clicks"] > 500


def test_the_click_before_a_frame_or_a_lock_shadows_the_first_after_it(tmp_path):
    run = bench(gain=0.5, dead_time_ns=3)[0]
    for start in range(0, 40, 10):
        part = replace(run, tags=run.tags[start:12_000])
        assert_same_pulses(part.sift(tmp_path), rested_pulses(part, 3000))


def test_a_self_test_gives_no_record_but_shadows_and_keeps_the_streams_id(tmp_path):
    run = bench(dead_time_ns=12)[0]
    tested = run.tags.times // 100_000 % 4 == 0
    late = run.with_tags(run.tags.times + 30_000 * (run.tags.channels == 2))
    flags = (tested * 32)[
        (run.tags.times + 30_000 * (run.tags.channels == 2)).argsort(kind="stable")
    ]
    words = late.tags.times * 32 // 125 << 10 | 1 << late.tags.channels - 1
    config = run.with_detectors(delay_ps=[0, 30_000, 0, 0]).config
    (tmp_path / "alice").write_bytes(run.pattern.tobytes())
    with Pattern(tmp_path / "alice", config.link) as pattern:
        readers = (reader_of(each.tobytes(), "s15", 4000) for each in (words | flags, words))
        flagged, plain = (Sifter(reader, pattern, config) for reader in readers)
        batches = list(flagged)
    seen = replace(run, tags=run.tags[~tested])
    assert_same_pulses(batches, rested_pulses(seen, 12_000, run.tags.times[tested]))
    assert flagged.stream == plain.stream
    assert not batches[-1].warnings


def repeats_within(run, batches, pulses_apart):
    """The share of neighbouring key bits that are equal, among those this close."""
    pulses, codes = records(batches)
    pulses = pulses[in_key_basis(codes, run.config.link)]
    bits, near = run.pattern[pulses] & BIT, np.diff(pulses) <= pulses_apart
    return (bits[1:] == bits[:-1])[near]


@pytest.mark.parametrize("stated", [None, 0, 15])
def test_a_dead_time_that_is_unset_or_too_short_is_measured(tmp_path, stated):
    run, told = with_dead_time(bench(60_000, dead_time_ns=stated)[0], 25), []
    batches, summary = sifted(run, tmp_path, tell=told.append)
    assert summary["dead_time_measured"]
    assert 25 <= summary["dead_time_ns"] < 30
    assert np.diff(records(batches)[0]).min() > 25
    assert repeats_within(run, batches, 60).mean() == pytest.approx(0.5, abs=0.06)
    assert sum("as measured in the tags" in sentence for sentence in told) == 1
    assert {batch.warnings for batch in batches} == {() if stated is None else (TOO_SHORT,)}


def test_a_dead_time_that_is_stated_a_twentieth_too_short_is_overruled(tmp_path):
    batches, summary = sifted(with_dead_time(bench(90_000, dead_time_ns=18.5)[0], 19.5), tmp_path)
    assert summary["dead_time_ns"] > 19.5
    assert batches[-1].warnings == (TOO_SHORT,)


@pytest.mark.parametrize(
    ("stated", "dead_ns"), [(0, 5), (20, 25), (20, [25, 20, 20, 20]), (20, [20, 25, 20, 20])]
)
def test_a_dead_time_that_is_stated_too_short_leaks_nothing_meanwhile(tmp_path, stated, dead_ns):
    run = with_dead_time(bench(12_000, gain=0.003, dead_time_ns=stated)[0], dead_ns)
    assert np.diff(records(run.sift(tmp_path))[0]).min() >= np.max(dead_ns)


@pytest.mark.parametrize(("period_ps", "odds"), [(1000, 0.98), (1000, 0.02), (10**6, 0.7)])
def test_bearing_a_true_dead_time_out_costs_few_clicks(tmp_path, request, period_ps, odds):
    run = with_dead_time(bench(gain=0.02, period_ps=period_ps, odds=odds, dead_time_ns=5)[0], 5)
    held_off = sifted(run, tmp_path)[1]["held_off"]
    request.getfixturevalue("trusted_dead_time")
    assert held_off - sifted(run, tmp_path)[1]["held_off"] < (50 if odds > 0.9 else 2000)


@pytest.mark.parametrize("stated", [25, 40])
def test_a_dead_time_that_is_long_enough_is_used_as_stated(tmp_path, stated):
    run = with_dead_time(bench(dead_time_ns=stated)[0], 25, afterpulses=0.05)
    _, summary = sifted(run, tmp_path)
    assert (summary["dead_time_ns"], summary["dead_time_measured"]) == (stated, False)
    assert summary["warnings"] == []


@pytest.mark.parametrize("slowest", range(4))
@pytest.mark.parametrize("clicks", [4500, 40_000])
def test_the_slowest_detector_sets_the_hold_off_however_few_the_clicks(tmp_path, slowest, clicks):
    run = with_dead_time(bench(clicks, gain=0.01)[0], np.roll([80, 10, 10, 10], slowest))
    batches, summary = sifted(run, tmp_path)
    assert np.diff(records(batches)[0]).min() > 80
    assert summary["dead_time_ns"] < 130


@pytest.mark.parametrize("stated", [None, 10])
def test_a_gradual_recovery_is_waited_for(tmp_path, stated):
    run = bench(150_000, gain=0.02, dead_time_ns=stated)[0]
    batches, summary = sifted(with_dead_time(run, 10, recovery_ns=40), tmp_path)
    assert 45 < summary["dead_time_ns"] < 75
    assert np.diff(records(batches[bool(stated) :])[0]).min() > 25


def test_an_echo_in_the_cable_does_not_hide_the_dead_time(tmp_path):
    run = with_dead_time(bench()[0], 25)
    echoes = run.tags[::10]
    batches, _ = sifted(with_clicks(run, echoes.times + 2500, echoes.channels), tmp_path)
    assert np.diff(records(batches)[0]).min() > 25


def test_a_weak_arm_costs_little_unless_it_shows_a_long_dead_time(tmp_path):
    run = bench(60_000, gain=0.02, odds=0.98)[0]
    _, summary = sifted(with_dead_time(run, 5), tmp_path)
    assert summary["held_off"] < 0.3 * summary["clicks"]
    _, summary = sifted(with_dead_time(run, [5, 5, 1000, 5]), tmp_path)
    assert summary["dead_time_ns"] > 1000


def test_a_dead_time_that_grows_late_in_a_run_is_followed(tmp_path, monkeypatch):
    monkeypatch.setattr(dead_time, "_ALL_CLICKS", 2**14)
    monkeypatch.setattr(dead_time, "_MEMORY", 2**13)
    run = bench(400_000, gain=0.1, dead_time_ns=0)[0]
    slow = with_dead_time(replace(run, tags=run.tags[100_000:]), 8).tags
    run = with_clicks(replace(run, tags=run.tags[:100_000]), slow.times, slow.channels)
    batches, summary = sifted(run, tmp_path)
    assert 8 <= summary["dead_time_ns"] < 14
    assert (batches[0].warnings, batches[-1].warnings) == ((), (TOO_SHORT,))


def test_a_measured_hold_off_does_not_depend_on_chunks_or_on_what_follows(tmp_path):
    run = with_dead_time(bench()[0], 10, recovery_ns=10)
    whole = records(run.sift(tmp_path))[0]
    start = records(replace(run, tags=run.tags[:15_011]).sift(tmp_path, most=1001))[0]
    assert np.array_equal(whole[: len(start)], start)


def test_a_raw_key_of_clicks_that_are_now_dropped_is_not_continued(tmp_path):
    run = bench(dead_time_ns=0)[0]
    pulses, codes = records(run.sift(tmp_path))
    old = pulses[in_key_basis(codes, run.config.link)][:6000]
    with RawKeyWriter(tmp_path / "key") as key:
        key.write(old, run.pattern[old] & BIT)
    before, batches = (tmp_path / "key").read_bytes(), []
    for changed in run.with_settings(dead_time_ns=5), with_clicks(run, [1000 * old[-1]], [3]):
        with (
            RawKeyWriter(tmp_path / "key") as key,
            pytest.raises(InputError, match="older release"),
        ):
            batches.extend(changed.sifter(tmp_path, alice_key=key))
    assert (tmp_path / "key").read_bytes() == before
    assert records(batches)[0][-1] < old[-1]


def faded(run, channel, left, first, last=2**62):
    places = np.arange(len(run.tags))
    missed = (run.tags.channels == channel) & (places >= first) & (places < last)
    missed &= np.random.default_rng(1).random(len(places)) > left
    return replace(run, tags=run.tags[~missed])


def blocks_of(run, batches):
    engine = Engine(run.config.replace(block={"key_detections": 30_000}))
    return [block for batch in batches for block in engine.feed(batch)]


@pytest.mark.parametrize(("channel", "basis"), [(1, "X"), (2, "X"), (3, "Z"), (4, "Z")])
@pytest.mark.parametrize(("left", "gross"), [(0.8, False), (0.55, True), (0.23, True)])
def test_a_detector_that_fades_marks_the_blocks_concerned(tmp_path, channel, basis, left, gross):
    run = faded(bench(400_000, gain=0.2, dead_time_ns=0)[0], channel, left, 200_000)
    first, *_, last = blocks_of(run, run.sift(tmp_path))
    assert (first["warnings"], first.get("misfit")) == ([], None)
    assert any(f"basis {basis} are not equally" in text for text in last["warnings"])
    assert all(f"basis {basis}" in text for text in last["warnings"])
    assert any(text.startswith(MISFIT) for text in last["warnings"]) == gross
    assert not gross or (last["length_bits"], "60:40" in last["misfit"]) == (0, True)


def test_a_short_fade_is_seen_and_then_forgotten_and_tells_no_bit(tmp_path):
    run = bench(600_000, gain=0.2, dead_time_ns=0)[0]
    texts = [
        [batch.warnings for batch in faded(run, channel, 0.23, 100_000, 103_000).sift(tmp_path)]
        for channel in (1, 2)
    ]
    assert sum(text.startswith(MISFIT) for each in texts[0] for text in each) == 1
    assert texts[0][0] == texts[0][-1] == ()
    assert set(texts[0]) == set(texts[1])


def test_an_alarm_stays_on_until_its_evidence_is_cancelled():
    alarms = Alarms((1,))
    steps = [-99, 39], [1], [999], [-39], [-1], [39], [-39, 40, -40], [1]
    states = [bool(alarms.add(np.array(each, float)[:, None])[0]) for each in steps]
    assert states == [False, True, True, True, True, False, True, False]


@pytest.mark.parametrize(("period_ps", "gate_ps"), [(1000, 500), (100_000, 1000)])
@pytest.mark.parametrize("phase", [0.5, 0.42, -0.3])
def test_probes_between_the_gates_get_a_warning(tmp_path, period_ps, gate_ps, phase):
    run = bench(period_ps=period_ps, gate_ps=gate_ps, dead_time_ns=10)[0]
    run = with_probes(with_background(run, 0.02), 0.05, round(phase * period_ps), period_ps)
    assert with_dead_time(run, 10).sift(tmp_path)[-1].warnings == (UNGATED,)


def test_probes_that_stop_mark_only_their_batches(tmp_path):
    run = bench(120_000, dead_time_ns=0)[0]
    early = run.pulses[4000:8000:5] * 1000 + 500
    batches = with_clicks(run, early, np.resize([1, 2, 3, 4], len(early))).sift(tmp_path)
    assert any(UNGATED in batch.warnings for batch in batches)
    assert not batches[-1].warnings


def test_probes_just_before_the_pulses_that_click_get_a_warning(tmp_path):
    run = bench(gain=0.005, dead_time_ns=10)[0]
    aimed = run.tags[::10]
    run = with_clicks(run, aimed.times - 5000, aimed.channels % 4 + 1)
    assert run.sift(tmp_path)[-1].warnings == (DROPPED,)


def test_afterpulses_between_a_slow_lasers_gates_are_no_probes(tmp_path):
    run = bench(gain=0.02, period_ps=100_000, gate_ps=1000, dead_time_ns=20)[0]
    assert sifted(with_dead_time(run, 20, afterpulses=0.1), tmp_path)[1]["warnings"] == []


def test_light_that_comes_in_bursts_is_no_probe(tmp_path):
    run = bench(200_000, dead_time_ns=5)[0]
    run = replace(run, tags=run.tags[run.tags.times // 200_000 % 5 == 0])
    assert sifted(with_dead_time(run, 5), tmp_path)[1]["warnings"] == []


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(rounds(12)))
def test_an_honest_receiver_raises_no_alarm_and_is_measured_closely(tmp_path, seed):
    random = np.random.default_rng(seed)
    period_ps, gain = random.choice([1000, 20_000, 1_000_000]), random.choice([0.003, 0.02, 0.1])
    dead_ns = min(random.choice([10, 45, 1000]), 0.7 * period_ps / gain / 1000)
    run, _ = bench(
        40_000,
        gain=gain,
        odds=random.choice([0.5, 0.7, 0.9, 0.98]),
        period_ps=period_ps,
        seed=seed,
        gate_ps=random.choice([150, 500, period_ps / 2]),
        dead_time_ns=dead_ns if seed % 2 else None,
    )
    weak_arm = 1 - run.config.link.key_basis_probability[1]
    run = with_background(run, weak_arm * random.choice([0, 0.05, 0.6]))
    run = with_dead_time(run, dead_ns, afterpulses=random.choice([0, 0.05]), seed=seed)
    _, summary = sifted(run, tmp_path)
    assert summary["warnings"] == []
    assert (
        dead_ns
        <= summary["dead_time_ns"]
        < 2.5 * dead_ns + 1.3e-3 * period_ps + 0.3e-3 * period_ps / gain
    )
