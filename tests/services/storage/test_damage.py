"""A flipped bit in a ledger changes nothing that is read from it, or is named as damage."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from qkdpost import InputError, StorageError
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger.seeds import SeedRegister
from qkdpost_services.storage.ledger.writer import Ledger
from support import CONFIG_TEXT, json_lines, rounds
from support.in_process import run
from support.ledgers import (
    CONFIG,
    OTHER_SEED,
    SEED,
    copy_of_version_1,
    flip,
    key_of,
    parts,
    rewrite,
)
from support.service import RunningService


def all_it_holds(path, digests):
    with SeedRegister(path) as reader:
        held = [list(reader.blocks()), reader.totals(), list(map(reader.is_hashed, (1, 2, 3, 4)))]
    with Ledger(path, durable=False) as ledger:
        progress = ledger.load()
        held += [progress.records, progress.open_block.to_map(), progress.positions.get("s")]
        return [*held, ledger.atlas.origin("s"), *map(ledger.atlas.place, digests)]


def query(path, text):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(text).fetchall()


@pytest.mark.soak
def test_any_flipped_bit_is_harmless_or_noticed(four_blocks, tmp_path):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    with Ledger(four_blocks) as ledger:
        ledger.discard(3, "verification failed")
    digests = [digest for (digest,) in query(four_blocks, "SELECT digest FROM landmarks")][1::20]
    right, content = all_it_holds(four_blocks, digests), four_blocks.read_bytes()
    assert None not in right
    rng, noticed = random.Random(1), 0
    in_use = [at for at, byte in enumerate(content) if byte]
    page_heads = [at for at in range(len(content)) if at % 4096 < 24]
    offsets = rng.choices(in_use, k=rounds(150)) + rng.choices(page_heads, k=rounds(100))
    for number, offset in enumerate(offsets):
        (path := tmp_path / f"{number}.ledger").write_bytes(content)
        flip(path, offset, rng.randrange(8))
        try:
            assert all_it_holds(path, digests) == right, offset
        except (InputError, StorageError) as error:
            assert str(path) in str(error)  # noqa: PT017
            noticed += 1
        path.unlink()
    assert noticed > len(offsets) / 4


@pytest.mark.parametrize("version", [1, 2])
def test_a_changed_length_is_named_and_the_other_blocks_still_serve(version, four_blocks, tmp_path):
    path = four_blocks if version == 2 else copy_of_version_1(tmp_path)
    with LedgerReader(path) as ledger:
        first, *others = ledger.blocks()
    field = f'"length_bits":{first["length_bits"]}'.encode()
    flip(path, path.read_bytes().index(field) + len('"length_bits":'), bit=2)

    for _ in "as it is", "upgraded":
        with pytest.raises(InputError, match="damaged: block 1 is changed"):
            amplify(key_of(1), SEED, ledger=path, block=1)
        listed = run("blocks", "--ledger", path, "--json", code=2)
        assert json_lines(listed.stdout) == others
        assert "block 1 is changed" in listed.stderr
        Ledger(path).close()
    page = tmp_path / "report.html"
    assert "block 1" in run("report", "--ledger", path, "--out", page, code=2).stderr
    assert "The ledger is damaged" in page.read_text()


@pytest.mark.parametrize(("extra", "refused"), [(2, False), (400, True), (100_000, True)])
def test_a_stored_length_that_the_counts_do_not_give_is_not_hashed(extra, refused, tmp_path):
    def lengthen(result):
        result["length_bits"] += extra

    rewrite(path := copy_of_version_1(tmp_path), 1, lengthen)
    if refused:
        with pytest.raises(InputError, match=r"stored with [\d,]+ bits, but its counts give"):
            amplify(key_of(1), SEED, ledger=path, block=1)
    else:
        assert amplify(key_of(1), SEED, ledger=path, block=1)


@pytest.mark.parametrize(
    "loss",
    [
        "DELETE FROM streams WHERE id = 's'",
        "UPDATE streams SET id = 'r' WHERE id = 's'",
        "UPDATE streams SET position = replace(position, '17', '16')",
        "DELETE FROM state WHERE key = 'progress'",
    ],
)
def test_a_lost_position_does_not_let_pulses_count_again(loss, four_blocks):
    query(four_blocks, loss)
    with pytest.raises(InputError, match="is damaged"), Bookkeeper(CONFIG, four_blocks) as book:
        book.accept(parts()[0])


def test_a_lost_seed_does_not_let_a_block_be_hashed_again(four_blocks):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    query(four_blocks, "DELETE FROM seeds")
    with pytest.raises(InputError, match="damaged: block 1"):
        amplify(key_of(1), OTHER_SEED, ledger=four_blocks, block=1)


@pytest.mark.soak
def test_a_flipped_bit_in_the_wal_never_revives_a_discarded_block(four_blocks, tmp_path):
    with Ledger(four_blocks) as ledger, closing(sqlite3.connect(four_blocks)) as other:
        other.execute("BEGIN").execute("SELECT 1 FROM blocks")  # keeps the discards in the -wal
        ledger.discard(2, "first")
        ledger.discard(1, "verification failed")
        right, wal = list(ledger.blocks()), (tmp_path / "link.ledger-wal").read_bytes()
        (tmp_path / "killed").mkdir()
        path = shutil.copy(four_blocks, tmp_path / "killed" / "link.ledger")
    main, rng, frame = path.read_bytes(), random.Random(2), 24 + 4096
    heads = [at for at in range(len(wal)) if at < 32 or (at - 32) % frame < 24]
    offsets = [*range(32), *rng.choices(heads, k=rounds(50))]
    for offset in offsets + rng.choices(range(len(wal)), k=rounds(50)):
        path.write_bytes(main)
        path.with_name("link.ledger-shm").unlink(missing_ok=True)
        (damaged := path.with_name("link.ledger-wal")).write_bytes(wal)
        flip(damaged, offset, rng.randrange(8))
        if offset >= len(wal) - frame:  # the last stop, which holds no change
            with LedgerReader(path) as reader:
                assert list(reader.blocks()) == right
            continue
        evidence = damaged.read_bytes()
        with pytest.raises(InputError, match=r"link\.ledger-wal: is damaged"):
            rng.choice([LedgerReader, Ledger, SeedRegister])(path)
        assert (path.read_bytes(), damaged.read_bytes()) == (main, evidence)


def test_a_service_goes_on_beside_a_damaged_block(four_blocks, tmp_path):
    query(four_blocks, "UPDATE blocks SET length_bits = length_bits + 1 WHERE id = 2")
    (config := tmp_path / "link.toml").write_text(CONFIG_TEXT)
    with RunningService(config, ledger=four_blocks) as service, service.control() as control:
        listed = control.blocks()
        assert next(listed)["block"] == 1
        with pytest.raises(InputError, match="damaged: block 2"):
            next(listed)
        assert control.close_block()["block"] == 5
        assert [result["block"] for result in control.blocks(after=2)] == [3, 4, 5]


def test_a_damaged_last_block_does_not_stop_a_recording_service(four_blocks, tmp_path):
    with Bookkeeper(CONFIG, four_blocks, tmp_path / "log") as book:
        book.close_block()
        book.commit()
    query(four_blocks, "UPDATE blocks SET length_bits = length_bits + 1 WHERE id = 5")
    with Bookkeeper(CONFIG, four_blocks, tmp_path / "log") as book:
        assert book.engine.progress.blocks == 5


def test_reading_after_close_is_not_called_damage(four_blocks):
    with LedgerReader(four_blocks) as ledger:
        late = ledger.blocks()
    with pytest.raises(InputError, match=r"ledger: Cannot operate on a closed"):
        next(late)
