"""Detections that come again under another id or other pulse numbers never give a second key."""

import random
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from qkdpost import Engine, InputError, replay
from qkdpost.config.writer import config_text
from qkdpost.formats.csv_log import write_csv_log
from qkdpost.formats.qkdlog import write_log
from qkdpost_services import LedgerReader
from qkdpost_services.jobs import replaying
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import json_lines, make_config, rounds
from support.blocks import batches, fed, records
from support.in_process import run
from support.service import RunningService, batch_frames, hardware
from support.tags import simulate, swabian_bytes

CONFIG = make_config(block={"key_detections": 100_000})
PULSES, CODES = records(CONFIG, 5_400_000)
WITH_CONFIG = "--config", "link.toml"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(config_text(CONFIG))


def part(stream, start, end, *, size=65_536, shift=0):
    return batches(stream, PULSES[start:end] + np.uint64(shift), CODES[start:end], size)


def log(name, parts):
    with Path(name).open("wb") as file:
        (write_csv_log if name.endswith(".csv") else write_log)(file, parts, CONFIG.link)
    return name


def stored(ledger="ledger"):
    with LedgerReader(ledger) as reader:
        return list(reader.blocks())


def count(folder, parts, record=None):
    """One life of a service, which is killed after its last commit. Returns its refusal."""
    with Bookkeeper(CONFIG, folder / "ledger", record) as book:
        try:
            for each in parts:
                book.accept(each)
        except InputError as error:
            return str(error)
        finally:
            book.commit()
    return None


def replayed(*arguments, code=0):
    return run("replay", *arguments, *WITH_CONFIG, "--ledger", "ledger", "--json", code=code)


def test_a_log_without_its_first_rows_is_refused_and_the_cure_counts_only_its_new_tail():
    replayed(log("whole.qkdlog", part("monday", 0, 300_000)))
    refusal = replayed(log("cut.csv", part("any", 1000, 500_000)), code=2).stderr
    assert "counted before, in stream 'monday'" in refusal
    assert f"up to pulse {PULSES[299_999]}." in refusal
    replayed("cut.csv", "--stream", "monday", "--flush")
    engine = Engine(CONFIG)
    assert stored() == [*fed(engine, *part("monday", 0, 500_000)), engine.close()]


def test_replay_without_a_ledger_refuses_a_copy_too():
    logs = log("a.qkdlog", part("a", 0, 9000)), log("b.qkdlog", part("b", 500, 9000, shift=2**63))
    with pytest.raises(InputError, match=r"b\.qkdlog: entry 0: .* in stream 'a', from its pulse"):
        list(replay(*logs, config=CONFIG))


def test_a_stream_with_its_pulses_shifted_is_refused_however_little_is_left_to_count():
    replayed(log("a.qkdlog", part("a", 0, 100_000)))
    shifted = log("b.qkdlog", part("a", 0, 100_000, shift=1))
    assert "Number the pulses as before" in replayed(shifted, code=2).stderr
    replayed("a.qkdlog", "--flush")
    assert [(block["records"], "misfit" in block) for block in stored()] == [(100_000, False)]


@pytest.mark.parametrize("live", [False, True])
def test_the_same_tags_count_once_against_a_longer_pattern_or_without_their_start(live, tmp_path):
    bench = simulate()
    (tmp_path / "link.toml").write_text(config_text(bench.config))
    (tmp_path / "alice").write_bytes(bench.pattern.tobytes())
    (tmp_path / "longer").write_bytes(
        bench.pattern[::-1][:500_000].tobytes() + bench.pattern.tobytes()
    )
    (tmp_path / "bob").write_bytes(data := swabian_bytes(bench.tags))
    (tmp_path / "later").write_bytes(data[16 * 3000 :])
    tries = [("bob", "alice", 0), ("bob", "longer", 2), ("later", "alice", 2), ("bob", "alice", 0)]

    def sift(tags, pattern, *to, code=0):
        options = "--format", "swabian", "--pattern", pattern, *WITH_CONFIG, "--json"
        return run("sift", tags, *options, *to, code=code)

    if live:
        with RunningService("link.toml", ledger="ledger") as service:
            to = "--ingest", service.options["ingest"]
            outputs = [sift(tags, pattern, *to, code=code) for tags, pattern, code in tries]
            assert service.stop() == 0
    else:
        outputs = []
        for tags, pattern, code in tries:
            sift(tags, pattern, "--out", log := f"{tags}-{pattern}.qkdlog")
            outputs.append(replayed(log, code=code))
    assert ["counted before," in done.stderr for done in outputs] == [False, True, True, False]
    run("close", "--ledger", "ledger")
    [summary] = json_lines(sift("bob", "alice", "--out", "run.qkdlog").stdout)
    assert [block["records"] for block in stored()] == [summary["records"]]


