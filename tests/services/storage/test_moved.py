"""A ledger that is moved or replaced while it has a -wal file."""

import shutil

import pytest

from qkdpost import InputError
from qkdpost_services import LedgerReader
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger import wal
from qkdpost_services.storage.ledger.seeds import SeedRegister
from qkdpost_services.storage.ledger.writer import Ledger, Superseded
from support import make_config
from support.blocks import batch
from support.in_process import run
from support.ledgers import LEAK, copy_of_version_1

CONFIG = make_config(block={"key_detections": 5})


def count(path, numbers, killed=None):
    """A block a commit. `killed` gets the files as a SIGKILL would leave them."""
    with Bookkeeper(CONFIG, path) as book:
        for seq in numbers:
            book.accept(batch("s", seq, range(5 * seq, 5 * seq + 5)))
            book.commit()
        for ending in ("", "-wal", "-shm") if killed else ():
            shutil.copy(f"{path}{ending}", f"{killed}{ending}")


def statuses(path):
    with LedgerReader(path) as ledger:
        return [result["status"] for result in ledger.blocks()]


@pytest.mark.parametrize("put", ["a backup", "an older copy", "a newer copy", "another", "nothing"])
def test_a_wal_is_not_laid_over_another_file_of_its_name(put, tmp_path):
    path, killed = tmp_path / "ledger", tmp_path / "killed"
    count(path, range(2))
    run("backup", "--ledger", path, "--out", tmp_path / "a backup")
    shutil.copy(path, tmp_path / "an older copy")
    count(path, range(2, 3))
    count(path, range(3, 6), killed)
    count(path, range(6, 7))
    shutil.copy(path, tmp_path / "a newer copy")
    count(tmp_path / "another", range(4))
    (tmp_path / "nothing").touch()
    own, changes = killed.read_bytes(), wal.beside(killed).read_bytes()

    shutil.copy(tmp_path / put, killed)
    for opener in LedgerReader, Ledger, SeedRegister:
        with pytest.raises(InputError, match=r"does not fit .*killed-wal"):
            opener(killed)
    assert killed.read_bytes() == (tmp_path / put).read_bytes()
    assert wal.beside(killed).read_bytes() == changes
    killed.write_bytes(own)
    assert len(statuses(killed)) == 6


def test_a_version_1_backup_is_not_put_under_a_later_wal(tmp_path):
    path = copy_of_version_1(tmp_path)
    backup = shutil.copy(path, tmp_path / "backup")
    with Ledger(path) as ledger:
        ledger.discard(4, "verification failed")
    with Ledger(path) as ledger:
        ledger.finalize(3, 20_000)
        shutil.copy(wal.beside(path), wal.beside(backup))
    with pytest.raises(InputError, match="does not fit"):
        Ledger(backup)


def test_a_checkpoint_that_stopped_at_any_page_still_fits(tmp_path):
    path, killed = tmp_path / "ledger", tmp_path / "killed"
    count(path, range(2))
    count(path, range(2, 8), killed)
    before, after = killed.read_bytes(), path.read_bytes()
    for end in range(0, len(after) + 1, 4096):
        killed.write_bytes(after[:end] + before[end:])
        assert len(statuses(killed)) == 8


def test_a_new_ledger_keeps_the_wal_of_one_that_was_moved(tmp_path):
    killed = tmp_path / "killed"
    count(tmp_path / "ledger", range(3), killed)
    moved = killed.rename(tmp_path / "moved")
    with Ledger(killed) as new:
        [aside] = tmp_path.glob("killed-wal.*")
        assert str(aside) in new.orphan
        assert not new.totals().blocks
    aside.rename(tmp_path / "moved-wal")
    assert len(statuses(moved)) == 3


def test_a_service_whose_ledger_was_moved_says_where_its_changes_are(service, tmp_path):
    with service.producer("s") as producer:
        producer.send(range(300), [0x80] * 300)
    moved = service.options["ledger"].rename(tmp_path / "moved")
    service.stop()
    assert "must be NAME-wal" in "".join(service.lines)
    service.start()
    assert "-wal file set aside" in "".join(service.lines)
    next(tmp_path.glob("link.ledger-wal.*")).rename(tmp_path / "moved-wal")
    assert len(statuses(moved)) == 3


def test_a_ledger_without_its_wal_keeps_discards_and_amendments(four_blocks, tmp_path):
    with Ledger(four_blocks) as ledger:
        ledger.discard(2, "verification failed")
        assert statuses(shutil.copy(four_blocks, tmp_path / "first"))[1] == "discarded"
        amended = ledger.finalize(1, LEAK + 100, amend=True)
        with LedgerReader(shutil.copy(four_blocks, tmp_path / "second")) as copy:
            assert copy.block(1) == amended


@pytest.mark.parametrize("endings", [["-wal"], ["-shm"], ["-wal", "-shm", ".lock"]])
def test_side_files_removed_in_use_lose_nothing(endings, tmp_path):
    with Bookkeeper(CONFIG, path := tmp_path / "ledger") as book:
        book.accept(batch("s", 0, range(10)))
        book.commit()
        for ending in endings:
            wal.beside(path, ending).unlink()
        with pytest.raises(Superseded, match="was removed while in use"):
            book.commit()
    assert len(statuses(path)) == 2


def test_a_backup_copied_over_a_ledger_in_use_stops_the_counting(tmp_path):
    count(path := tmp_path / "ledger", range(1))
    backup = path.read_bytes()
    count(path, range(1, 9))
    with Bookkeeper(CONFIG, path) as book:
        book.commit()
        path.write_bytes(backup)
        with pytest.raises(Superseded, match="copy it again"):
            book.commit()
