"""A ledger that is behind its log: no whole entry is removed, and no pulse makes a second key."""

import shutil
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError, StorageError, replay
from qkdpost.formats import qkdlog
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger.writer import Ledger
from support import CONFIG_TEXT, make_config
from support.blocks import batch, batches, records
from support.in_process import run
from support.service import RunningService

CONFIG = make_config(block={"key_detections": 5})
PARTS = [batch("s", seq, range(3 * seq, 3 * seq + 3)) for seq in range(30)]


def serve(ledger, log, parts=(), *, close=False, config=CONFIG):
    """The ledger's blocks, after a run that commits each batch."""
    with Bookkeeper(config, ledger, log) as book:
        for part in parts:
            book.accept(part)
            book.commit()
        if close:
            book.close_block()
        book.commit()
        return list(book.ledger.blocks())


def close_at_rest(path):
    with Ledger(path) as ledger:
        ledger.close_block()


def usable(blocks):
    return [
        block["segments"][0]
        for block in blocks
        if block["status"] != "discarded" and "misfit" not in block
    ]


@pytest.fixture
def files(tmp_path):
    return tmp_path / "ledger", tmp_path / "backup", tmp_path / "log"


@pytest.mark.parametrize("slip", ["a restored backup", "a run without the ledger"])
def test_a_ledger_behind_its_log_catches_up_and_gives_no_block_twice(slip, files):
    ledger, backup, log = files
    serve(ledger, log, PARTS[:1], close=True)
    shutil.copy(ledger, backup)
    published = serve(ledger if slip == "a restored backup" else None, log, PARTS[1:5])
    assert usable(published) == [[0, 2], [3, 7], [8, 12]]
    recorded = log.read_bytes()

    blocks = serve(backup, log, PARTS[5:6])
    assert log.read_bytes().startswith(recorded)
    assert usable(blocks) == [[0, 2], [13, 17]]
    assert "published before" in blocks[1]["reason"]
    replayed = [block["segments"] for block in replay(log, config=CONFIG)]
    assert replayed == [block["segments"] for block in blocks]
    assert serve(backup, log) == blocks


def test_a_replay_into_a_restored_backup_gives_no_block_twice_either(files, tmp_path):
    ledger, backup, log = files
    (config := tmp_path / "link.toml").write_text(CONFIG_TEXT.replace("1_000_000", "5"))
    serve(ledger, log, PARTS[:1], close=True)
    shutil.copy(ledger, backup)
    serve(ledger, log, PARTS[1:5])
    command = "replay", log, "--config", config, "--ledger"

    assert "Warning" not in run(*command, ledger).stderr
    assert "is behind" in run(*command, backup).stderr
    assert "Warning" not in run(*command, backup).stderr
    assert usable(serve(backup, log, PARTS[5:6])) == [[0, 2], [13, 17]]

    Ledger(another := tmp_path / "another").close()
    assert "no discards and no seeds" in run(*command, another).stderr
    assert len(usable(serve(another, None))) == 4


def test_larger_blocks_after_a_restore_give_no_key_of_published_pulses(files):
    ledger, backup, log = files
    serve(ledger, log)
    shutil.copy(ledger, backup)
    serve(ledger, log, PARTS[:2])
    larger = make_config(block={"key_detections": 9})
    assert usable(serve(backup, log, PARTS[2:6], config=larger)) == [[9, 17]]


