"""Copies of a ledger are whole: after a stop, in a read-only folder, and by `qkdpost backup`."""

import shutil
import sqlite3
import threading
from contextlib import closing

import pytest

from qkdpost_services import LedgerReader
from qkdpost_services.storage.ledger.writer import Ledger
from support import CONFIG_TEXT, json_lines
from support.in_process import run
from support.ledgers import LEAK, as_plain_user, copy_of_version_1, flip
from support.service import PATIENCE


def blocks(path):
    with LedgerReader(path) as ledger:
        return list(ledger.blocks())


def test_a_clean_stop_beside_a_reader_leaves_everything_in_the_one_file(service, tmp_path):
    with LedgerReader(service.options["ledger"]) as reader:
        with service.producer("s") as producer:
            producer.send(range(350), [0x80] * 350)
        reading = reader.blocks()
        next(reading)
        live = service.blocks()
        assert service.stop() == 0
        assert blocks(shutil.copy(service.options["ledger"], tmp_path / "copy")) == live
    assert len(live) == 3


def test_a_stop_that_a_long_query_holds_up_says_where_the_changes_are(four_blocks, caplog):
    with closing(sqlite3.connect(four_blocks)) as other:
        with Ledger(four_blocks) as ledger:
            rows = other.execute("SELECT id FROM blocks")
            ledger.discard(1, "verification failed")
        rows.close()
    assert "stay in its -wal file" in caplog.text


def set_modes(folder, files, itself):
    for path in folder.iterdir():
        path.chmod(files)
    folder.chmod(itself)


STATUSES = """
with LedgerReader("link.ledger") as ledger:
    for _ in sys.stdin:
        print(*(result["status"] for result in ledger.blocks()))
"""


@pytest.mark.parametrize("side_files", [["-wal"], ["-wal", "-shm"]])
def test_a_ledger_with_its_wal_opens_in_a_read_only_folder(side_files, four_blocks, open_folder):
    with Ledger(four_blocks) as ledger:
        ledger.finalize(4, LEAK)
        for ending in "", *side_files:
            shutil.copy(f"{four_blocks}{ending}", open_folder)
    set_modes(open_folder, 0o444, 0o555)
    said, _ = as_plain_user(STATUSES, open_folder).communicate("\n", PATIENCE)
    assert said == "final final final final\n"


@pytest.mark.parametrize("version", [1, 2])
def test_a_reader_without_write_access_sees_a_later_discard(
    version, four_blocks, open_folder, tmp_path
):
    path = shutil.copy(four_blocks if version == 2 else copy_of_version_1(tmp_path), open_folder)
    set_modes(open_folder, 0o444, 0o555)
    with as_plain_user(STATUSES, open_folder) as reader:

        def last_status():
            print(file=reader.stdin, flush=True)
            return reader.stdout.readline().split()[-1]

        assert last_status() == "provisional"
        set_modes(open_folder, 0o644, 0o755)
        with Ledger(path) as ledger:
            ledger.discard(4, "verification failed")
            assert last_status() == "discarded"


FULL = """
import signal
from qkdpost import StorageError
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
print(len(list(LedgerReader("link.ledger").blocks())))
try:
    Ledger("link.ledger")
except StorageError as error:
    print(error)
"""


def test_a_ledger_on_a_full_disk_can_be_read(four_blocks, open_folder):
    shutil.copy(four_blocks, open_folder / "link.ledger").chmod(0o666)
    said, _ = as_plain_user(FULL, open_folder).communicate("", PATIENCE)
    assert said == "4\nlink.ledger: its -shm file cannot be written. Is the disk full?\n"


def test_a_backup_beside_a_busy_service_ends_and_is_whole(service, tmp_path):
    done, copy = threading.Event(), tmp_path / "copy"

    def keep_busy():
        with service.producer("s") as producer:
            for start in range(0, 10**9, 100):
                producer.send(range(start, start + 100), [0x80] * 100)
                producer.flush()
                if done.is_set():
                    return

    (thread := threading.Thread(target=keep_busy)).start()
    try:
        for _ in "a new file", "over the earlier backup":
            before = service.status()["blocks"]
            before = service.wait_until(lambda status, n=before: status["blocks"] > n + 5)["blocks"]
            run("backup", "--ledger", service.options["ledger"], "--out", copy)
            assert [path.name for path in tmp_path.glob("*copy*")] == ["copy"]
            assert len(copied := blocks(copy)) >= before
    finally:
        done.set()
        thread.join()
    assert copied == service.blocks()[: len(copied)]


def test_a_backup_of_version_1_stays_version_1(tmp_path):
    path = copy_of_version_1(tmp_path)
    run("backup", "--ledger", path, "--out", tmp_path / "copy")
    assert blocks(tmp_path / "copy") == json_lines(path.with_name("blocks.jsonl").read_text())
    with closing(sqlite3.connect(tmp_path / "copy")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)


@pytest.mark.parametrize("there", ["text", "another's backup", "a used backup", "a later backup"])
def test_a_backup_replaces_only_an_earlier_unused_backup_of_its_own(there, four_blocks, tmp_path):
    out, earlier = tmp_path / "out", shutil.copy(four_blocks, tmp_path / "earlier")
    if there == "text":
        out.write_text(CONFIG_TEXT)
    elif there == "another's backup":
        run("backup", "--ledger", copy_of_version_1(tmp_path), "--out", out)
    elif there == "a used backup":
        run("backup", "--ledger", four_blocks, "--out", out)
        run("discard", "--ledger", out, "--block", 1, "--reason", "only here")
        run("discard", "--ledger", earlier, "--block", 2, "--reason", "only there")
    else:
        run("discard", "--ledger", four_blocks, "--block", 1, "--reason", "later")
        run("backup", "--ledger", four_blocks, "--out", out)
    kept = out.read_bytes()
    assert "is taken" in run("backup", "--ledger", earlier, "--out", out, code=2).stderr
    assert out.read_bytes() == kept
    assert not (tmp_path / "out-wal").exists()


@pytest.mark.parametrize("text", [b'"status":"final"', b'"next_seq"', b'"open_block"'])
def test_a_damaged_ledger_never_replaces_its_good_backup(text, four_blocks, tmp_path):
    backup = "backup", "--ledger", four_blocks, "--out"
    run(*backup, tmp_path / "good")
    kept = (tmp_path / "good").read_bytes()
    flip(four_blocks, four_blocks.read_bytes().index(text) + 2)
    assert "is damaged" in run(*backup, tmp_path / "good", code=2).stderr
    assert (tmp_path / "good").read_bytes() == kept
    assert "has the same damage" in run(*backup, tmp_path / "new", code=2).stderr


def test_a_replay_into_a_new_ledger_says_what_it_forgets(tmp_path):
    old = copy_of_version_1(tmp_path).parent
    replay = "replay", old / "run.qkdlog", "--config", old / "link.toml", "--ledger", old / "typo"
    assert "no discards and no seeds" in run(*replay).stderr
    assert "no discards" not in run(*replay).stderr