def test_a_copy_that_runs_into_the_original_keeps_the_keys_of_its_own_records(tmp_path):
    count(tmp_path, part("original", 500_000, 600_000))
    refusal = count(tmp_path, part("earlier", 0, 600_000, size=100, shift=7))
    assert f"reach pulse {PULSES[500_000] + 7} or beyond have no key" in refusal
    run("close", "--ledger", "ledger")
    _, *clean, last = stored()
    assert [block["length_bits"] > 0 for block in clean] == [True, True]
    assert last["length_bits"] == 0
    assert "counted before, in stream 'original'" in last["misfit"]


def test_closed_blocks_of_a_copy_that_is_seen_late_are_discarded_and_announced(tmp_path):
    count(tmp_path, part("original", 300_000, 1_000_000))
    before = stored()
    # Nothing of the copy can be known until its last part, since every tenth record is gone.
    kept = np.flatnonzero((np.arange(1_000_000) % 10 > 0) | (np.arange(1_000_000) > 800_000))
    copy = log("copy.qkdlog", batches("copy", PULSES[kept], CODES[kept], 65_536))
    printed = json_lines(replayed(copy, code=2).stdout)
    blocks = [block for block in stored() if block["stream"] == "copy"]
    assert [block["status"] for block in blocks] == ["provisional", "discarded", "discarded"]
    assert printed[-2:] == blocks[1:]
    assert stored()[: len(before)] == before

    (other := tmp_path / "other").mkdir()  # here the blocks are not yet stored when it is seen
    count(other, part("original", 300_000, 1_000_000))
    assert count(other, batches("copy", PULSES[kept], CODES[kept], 65_536))
    assert stored(other / "ledger") == stored()


def test_a_short_overlap_at_the_end_of_a_long_run_is_seen_from_either_side(tmp_path):
    long, short = part("long", 0, 4_600_000), part("short", 4_597_000, 4_700_000)
    replayed(log("long.qkdlog", long))
    assert "in stream 'long'" in count(tmp_path, short)
    assert "in stream 'long'" in count(tmp_path, part("middle", 4_100_000, 4_500_000))

    (other := tmp_path / "other").mkdir()
    count(other, short)
    done = run("replay", "long.qkdlog", *WITH_CONFIG, "--ledger", other / "ledger", code=2)
    assert "in stream 'short'" in done.stderr
    for ending in "close_block", "accept":
        with Bookkeeper(CONFIG, None) as book:
            for each in short + long:
                book.accept(each)
            book.close_block() if ending == "close_block" else book.accept(part("next", 0, 1)[0])
            *_, clean, last = book.commit()
        assert (clean["length_bits"] > 0, last["length_bits"]) == (True, 0)


def test_beyond_its_head_a_run_still_leaves_landmarks_but_few(tmp_path):
    with Bookkeeper(CONFIG, None) as book:
        for each in part("long", 0, 5_400_000, size=50_000):
            book.accept(each)
        pulses = [place.pulse for place in book.lookout.atlas.places.values()]
    assert 400 < len(pulses) < 650
    late = PULSES.searchsorted([pulse for pulse in pulses if pulse >= PULSES[2**22]])
    assert len(late) > 1
    assert (late % 2**20 < 2**16).all()


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(rounds(8)))
def test_any_copy_in_any_batches_with_a_twentieth_of_its_records_gone_is_refused(seed, tmp_path):
    rng = random.Random(seed)
    start = rng.randrange(40_000)
    count(tmp_path, part("original", 20_000, 60_000, size=rng.choice([7, 500, 65_536])))
    kept = start + np.flatnonzero(np.random.default_rng(seed).random(40_000) > 0.05)
    shifted = PULSES[kept] + np.uint64(rng.choice([0, 1, 2**63]))
    copy = batches("copy", shifted, CODES[kept], rng.choice([7, 500, 65_536]))
    assert "in stream 'original'" in count(tmp_path, copy)


def test_other_runs_with_the_same_settings_or_the_same_pulses_are_counted(tmp_path):
    other_pulses, other_codes = records(CONFIG, 200_000, seed=2)
    assert not count(tmp_path, part("first", 0, 200_000))
    assert not count(tmp_path, batches("settings", other_pulses, CODES[:200_000], 65_536))
    assert not count(tmp_path, batches("pulses", PULSES[:200_000], other_codes, 65_536))
    assert not count(tmp_path, part("next", 200_000, 400_000))


def test_a_load_test_that_loops_is_counted_through_restarts_and_replays(tmp_path):
    width = int(PULSES[50_000])
    tiles = [replace(part("load", 0, 50_000, shift=n * width)[0], seq=n) for n in range(9)]
    for life in tiles[:2], tiles[2:3], tiles[3:]:
        assert not count(tmp_path, life, tmp_path / "run.qkdlog")
    assert stored() == fed(Engine(CONFIG), *tiles) == list(replay("run.qkdlog", config=CONFIG))
    assert replayed("run.qkdlog").stdout == ""


