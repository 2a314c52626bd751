"""SIGKILL, torn logs and failing disks: nothing is lost, and nothing is counted twice."""

import json
import os
import random
import resource
import sqlite3
import subprocess
import sys
import time
import warnings
from contextlib import closing, suppress
from unittest import mock

import pytest

from qkdpost import Engine, InputError, StorageError, read_config, replay
from qkdpost_services import LedgerReader
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import CONFIG_TEXT, make_config, rounds
from support.blocks import batch, batches, fed, records
from support.service import PATIENCE, RunningService, batch_frames, reply

KILLS, RECORDS_PER_ROUND = rounds(6), 60_000

# Each line on standard input lets it go on to that record. Every life cuts other batches.
PRODUCER = """
import random, sys
from qkdpost import read_config
from qkdpost_services import Producer
from qkdpost_simulators import LinkSimulator

simulator, sent = LinkSimulator(read_config(sys.argv[1]), seed=1), 0
sizes = random.Random(sys.argv[3])
with Producer(sys.argv[2], "run") as producer:
    for line in sys.stdin:
        while sent < int(line):
            drawn = simulator.draw(min(sizes.randint(1, 4000), int(line) - sent))
            producer.send(drawn.pulses, drawn.codes)
            sent += len(drawn)
        producer.flush()
"""


@pytest.mark.soak
def test_after_many_kills_the_blocks_and_the_log_are_those_of_an_undisturbed_run(tmp_path):
    config_path, log = tmp_path / "link.toml", tmp_path / "run.qkdlog"
    config_path.write_text(CONFIG_TEXT.replace("1_000_000", "7_000"))
    config, rng = read_config(config_path), random.Random(3)

    with RunningService(config_path, ledger=tmp_path / "l.ledger", record=log) as service:

        def start_producer():
            arguments = [config_path, service.options["ingest"], str(rng.random())]
            command = [sys.executable, "-c", PRODUCER, *arguments]
            return subprocess.Popen(command, stdin=subprocess.PIPE, text=True)

        producer, total, in_mid_flow = start_producer(), 0, 0
        try:
            for _ in range(KILLS):
                # Watching the log grow puts the kill anywhere: in a write, a commit or a reply.
                size = 9 * (total + rng.randrange(RECORDS_PER_ROUND))
                size = max(size, log.stat().st_size + 1)
                total += RECORDS_PER_ROUND
                print(total, file=producer.stdin, flush=True)
                deadline = time.monotonic() + PATIENCE
                while log.stat().st_size < size:
                    assert producer.poll() is None
                    assert time.monotonic() < deadline
                if rng.random() < 0.6:
                    service.kill()
                    service.start()
                else:
                    producer.kill()
                    producer.communicate()
                    producer = start_producer()
                in_mid_flow += service.status()["records"] < total
            producer.communicate(f"{total}\n", timeout=PATIENCE)
            assert producer.returncode == 0
        finally:
            producer.kill()
        live, status = service.blocks(), service.status()

    assert in_mid_flow > KILLS // 4
    assert status["records"] == total
    assert live == fed(Engine(config), *batches("run", *records(config, total), 50_000))
    assert list(replay(log, config=config)) == live


CONFIG = make_config(block={"key_detections": 5})
PARTS = [batch("s", seq, range(3 * seq, 3 * seq + 3)) for seq in range(6)]
UNDISTURBED = fed(Engine(CONFIG), *PARTS)


def count(ledger, log, parts):
    with Bookkeeper(CONFIG, ledger, log) as book:
        for part in parts:
            book.accept(part)
        book.commit()
        return list(book.ledger.blocks()), book.torn_log


def crash_before_the_ledger(ledger, log, parts):
    with Bookkeeper(CONFIG, ledger, log) as book:
        for part in parts:
            book.accept(part)
        with mock.patch.object(book.ledger, "store", side_effect=SystemExit), suppress(SystemExit):
            book.commit()


