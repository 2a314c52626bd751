"""Locks between two sites, and that no pulse makes key twice."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.protocol import messages as m
from qkdpost.protocol.caller import Refused
from qkdpost.protocol.packing import announced
from qkdpost.protocol.sources import TagSource
from qkdpost.sifting import Pattern
from qkdpost.timetags.arrays import ArrayReader
from support.sites import CONFIG, Light, Sites, detect, light, paired, statuses
from support.tags import records, simulate

SEEN = light(3.2)
FIRST = SEEN[:100_000]


def test_a_stream_goes_on_where_it_stopped():
    sites = Sites(SEEN.pattern)
    sites.run(FIRST)
    assert statuses(sites.run(SEEN)) == statuses(sites.run(SEEN)) == ["final"] * 3
    assert sites.bob.books.engine.progress.records == len(SEEN.pulses)


@pytest.mark.parametrize("other_bits", [False, True])
def test_answered_pulses_are_refused_to_another_stream_and_later_ones_are_not(other_bits):
    sites = Sites(SEEN.pattern)
    sites.run(FIRST)
    sites = Sites(SEEN.pattern ^ np.uint8(32 * other_bits), sites.memories)
    with pytest.raises(Refused, match=f"has answered for its pulses up to {FIRST.pulses[-1]:,}"):
        sites.run(SEEN[99_999:])
    assert not sites.sent("alice", m.Reply)[-1].codes
    later = replace(SEEN, bits=SEEN.bits ^ other_bits)[100_000:]
    assert sites.run(later)[-1]["status"] == "final"


def test_a_pattern_is_remembered_after_others():
    sites, other = Sites(SEEN.pattern), light(1.1, seed=2)
    sites.run(FIRST)
    assert Sites(other.pattern, sites.memories).run(other)[-1]["status"] == "final"
    with pytest.raises(Refused, match="No pulse may be used twice"):
        Sites(SEEN.pattern, sites.memories).run(FIRST, stream="again")


def test_a_run_whose_two_files_lost_their_starts_is_known_again():
    sites = Sites(SEEN.pattern)
    sites.run(SEEN)
    rest, cut = SEEN[120_000:], SEEN.pulses[120_000]
    again = Sites(SEEN.pattern[cut:], sites.memories)
    with pytest.raises(Refused, match="were counted before"):
        again.run(replace(rest, pulses=rest.pulses - cut))
    assert len(again.memories["bob"].keys) == 3


def test_where_the_pattern_ends_the_closed_blocks_count_and_the_open_one_does_not():
    sites = Sites(SEEN.pattern[: SEEN.pulses[85_000]])
    with pytest.raises(Refused, match=r"ends after.*do not use the stock"):
        sites.run(SEEN)
    sites.bob.finish(flush=True)
    assert statuses(sites.results()) == ["final", "discarded"]


@pytest.mark.parametrize("stated", [True, False])
def test_a_pattern_that_repeats_gives_no_key(stated, tmp_path):
    seen = looped(300_000, 4)
    seen.pattern[: 300_000 if stated else None].tofile(tmp_path / "pattern")
    with Pattern(tmp_path / "pattern", CONFIG.link, repeats=stated) as pattern:
        sites = Sites(pattern)
        [result] = sites.run(seen)
    assert "pattern repeats" in result["reason"]
    assert sites.sent("bob", m.Turn) == []


def looped(cycle, rounds):
    return detect(np.tile(SEEN.pattern[:cycle], rounds), np.random.default_rng(3))


@pytest.mark.parametrize("cycle", [50_001, 700_003, 1_200_000])
def test_a_pattern_that_is_no_file_gives_no_key_from_where_it_repeats_also_after_a_restart(cycle):
    seen = looped(cycle, 3_000_000 // cycle + 1)
    sites = Sites(seen.pattern)
    sites.run(seen[: seen.pulses.searchsorted(cycle + 300)])
    sites.start_alice()
    sites.run(seen[:-40_000])
    sites.start_alice()
    results = sites.run(seen, flush=True)
    assert len(results) > 2
    assert [r["length_bits"] > 0 for r in results] == [
        r["segments"][-1][1] < cycle for r in results
    ]


@pytest.mark.parametrize("cycle", [50_000, 200_000])
def test_a_generator_that_begins_to_loop_in_mid_run_gives_no_more_key(cycle):
    loop = np.tile(light(1.1, seed=2).pattern[:cycle], 2_000_000 // cycle)
    seen = detect(np.append(SEEN.pattern[:1_200_000], loop), np.random.default_rng(3))
    assert statuses(Sites(seen.pattern).run(seen)) == ["final", "discarded", "discarded"]


@pytest.mark.parametrize("dark_counts", [0, 100])
def test_an_idle_preamble_is_no_repeat_and_costs_at_most_its_own_block(dark_counts):
    idle, random = 3_000_000, np.random.default_rng(3)
    dark = (
        np.sort(random.choice(idle, dark_counts, replace=False)),
        *random.integers(0, 2, (2, dark_counts)),
    )
    columns = map(np.append, dark, (SEEN.pulses + idle, SEEN.bases, SEEN.bits))
    seen = Light(np.append(np.full(idle, 2, np.uint8), SEEN.pattern), *columns)
    first, *rest = Sites(seen.pattern).run(seen)
    assert ("stand still" in first.get("reason", ""), statuses(rest)) == (
        dark_counts > 0,
        ["final"] * 2,
    )


def test_patterns_with_one_header_are_told_apart():
    memories = paired()
    for seed in 1, 2:
        pattern = np.append(SEEN.pattern[-4096:], light(1.1, seed).pattern)
        seen = detect(pattern, np.random.default_rng(seed))
        assert Sites(pattern, memories).run(seen)[-1]["status"] == "final"


def test_an_object_that_forgets_old_pulses_serves_after_a_restart():
    def recent(pulses):
        if pulses[0] < forgotten:
            raise KeyError(pulses[0])
        return SEEN.pattern.take(pulses, mode="wrap")

    forgotten, sites = 0, Sites(recent)
    sites.run(SEEN[:180_000])
    forgotten = SEEN.pulses[175_000]
    sites.start_alice()
    assert statuses(sites.run(SEEN)) == ["final"] * 3


def test_a_pattern_that_was_said_to_repeat_gives_no_key_later_either(tmp_path):
    SEEN.save(tmp_path)
    with Pattern(tmp_path / "pattern", CONFIG.link, repeats=True) as pattern:
        (sites := Sites(pattern)).run(SEEN[:30_000])
    assert not Sites(light(1.1, seed=2).pattern, sites.memories).alice.ended
    results = Sites(SEEN.pattern, sites.memories).run(SEEN[30_000:])
    assert {result["length_bits"] for result in results} == {0}


def test_bobs_own_flag_for_repeating_gives_no_key():
    run = simulate(90_000)
    sites = tag_sites(run)
    assert (
        "Bob runs with --repeating" in sites.run(source(sites, run.tags, repeats=True))[0]["reason"]
    )


def test_the_start_of_a_used_pattern_is_no_new_one():
    (sites := Sites(SEEN.pattern)).run(FIRST)
    with pytest.raises(Refused, match="No pulse may be used twice"):
        Sites(SEEN.pattern[: SEEN.pulses[9000]], sites.memories).run(SEEN[1:8000:2])


@pytest.mark.parametrize("announcements", [0, 1])
def test_what_a_stop_left_unanswered_does_not_use_up_the_next_runs_pattern(announcements):
    def relay(message, deliver):
        if len(sites.sent("bob", m.Announce)) > announcements:
            raise SystemExit
        return deliver(message)

    sites, new = Sites(SEEN.pattern, relay=relay), light(1.1, seed=2)
    with pytest.raises(SystemExit):
        sites.run(SEEN)
    *old, last = Sites(new.pattern, sites.memories).run(new)
    assert (statuses(old), last["segments"][0][0]) == (["discarded"] * announcements, new.pulses[0])
    assert last["length_bits"]


def test_a_stream_is_not_answered_from_another_pattern_than_its_own():
    (sites := Sites(SEEN.pattern)).run(FIRST)
    other = light(2.2, seed=2)
    with pytest.raises(Refused, match="is not the pattern with which Bob's stream"):
        Sites(other.pattern, sites.memories).run(SEEN)
    assert Sites(other.pattern, sites.memories).run(other)[-1]["status"] == "final"


def test_a_pattern_with_other_odds_than_the_configs_is_refused():
    config = CONFIG.replace(link=CONFIG.link.replace(probabilities=[0.35, 0.4, 0.25]))
    with pytest.raises(Refused, match=r"have intensity 0, but link.probabilities says 35.00%"):
        Sites(SEEN.pattern, config=config).run(FIRST)


def test_bases_that_bob_cannot_have_used_give_no_key():
    mirrored = replace(FIRST, bits=FIRST.pattern[FIRST.pulses] >> 5)
    [result] = Sites(SEEN.pattern).run(mirrored)
    assert "even where he names another basis" in result["reason"]


def tag_sites(run, **options):
    config = run.config.replace(block=CONFIG.block, security=CONFIG.security)
    return Sites(run.pattern, config=config, **options)


def source(sites, tags, **options):
    reader = [(tags.times, tags.channels)]
    return lambda: TagSource(ArrayReader(reader), sites.config, tell=sites.told.append, **options)


def announced_pulses(sites):
    return np.concatenate([announced(step)[0] for step in sites.sent("bob", m.Announce)])


def test_the_sites_count_the_records_that_sift_makes(tmp_path):
    run = simulate(double_clicks=0)
    sites = tag_sites(run)
    sites.run(source(sites, run.tags))
    pulses, codes = records(run.sift(tmp_path))
    assert np.array_equal(announced_pulses(sites), pulses)
    assert b"".join(reply.codes for reply in sites.sent("alice", m.Reply)) == codes.tobytes()


def test_a_locks_bits_are_under_a_pad_that_is_used_once():
    run = simulate()
    sites = tag_sites(run)
    sites.run(source(sites, run.tags))
    with pytest.raises(Refused, match="No pulse may be used twice"):
        sites.run(source(sites, run.tags, stream="a copy"))
    first, second = sites.sent("bob", m.Locate)
    padded = [np.unpackbits(np.frombuffer(each.padded, np.uint8)) for each in (first, second)]
    assert first.slots == second.slots
    assert 0.45 < np.mean(padded[0] != padded[1]) < 0.55


def test_a_kill_at_any_of_bobs_writes_never_announces_or_probes_a_click_twice():
    run = simulate(90_000)
    for moment in itertools.count(1, 3):
        sites = tag_sites(run)
        sites.memories["bob"].dies_at = moment
        sites.run(source(sites, run.tags))
        if sites.memories["bob"].moments < moment:
            break
        pulses, offsets = (
            announced_pulses(sites),
            {r.seq: r.offset for r in sites.sent("alice", m.Reply)},
        )
        assert (np.diff(pulses) > 0).all()
        assert len(pulses) > 80_000
        for probe in sites.sent("bob", m.Locate):
            probed = np.frombuffer(probe.slots, "<i8") + offsets[probe.seq]
            assert not ((probed[0] <= pulses) & (pulses <= probed[-1])).any()
    assert moment > 20


def test_after_a_slip_the_open_block_is_discarded_and_bob_locks_again():
    run = simulate(200_000)
    times = run.tags.times + 3000 * (np.arange(len(run.tags)) > 30_000)
    sites = tag_sites(run)
    results = sites.run(source(sites, run.with_tags(times).tags), flush=True)
    assert "a clock has slipped" in results[0]["reason"]
    assert (len(sites.sent("bob", m.Locate)), results[1]["error_rate"] < 0.05) == (2, True)


def test_wrong_wiring_is_named_and_the_same_tags_serve_once_it_is_mended():
    run = simulate()
    sites = tag_sites(run.with_detectors(bit=[1, 0, 0, 1]))
    with pytest.raises(InputError, match="channel 1 has the opposite bit: set bit = 0"):
        sites.run(source(sites, run.tags))
    sites.config = tag_sites(run).config
    assert sites.run(source(sites, run.tags), flush=True)[0]["records"] > 25_000


def test_a_tagger_that_restarts_is_found_after_the_pulses_that_were_answered():
    run = simulate(90_000).with_settings(search_pulses=500_000)
    sites = tag_sites(run)
    sites.run(source(sites, run.tags[:60_000]))
    later = run.with_tags(run.tags.times - run.tags.times[61_000]).tags[61_000:]
    results = sites.run(source(sites, later), flush=True)
    assert [(r["closed_by"], r["records"] > 20_000) for r in results] == [
        ("new stream", True),
        ("request", True),
    ]
