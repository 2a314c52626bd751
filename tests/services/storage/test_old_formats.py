"""Every release opens what the earlier ones wrote. Never change the files in formats_v*/.

The ledger has a final and hashed block, a discarded one, two provisional ones and an open one.
The log began in the middle of block 4, and holds every kind of entry.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from qkdpost import Counts, InputError, StorageError, read_config, replay
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.service.requests import Requests
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger import fingerprints, schema
from qkdpost_services.storage.ledger.history import History
from qkdpost_services.storage.ledger.seeds import SeedRegister
from qkdpost_services.storage.ledger.writer import Ledger
from support import json_lines
from support.blocks import batch
from support.ledgers import copy_of_version_1, rewrite
from support.samples import KEY, SEED, known_records, write_version_2

FAR = 2**53


@pytest.fixture(params=["formats_v1", "formats_v2"])
def old(request, tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / request.param, tmp_path / "old")


def test_the_ledger_opens_whole(old):
    with LedgerReader(old / "link.ledger") as ledger:
        assert list(ledger.blocks()) == json_lines((old / "blocks.jsonl").read_text())
        totals = ledger.totals()
    assert (totals.blocks, totals.final_blocks, totals.discarded_blocks) == (4, 1, 1)
    assert float(totals.eps_sec) == 4e-10


def test_the_ledger_remembers_its_seed(old):
    assert amplify(KEY, SEED, ledger=old / "link.ledger", block=1)
    with pytest.raises(InputError, match="one seed only"):
        amplify(KEY, SEED[::-1], ledger=old / "link.ledger", block=1)


def test_the_fingerprints_remember_their_key(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "formats_v2", tmp_path, dirs_exist_ok=True)
    with SeedRegister(path := tmp_path / "link.ledger") as register:
        (tmp_path / "keys.fingerprints").rename(fingerprints.path_of(register))
    with pytest.raises(InputError, match="block 1 was hashed with another key"):
        amplify(KEY[::-1], SEED, ledger=path, block=1)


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


def version_of(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_reading_leaves_a_ledger_as_it_is_and_writing_upgrades_it_whole(old):
    path, before = old / "link.ledger", (old / "link.ledger").read_bytes()
    with LedgerReader(path) as ledger:
        held = list(ledger.blocks()), ledger.totals()
    assert path.read_bytes() == before
    for _ in range(2):
        with Ledger(path) as ledger:
            assert (list(ledger.blocks()), ledger.totals()) == held
        assert version_of(path) == schema.VERSION


def test_an_upgrade_that_fails_half_way_leaves_version_1(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "formats_v1/link.ledger", tmp_path)
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("CREATE TABLE landmarks (in_the_way)")
        with pytest.raises(StorageError, match="already exists"):
            Ledger(path)
        assert not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'origins'").fetchall()
    assert version_of(path) == 1


@pytest.mark.parametrize("written_now", [False, True])
def test_version_2_knows_its_detections_again(written_now, tmp_path):
    if written_now:
        write_version_2(tmp_path)
    else:
        shutil.copytree(Path(__file__).parents[1] / "formats_v2", tmp_path, dirs_exist_ok=True)
    with (
        Bookkeeper(read_config(tmp_path / "link.toml"), tmp_path / "link.ledger") as book,
        pytest.raises(InputError, match="counted before, in stream 'first'"),
    ):
        book.accept(known_records("copy"))


@pytest.mark.parametrize("settle", ["finalize", "discard"])
def test_a_misfit_that_was_stored_with_its_length_is_published_with_none(tmp_path, settle):
    rewrite(path := copy_of_version_1(tmp_path), 1, lambda result: result.update(misfit="Why."))
    with History(path) as ledger:
        shown = [ledger.block(1), next(ledger.blocks()), *ledger.recent(1, 1)]
        assert ledger.totals().final_bits > 0
    with Ledger(path) as ledger:
        if settle == "finalize":
            shown.append(ledger.finalize(1, shown[0]["counts"]["leak_bits"]))
        else:
            ledger.discard(1, "a misfit")
        assert ledger.totals().final_bits == 0
    for result in shown:
        assert (result["length_bits"], result["reason"]) == (0, "Why.")
        assert not result["key_rate_hz"]
        assert result["methods"][result["method"]]["length_bits"] > 0


def test_errors_disclosed_in_todays_config_holds_for_older_blocks(old):
    config = read_config(old / "link.toml")
    config = config.replace(security=config.security.replace(errors_disclosed=True))
    with Bookkeeper(config, old / "link.ledger") as book:
        requests = Requests(book, status=dict, commit=book.commit, publish=lambda result: None)
        first = book.ledger.block(1)
        repeat = {"op": "finalize", "block": 1, "leak_bits": first["counts"]["leak_bits"]}
        assert requests.answer(repeat)["block"] == first
        for _ in range(2):
            final = requests.answer({"op": "finalize", "block": 3, "leak_bits": 20_000})["block"]
            assert final["counts"]["errors_disclosed"] is True


@pytest.mark.parametrize("share", [0, 0.6])
def test_a_report_that_is_now_refused_is_not_hashed_until_it_is_amended(tmp_path, share):
    path, key, seed = copy_of_version_1(tmp_path), KEY, SEED
    with LedgerReader(path) as ledger:
        leak = ledger.block(1)["counts"]["leak_bits"]

    def report_too_little(result):
        counts = result["counts"]
        pairs = zip(counts["key"]["detections"], *counts["test"].values(), strict=True)
        counts["key"]["errors"] = [N * m // n if share else 0 for N, n, m in pairs]
        counts["leak_bits"] = int(share * Counts(**counts).shannon_leak)
        result["length_bits"] += leak - counts["leak_bits"]

    rewrite(path, 1, report_too_little)
    with pytest.raises(InputError, match=r"Shannon limit.*--amend"):
        amplify(key, seed, ledger=path, block=1)
    with Ledger(path) as ledger:
        ledger.finalize(1, leak, amend=True)
    assert amplify(key, seed, ledger=path, block=1)