def test_a_restart_counts_what_the_log_is_ahead_by_and_cuts_its_torn_end(tmp_path):
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    count(ledger, log, PARTS[:1])
    crash_before_the_ledger(ledger, log, PARTS[1:4])
    log.write_bytes(log.read_bytes()[:-7])

    blocks, torn = count(ledger, log, PARTS[3:])
    assert "torn end" in torn
    assert blocks == UNDISTURBED == list(replay(log, config=CONFIG))


def test_without_a_ledger_the_log_alone_carries_the_count_over_a_restart(tmp_path):
    count(None, tmp_path / "log", PARTS[:3])
    with pytest.raises(InputError, match="repeated or late"):
        count(None, tmp_path / "log", PARTS[2:])
    assert count(None, tmp_path / "log", PARTS[3:])[0] == UNDISTURBED


def test_a_log_begun_in_mid_block_replays_alone_or_after_its_forerunner(tmp_path):
    ledger, first, second = (tmp_path / name for name in ("ledger", "first", "second"))
    count(ledger, first, PARTS[:3])
    count(ledger, second, PARTS[3:])
    assert list(replay(first, second, config=CONFIG)) == UNDISTURBED
    alone = [result | {"block": result["block"] + 1} for result in replay(second, config=CONFIG)]
    assert alone == UNDISTURBED[1:]


def test_a_close_while_the_service_was_stopped_reaches_the_log(tmp_path):
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    count(ledger, log, PARTS[:1])
    with Bookkeeper(CONFIG, ledger) as book:
        book.ledger.close_block()
    assert count(ledger, log, PARTS[1:])[0] == list(replay(log, config=CONFIG))


def test_a_close_after_a_crash_leaves_the_logs_last_batch_to_the_next_block(tmp_path):
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    count(ledger, log, PARTS[:1])
    crash_before_the_ledger(ledger, log, PARTS[1:2])
    with Bookkeeper(CONFIG, ledger) as book:
        book.ledger.close_block()
    blocks, _ = count(ledger, log, PARTS[2:3])
    assert [(each["segments"], each["status"]) for each in blocks] == [
        ([[0, 2]], "provisional"),
        ([[3, 7]], "provisional"),
    ]


def test_a_log_of_another_ledger_or_one_cut_short_is_refused_and_left_alone(tmp_path):
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    count(ledger, log, PARTS[:1])
    with pytest.raises(InputError, match="not recorded with"):
        count(tmp_path / "other", log, [])
    log.write_bytes(short := log.read_bytes()[:-7])
    with pytest.raises(InputError, match="cut short"):
        count(ledger, log, [])
    assert log.read_bytes() == short


def test_a_log_that_is_truncated_in_use_stops_the_commit(tmp_path):
    with Bookkeeper(CONFIG, tmp_path / "ledger", tmp_path / "log") as book:
        (tmp_path / "log").write_bytes(b"")
        book.accept(PARTS[0])
        with pytest.raises(StorageError, match="cut short while in use"):
            book.commit()


def stalled_then_recovers(service, dealer, mend):
    """With storage broken, a batch that closes a block gets no answer until `mend` is called."""
    dealer.send_multipart(batch_frames("s", 0, range(30_000), [0x80] * 150 + [0x90] * 29_850))
    assert "acknowledgements have stopped" in service.wait_for_log(STALLED)["event"]
    status = service.status()
    assert (status["records"], status["blocks"], status["open_block"]) == (0, 0, None)
    assert "cannot write" in status["storage_error"]
    with service.control() as control, pytest.raises(StorageError):
        control.close_block()
    assert not dealer.poll(0)
    assert not service.blocks()
    assert not any(json.loads(line)["event"] == "block" for line in service.lines)

    mend()
    assert reply(dealer) == (b"ack", {"stream": "s", "next": 1})
    assert [result["segments"] for result in service.blocks()] == [[[0, 99]]]
    assert service.status()["storage_error"] is None


