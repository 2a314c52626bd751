"""A key serves one block and a block takes one key, and nobody else can read which."""

import hashlib
import os
import random
import shutil
import stat

import pytest

from qkdpost import InputError
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger.seeds import SeedRegister
from qkdpost_services.storage.ledger.writer import Ledger
from support import make_config
from support.in_process import run
from support.ledgers import BITS, LEAK, OTHER_SEED, SEED, as_plain_user, flip, key_of, parts
from support.service import PATIENCE


def test_a_key_serves_one_block_and_a_block_takes_one_key(four_blocks, caplog):
    secret = amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    for block in 2, 3:
        with pytest.raises(InputError, match="this key was hashed for block 1"):
            amplify(key_of(1), OTHER_SEED, ledger=four_blocks, block=block)
    with pytest.raises(InputError, match="block 1 was hashed with another key"):
        amplify(key_of(2), SEED, ledger=four_blocks, block=1)

    assert amplify(key_of(1), SEED, ledger=four_blocks, block=1) == secret
    assert amplify(key_of(2), SEED, ledger=four_blocks, block=2) != secret
    assert not caplog.text


@pytest.mark.parametrize(
    ("key", "words"),
    [
        (bytes(BITS // 8), "all zeros"),
        (b"\xff" * (BITS // 8), "all ones"),
        (key_of(1)[:2000].ljust(BITS // 8, b"\0"), "mostly zeros"),
        (bytes(random.Random(1).choices([0, 1], k=BITS // 8)), "mostly zeros"),
    ],
    ids=["zeros", "ones", "a copy that was cut short", "a bit to a byte"],
)
def test_a_key_that_is_plainly_not_random_is_refused(key, words, four_blocks, tmp_path):
    with pytest.raises(InputError, match=f"the key is {words}"):
        amplify(key, SEED, ledger=four_blocks, block=1)
    (tmp_path / "key").write_bytes(key)
    (tmp_path / "seed").write_bytes(SEED)
    files = "--key", tmp_path / "key", "--seed", tmp_path / "seed", "--out", tmp_path / "secret"
    assert words in run("amplify", *files, "--length", 60_000, "--key-bits", BITS, code=2).stderr
    assert amplify(key_of(1), OTHER_SEED, ledger=four_blocks, block=1)


def test_zeros_may_stand_for_frames_that_were_paid_for(four_blocks):
    with Ledger(four_blocks) as ledger:
        ledger.finalize(4, LEAK + 16_000)
    assert amplify(bytes(2000) + key_of(4)[2000:], SEED, ledger=four_blocks, block=4)


def test_only_a_private_file_knows_a_keys_digest(four_blocks, tmp_path):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    digest = hashlib.sha256(key_of(1))
    forms = digest.digest()[:8], digest.hexdigest()[:16].encode()
    [path] = [path for path in tmp_path.iterdir() if any(f in path.read_bytes() for f in forms)]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("place", ["the header", "a row"])
def test_damaged_fingerprints_are_named_without_a_keys_digest(place, four_blocks, tmp_path):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    [path] = tmp_path.glob("*.fingerprints")
    flip(path, 0 if place == "the header" else path.read_bytes().index(b'[1, "\\"s') + 1)
    with pytest.raises(InputError, match=r"fingerprints: cannot be read\. Put") as caught:
        amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    assert hashlib.sha256(key_of(1)).hexdigest()[:8] not in str(caught.value)


def test_a_restored_backup_does_not_let_a_block_be_hashed_again(four_blocks, tmp_path):
    run("backup", "--ledger", four_blocks, "--out", tmp_path / "backup")
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    shutil.copy(tmp_path / "backup", four_blocks)
    with pytest.raises(InputError, match="one seed only"):
        amplify(key_of(1), OTHER_SEED, ledger=four_blocks, block=1)


@pytest.mark.parametrize(("bits", "refused"), [(BITS + 8000, [1, 2]), (BITS - 8000, [2, 3])])
def test_a_restored_backup_gives_no_second_key_in_blocks_of_another_size(bits, refused, tmp_path):
    Ledger(backup := tmp_path / "backup").close()

    def refusals(bits, blocks):
        path = shutil.copy(backup, tmp_path / "link.ledger")
        with Bookkeeper(make_config(block={"key_detections": bits}), path) as book:
            for part in parts():
                book.accept(part)
            book.commit()
            for block in blocks:
                book.ledger.finalize(block, LEAK + 2000)
                key = random.Random(f"{bits} {block}").randbytes(bits // 8)
                try:
                    amplify(key, SEED, ledger=path, block=block)
                except InputError as error:
                    yield str(error).partition(",")[0]

    assert not list(refusals(BITS, [2]))
    assert list(refusals(bits, [1, 2, 3])) == [
        f"block {block} shares pulses with another that was hashed as block 2" for block in refused
    ]


def test_it_says_when_another_user_has_hashed_meanwhile(four_blocks, tmp_path, caplog):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    with SeedRegister(four_blocks) as register:
        register.claim(2, "another user's", register.block(2)["length_bits"])
    amplify(key_of(3), SEED, ledger=four_blocks, block=3)
    with Ledger(four_blocks) as ledger:
        ledger.finalize(4, LEAK)
    amplify(key_of(4), SEED, ledger=four_blocks, block=4)
    [said] = caplog.messages
    assert "this key is none of theirs" in said


def test_without_the_fingerprints_it_says_what_is_not_checked(four_blocks, tmp_path, caplog):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    next(tmp_path.glob("*.fingerprints")).unlink()
    amplify(key_of(2), SEED, ledger=four_blocks, block=2)
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    first, second = caplog.messages
    assert "this key is none of theirs" in first
    assert "the same key as then" in second
    with pytest.raises(InputError, match="block 1 was hashed with another key"):
        amplify(key_of(3), SEED, ledger=four_blocks, block=1)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can be two users")
def test_another_member_of_the_group_can_amplify(four_blocks, open_folder):
    path = shutil.copy(four_blocks, open_folder / "link.ledger")
    path.chmod(0o660)
    amplify(key_of(1), SEED, ledger=path, block=1)
    code = "print(len(amplify(key_of(2), SEED, ledger='link.ledger', block=2)))"
    said, _ = as_plain_user(code, open_folder).communicate("", PATIENCE)
    assert int(said) > 5000
    with pytest.raises(InputError, match="one seed only"):
        amplify(key_of(2), OTHER_SEED, ledger=path, block=2)


def test_discarding_a_hashed_block_says_so(four_blocks):
    amplify(key_of(1), SEED, ledger=four_blocks, block=1)
    discard = "discard", "--ledger", four_blocks, "--reason", "a slip", "--block"
    assert "Block 1 was hashed" in " ".join(run(*discard, 1).output.split())
    assert "hashed" not in run(*discard, 2).output
    with LedgerReader(four_blocks) as ledger:
        assert "Block 1 was hashed" in ledger.block(1)["warnings"][0]