@given(st.lists(st.sampled_from(["send", "close", "close at rest"]), max_size=6), st.data())
def test_no_pulse_is_usable_in_two_different_blocks(tmp_path_factory, steps, data):
    folder = tmp_path_factory.mktemp("restore")
    ledger, backup, log = folder / "ledger", folder / "backup", folder / "log"
    backed_up_at, sent, kept = data.draw(st.integers(0, len(steps))), 0, 0
    lost = serve(ledger, log)
    for number, step in enumerate([*steps, "send"]):
        if number == backed_up_at:
            shutil.copy(ledger, backup)
            kept = len(lost)
        if step == "close at rest":
            close_at_rest(ledger)
        parts = PARTS[sent : sent + (step == "send")]
        lost, sent = serve(ledger, log, parts, close=step == "close"), sent + len(parts)
    if data.draw(st.booleans()):
        close_at_rest(backup)
    recorded = log.read_bytes()

    restored = serve(backup, log, PARTS[sent : sent + 2], close=True)
    assert log.read_bytes().startswith(recorded)
    assert sum(sum(each["counts"]["key"]["detections"]) for each in restored) == 3 * (sent + 2)
    # A block that was closed at rest in both is one block, like those that the backup holds.
    twin = [each for each in restored[kept : kept + 1] if each["closed_by"] == "request"]
    again = [span for span in usable(restored[kept:]) if span not in usable(twin)]
    spans = sorted(again + [list(span) for span in {*map(tuple, usable(lost) + usable(twin))}])
    assert all(first[1] < second[0] for first, second in pairwise(spans))


def test_a_block_is_not_handed_out_before_the_log_says_so(files, monkeypatch):
    ledger, _, log = files
    with Bookkeeper(CONFIG, ledger, log) as book:
        book.accept(batch("s", 0, range(6)))
        sync, calls = book._recorder.sync, []

        def full_after_the_ledger():
            calls.append(book.ledger.totals().blocks)
            if calls.count(1) == 1:
                raise StorageError("full")
            sync()

        monkeypatch.setattr(book._recorder, "sync", full_after_the_ledger)
        with pytest.raises(StorageError):
            book.commit()
        assert book.commit_due
        assert usable(book.commit()) == [[0, 4]]
    assert usable(serve(ledger, log)) == [[0, 4]]


def test_a_copy_that_a_run_without_the_ledger_took_is_not_counted(files, tmp_path):
    ledger, _, log = files
    config = make_config()
    made = records(config, 20_000)
    serve(ledger, tmp_path / "earlier", batches("first", *made, 5000), close=True, config=config)
    serve(ledger, log, config=config)
    serve(None, log, batches("copy", *made, 5000), config=config)
    with Bookkeeper(config, ledger, log) as book:
        assert book.engine.progress.records == 20_000
        assert "counted before" in book.catching_up[0]


def entry(part):
    return b"".join(qkdlog.encode_entry(part))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damaged",
    [
        flipped(entry(PARTS[1]), 5),
        flipped(entry(PARTS[1]), 30),
        bytes(len(entry(PARTS[1]))),
        entry(batch("s", 1, range(3, 1000)))[:50],
    ],
    ids=["head", "records", "zeros", "torn"],
)
def test_whole_entries_after_a_damaged_one_stay(damaged, files):
    ledger, _, log = files
    serve(ledger, log, PARTS[:1], close=True)
    log.write_bytes(recorded := log.read_bytes() + damaged + entry(PARTS[2]))
    with pytest.raises(InputError, match=r"damaged at byte.*give --record a new file"):
        serve(ledger, log)
    assert log.read_bytes() == recorded


def test_a_log_that_went_another_way_is_not_cut_where_the_ledger_points(files):
    ledger, _, log = files
    serve(ledger, log)
    start = log.read_bytes()
    serve(ledger, log, PARTS[:1])
    log.write_bytes(recorded := start + entry(batch("s", 0, range(100))))
    with pytest.raises(InputError, match="give --record a new file"):
        serve(ledger, log)
    assert log.read_bytes() == recorded


def test_the_service_says_that_its_ledger_was_behind(files, small_config):
    ledger, backup, log = files
    config = make_config(block={"key_detections": 100})
    serve(ledger, log, PARTS[:1], close=True, config=config)
    shutil.copy(ledger, backup)
    serve(ledger, log, [batch("s", 1, range(3, 250))], config=config)
    with RunningService(small_config, ledger=backup, record=log) as service:
        status = service.status()
    assert status["records"] == 250
    assert "247 records" in (said := "".join(service.lines))
    assert "2 are discarded" in said
