"""Two writers on one ledger, with its lock evaded: no pulse gets into two blocks."""

import os
from pathlib import Path

import pytest

from qkdpost import Engine, InputError, StorageError
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger.writer import Ledger
from support import make_config
from support.blocks import batch
from support.in_process import run
from support.ledgers import SEED, copy_of_version_1, key_of, rewrite
from support.service import PATIENCE, batch_frames

CONFIG = make_config(block={"key_detections": 5})


def segments(path):
    with LedgerReader(path) as ledger:
        return [result["segments"] for result in ledger.blocks()]


def test_a_service_whose_block_was_closed_behind_its_back_stops_and_loses_nothing(service, dealer):
    ledger = service.options["ledger"]
    with service.producer("s") as producer:
        producer.send(range(60), [0x80] * 60)
    assert "in use" in run("close", "--ledger", ledger, code=2).stderr
    Path(f"{ledger}.lock").unlink()
    run("close", "--ledger", ledger)

    dealer.send_multipart(batch_frames("s", 1, range(60, 160), [0x80] * 100))
    assert service.process.wait(PATIENCE) == 1
    assert not dealer.poll(0)
    service.stop()
    assert "another process has changed it" in "".join(service.lines)

    service.start()
    with service.producer("s") as producer:
        producer.send(range(160), [0x80] * 160)
    assert segments(ledger) == [[[0, 59]], [[60, 159]]]


def test_of_two_writers_only_the_first_to_change_it_goes_on(four_blocks):
    with Ledger(four_blocks) as one:
        Path(f"{four_blocks}.lock").unlink()
        with Ledger(four_blocks) as other:
            one.discard(1, "first")
            with pytest.raises(StorageError, match="another process"):
                other.discard(2, "second")
        one.discard(3, "third")
        assert one.totals().discarded_blocks == 2
        assert one.block(2)["status"] == "final"


def test_a_hard_link_to_a_ledger_in_use_is_not_written_to(four_blocks, tmp_path, qkdpost_cli):
    with Ledger(four_blocks) as ledger:
        ledger.discard(1, "verification failed")
        os.link(four_blocks, link := tmp_path / "link")
        assert "hard links" in qkdpost_cli("close", "--ledger", link, code=2).stderr
        with pytest.raises(InputError, match="hard links"):
            amplify(key_of(1), SEED, ledger=link, block=1)
        assert amplify(key_of(2), SEED, ledger=four_blocks, block=2)
    link.unlink()
    run("close", "--ledger", four_blocks)


@pytest.mark.parametrize("first", [0, 4])
def test_the_ledger_refuses_a_block_that_overlaps_an_earlier_one(first, tmp_path):
    with Bookkeeper(CONFIG, tmp_path / "ledger") as book:
        book.accept(batch("s", 0, range(5)))
        book.commit()
    [again] = Engine(CONFIG).feed(batch("s", 0, range(first, first + 5)))
    with Ledger(tmp_path / "ledger") as ledger, pytest.raises(StorageError, match="is refused"):
        ledger.store(ledger.load(), [again | {"block": 2}], None)
    assert segments(tmp_path / "ledger") == [[[0, 4]]]


def test_blocks_that_overlap_in_a_ledger_of_version_1_give_no_key(tmp_path):
    path = copy_of_version_1(tmp_path)
    rewrite(path, 2, lambda result: result["segments"][0].__setitem__(0, 1000))
    with pytest.raises(InputError, match="block 1 shares pulses with block 2"):
        amplify(key_of(1), SEED, ledger=path, block=1)


def test_an_open_block_that_overlaps_in_a_ledger_of_version_1_gives_no_key(tmp_path):
    path = copy_of_version_1(tmp_path)
    rewrite(path, 4, lambda result: result["segments"][-1].__setitem__(1, 2**53 + 6))
    with Ledger(path) as ledger:
        assert "shares pulses" in ledger.close_block()["misfit"]
