"""Every release opens what the earlier ones wrote. Never change the files in formats_v*/.

The ledger has a final and hashed block, a discarded one, two provisional ones and an open one.
The log began in the middle of block 4, and holds every kind of entry.
"""

import shutil
from pathlib import Path

import pytest

from qkdpost import InputError, read_config, replay
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import json_lines
from support.blocks import batch

FAR = 2**53


@pytest.fixture(params=["formats_v1"])
def old(request, tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / request.param, tmp_path / "old")


def test_the_ledger_opens_whole(old):
    with LedgerReader(old / "link.ledger") as ledger:
        assert list(ledger.blocks()) == json_lines((old / "blocks.jsonl").read_text())
        totals = ledger.totals()
    assert (totals.blocks, totals.final_blocks, totals.discarded_blocks) == (4, 1, 1)
    assert float(totals.eps_sec) == 4e-10


def test_the_ledger_remembers_its_seed(old):
    key, seed = bytes(range(250)) * 100, bytes(range(1, 251)) * 200
    assert amplify(key, seed, ledger=old / "link.ledger", block=1)
    with pytest.raises(InputError, match="one seed only"):
        amplify(key, seed[::-1], ledger=old / "link.ledger", block=1)


def test_the_log_replays_whole(old):
    closed, last = replay(old / "run.qkdlog", config=read_config(old / "link.toml"), flush=True)
    stored = json_lines((old / "blocks.jsonl").read_text())[3]
    for key in "stream", "counts", "segments", "records", "closed_by":
        assert closed[key] == stored[key]
    assert "bench test" in closed["warnings"]
    assert last["segments"] == [[FAR + 5, FAR + 9]]


def test_a_service_goes_on_with_both(old):
    config = read_config(old / "link.toml")
    with Bookkeeper(config, old / "link.ledger", old / "run.qkdlog") as book:
        with pytest.raises(InputError, match="repeated or late"):
            book.accept(batch("first", 8, [FAR]))
        book.accept(batch("second", 4, [FAR + 30]))
        result = book.close_block()
        book.commit()
        assert book.ledger.finalize(3, 20_000)["status"] == "final"
    assert (result["block"], result["records"]) == (5, 3)
    assert result["segments"] == [[FAR + 5, FAR + 9], [FAR + 30, FAR + 30]]
    assert list(replay(old / "run.qkdlog", config=config))[-1] == result | {"block": 2}