STALLED = "cannot store: acknowledgements have stopped"


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize(("record", "limit"), [(False, 1000), (True, 200_000)])
def test_a_full_disk_stops_acknowledgements_until_there_is_room(record, limit, service, dealer):
    log = service.options["ledger"].with_suffix(".qkdlog")
    if record:
        service.stop()
        service.options["record"] = log
        service.start()
    service.status()
    pid, endless = service.process.pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, endless))
    stalled_then_recovers(
        service, dealer, lambda: resource.prlimit(pid, resource.RLIMIT_FSIZE, (endless, endless))
    )
    if record:
        assert list(replay(log, config=read_config(service.config_path))) == service.blocks()


def test_a_ledger_that_another_program_has_locked_stops_acknowledgements(service, dealer):
    with closing(sqlite3.connect(service.options["ledger"], isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        stalled_then_recovers(service, dealer, other.rollback)


def test_a_deleted_ledger_stops_acknowledgements_and_the_stop_is_not_clean(service, dealer):
    service.options["ledger"].unlink()
    dealer.send_multipart(batch_frames("s", 0, [1], [0x80]))
    assert "deleted" in service.wait_for_log(STALLED)["detail"]
    assert service.stop() == 1
    assert not dealer.poll(0)


def test_a_block_is_on_disk_by_the_time_it_is_published(service):
    with (
        service.subscriber() as subscriber,
        service.producer("s") as producer,
        LedgerReader(service.options["ledger"]) as ledger,
    ):
        results = subscriber.blocks(timeout=PATIENCE)
        for start in range(0, 2000, 100):
            producer.send(range(start, start + 100), [0x80] * 100)
            result = next(results)
            assert ledger.block(result["block"]) == result


def large_parts():
    """Each is written to the log ahead of its commit."""
    config = make_config(block={"key_detections": 200_000})
    return config, batches("s", *records(config, 600_000), 150_000)


@pytest.mark.parametrize("fault", ["none", "full disk", "cut", "crash"])
def test_batches_that_are_written_ahead_reach_the_log_once_and_whole(tmp_path, fault):
    config, parts = large_parts()
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with Bookkeeper(config, ledger, log) as book:
        empty = log.stat().st_size
        book.accept(parts[0])
        assert log.stat().st_size > 9 * len(parts[0])
        if fault == "cut":
            os.truncate(log, empty + 1000)
        if fault == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, limits[1]))
        try:
            book.accept(parts[1])
            if fault == "full disk":
                with pytest.raises(StorageError, match="cannot write to the log"):
                    book.commit()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        book.accept(parts[2])
        if fault != "crash":
            book.commit()

    undisturbed = fed(Engine(config), *parts)
    with Bookkeeper(config, ledger, log) as book:
        book.accept(parts[3])
        book.commit()
        assert list(book.ledger.blocks()) == undisturbed == list(replay(log, config=config))
    assert undisturbed


def test_a_log_that_is_moved_and_put_back_holds_each_batch_once(tmp_path):
    config, parts = large_parts()
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    with Bookkeeper(config, ledger, log) as book:
        book.accept(parts[0])
        moved = log.rename(tmp_path / "moved")
        with pytest.raises(StorageError, match="was moved"):
            book.commit()
        moved.rename(log)
        for part in parts[1:]:
            book.accept(part)
            book.commit()
        blocks = list(book.ledger.blocks())
    assert blocks == fed(Engine(config), *parts) == list(replay(log, config=config))
    assert log.stat().st_size < 10 * sum(map(len, parts))


def test_a_tolerance_that_was_raised_in_mid_log_is_not_lost_on_replay(tmp_path):
    ledger, log = tmp_path / "ledger", tmp_path / "log"
    count(ledger, log, [])
    wider = CONFIG.replace(link=CONFIG.link.replace(intensity_tolerance=0.03))
    with Bookkeeper(wider, ledger, log) as book:
        book.accept(PARTS[0])
        book.accept(PARTS[1])
        book.commit()
    for config in None, CONFIG:
        with pytest.warns(UserWarning, match=r"tolerance = \[0.03, 0.03, 0.03\]") as said:
            list(replay(log, config=config))
        assert len(said) == 1
    with warnings.catch_warnings(action="error"):
        list(replay(log, config=wider))