def test_a_restart_learns_what_the_log_is_ahead_by_and_is_never_barred_by_it(tmp_path):
    ledger, record = tmp_path / "ledger", tmp_path / "run.qkdlog"
    count(tmp_path, [], record)
    behind = ledger.read_bytes()
    count(tmp_path, part("a", 0, 9000), record)
    ledger.write_bytes(behind)
    assert "in stream 'a'" in count(tmp_path, part("b", 100, 9000), record)

    log("old.qkdlog", part("a", 0, 9000) + part("b", 0, 9000))
    with Bookkeeper(CONFIG, None, tmp_path / "old.qkdlog") as book:
        assert book.engine.progress.records == 18_000


@pytest.mark.parametrize("earlier", [False, True])
def test_logs_counted_apart_meet_a_copy_as_they_do_in_turn(earlier, tmp_path, monkeypatch):
    monkeypatch.setattr(replaying, "run_jobs", lambda function, jobs, **_: map(function, jobs))
    parts = part("a", 300_000, 400_000), part("b", 600_000, 700_000), part("c", 0, 350_000)
    first, *rest = (log(f"{n}.qkdlog", each) for n, each in enumerate(parts))
    outcomes = []
    for workers in 1, 2:
        options = *WITH_CONFIG, "--ledger", f"ledger{workers}", "--workers", workers
        if earlier:
            run("replay", first, *options)
        done = run("replay", first, *rest, *options, code=2)
        assert "in stream 'a'" in done.stderr
        again = run("replay", log("d.qkdlog", part("d", 650_000, 660_000)), *options, code=2)
        assert "in stream 'b'" in again.stderr
        outcomes.append((done.stdout, stored(f"ledger{workers}")))
    assert outcomes[0] == outcomes[1]


def test_on_subscribe_all_of_a_copy_is_left_out_and_what_follows_it_is_counted(context):
    publisher, address = hardware(context)
    with RunningService("link.toml", ledger="ledger", subscribe=address) as service:
        publisher.recv()
        copy = part("copy", 1000, 10_000, size=3000)[:1] + [
            replace(each, seq=each.seq + 1) for each in part("copy", 4000, 10_000, size=20)
        ]
        for each in part("first", 0, 9000) + copy:
            publisher.send_multipart(batch_frames(each.stream, each.seq, each.pulses, each.codes))
        status = service.wait_until(lambda s: s["batches"] + s["bad_messages"] == 1 + len(copy))
        assert "in stream 'first'" in service.wait_for_log("message refused")["detail"]
    assert status["records"] == 10_000


def test_the_status_takes_back_the_forecast_of_a_block_that_turns_out_to_be_a_copy(tmp_path):
    count(tmp_path, part("original", 190_000, 200_000))
    with RunningService("link.toml", ledger="ledger") as service:
        with service.producer("earlier") as producer:
            producer.send(PULSES[:190_001], CODES[:190_001])
        assert service.status()["open_block"]["length_bits"] > 0
        with pytest.raises(InputError, match="have no key"), service.producer("earlier") as more:
            more.send(PULSES[190_001:200_000], CODES[190_001:200_000])
        block = service.status()["open_block"]
    assert block["length_bits"] == 0
    assert "counted before, in stream 'original'" in block["misfit"]


def test_a_service_knows_a_shifted_stream_after_another_stream_and_after_a_stop():
    def send(stream, start, end, shift=0):
        with service.producer(stream) as producer:
            producer.send(PULSES[start:end] + np.uint64(shift), CODES[start:end])

    def landmarks():
        with closing(sqlite3.connect("ledger")) as db:
            return db.execute("SELECT count(*) FROM landmarks").fetchone()[0]

    with RunningService("link.toml", ledger="ledger") as service:
        send("a", 0, 20_000)
        send("b", 20_000, 2_000_000)
        with pytest.raises(InputError, match="Number the pulses as before"):
            send("a", 0, 20_000, shift=int(PULSES[3000]))
        send("b", 20_000, 4_600_000)
        before = landmarks()
        service.stop()
        assert landmarks() > before + 100
        service.start()
        with pytest.raises(InputError, match="in stream 'b'"):
            send("c", 4_597_000, 4_600_000)
        assert service.status()["records"] == 4_600_000


def test_a_publisher_that_starts_again_with_shifted_pulses_is_refused(context):
    publisher, address = hardware(context)
    with RunningService("link.toml", ledger="ledger", subscribe=address) as service:
        publisher.recv()
        parts = part("a", 0, 9000, size=9000) + part("a", 0, 9000, size=4500, shift=10**7)
        for each in parts:
            publisher.send_multipart(batch_frames(each.stream, each.seq, each.pulses, each.codes))
        assert service.wait_until(lambda status: status["bad_messages"] == 2)["records"] == 9000


def test_a_copy_is_placed_rightly_among_the_largest_pulse_numbers(tmp_path):
    count(tmp_path, part("a", 0, 9000, shift=2**63))
    assert f"up to pulse {PULSES[8999]}." in count(tmp_path, part("b", 0, 9000))
    assert not count(tmp_path, part("b", 9000, 10_000))
