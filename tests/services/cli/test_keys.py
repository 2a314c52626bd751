"""From a provisional block to a secret key: finalize, discard and amplify."""

import json
import random
import stat
import subprocess
import sys

import pytest
import zmq

from qkdpost import Counts, InputError, key_length, read_config, toeplitz_hash
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger.writer import Ledger
from support import ROOT, make_config
from support.blocks import batches, records
from support.service import RunningService, raw_socket, reply

BITS, LEAK = 200_003, 40_000
KEY = random.Random(1).randbytes(BITS // 8) + b"\xa0"
SEED, OTHER_SEED = random.Random(2).randbytes(BITS // 4), random.Random(3).randbytes(BITS // 4)


@pytest.fixture
def ledger(tmp_path):
    """Block 1 is final, 2 provisional, 3 discarded, and 4 final with no key."""
    config, path = make_config(block={"key_detections": BITS}), tmp_path / "l.ledger"
    with Bookkeeper(config, path) as book:
        for part in batches("s", *records(config, 1_700_000), 100_000):
            book.accept(part)
        book.commit()
        book.ledger.finalize(1, LEAK)
        book.ledger.discard(3, "verification failed")
        book.ledger.finalize(4, BITS)
    (tmp_path / "key").write_bytes(KEY)
    (tmp_path / "seed").write_bytes(SEED)
    return path


def test_finalize_and_discard_are_stored_published_and_totalled(
    config_path, tmp_path, context, qkdpost_cli
):
    with RunningService(config_path, ledger=tmp_path / "l") as service:
        with service.producer("s") as producer:
            producer.send(*records(read_config(config_path), 4_200_000))
        listener = raw_socket(context, zmq.SUB)
        listener.subscribe(b"")
        listener.connect(service.options["publish"])
        reply(listener)
        listener.unsubscribe(b"")
        listener.subscribe(b"block")

        at = "--control", service.options["control"], "--json"
        finalize = "finalize", *at, "--block", 1, "--key-errors", "15000,9000,30", "--leak-bits"
        assert "Shannon" in qkdpost_cli(*finalize, 24_000, code=2).stderr
        final = json.loads(qkdpost_cli(*finalize, "2e5").stdout)
        gone = json.loads(qkdpost_cli("discard", *at, "--block", 2, "--reason", "hash").stdout)
        assert [reply(listener)[1], reply(listener)[1]] == [final, gone]

        service.kill()
        service.start()
        assert service.blocks() == [final, gone]
        with service.control() as control:
            assert control.finalize(1, 200_000) == final
            with pytest.raises(InputError, match="already final"):
                control.finalize(1, 190_000)
        status = service.status()
    assert final["length_bits"] == key_length(Counts(**final["counts"]))["length_bits"] > 0
    assert (status["final_bits"], status["provisional_bits"]) == (final["length_bits"], 0)
    assert (status["eps_sec_total"], status["discarded_blocks"]) == (2e-10, 1)


def test_an_amendment_is_stored_published_and_totalled(config_path, tmp_path, context, qkdpost_cli):
    with RunningService(config_path, ledger=tmp_path / "l") as service:
        with service.producer("s") as producer:
            producer.send(*records(read_config(config_path), 2_100_000))
        at = "finalize", "--control", service.options["control"], "--block", 1, "--leak-bits"
        assert "efficiency 1.1" in qkdpost_cli(*at, 190_000).stdout
        listener = raw_socket(context, zmq.SUB)
        listener.subscribe(b"")
        listener.connect(service.options["publish"])
        reply(listener)
        listener.unsubscribe(b"")
        listener.subscribe(b"block")

        assert "--amend" in qkdpost_cli(*at, 200_000, code=2).stderr
        shown = " ".join(qkdpost_cli(*at, 200_000, "--amend", "--errors-disclosed").stdout.split())
        assert "must not be hashed again" in shown
        assert "errors disclosed" in shown
        [amended] = service.blocks()
        assert reply(listener)[1] == amended
        assert service.status()["final_bits"] == amended["length_bits"]
    assert (amended["counts"]["leak_bits"], amended["counts"]["errors_disclosed"]) == (
        200_000,
        True,
    )


def test_the_status_shows_an_amendment_that_leaves_the_totals_as_they_are(config_path, tmp_path):
    with RunningService(config_path, ledger=tmp_path / "l") as service, service.control() as ask:
        with service.producer("s") as producer:
            producer.send(*records(read_config(config_path), 200_000))
        raw_bits = sum(ask.close_block()["counts"]["key"]["detections"])
        for leak in raw_bits - 1, raw_bits:
            assert ask.finalize(1, leak, amend=leak == raw_bits)["length_bits"] == 0
            assert ask.status()["last_block"]["counts"]["leak_bits"] == leak


def test_a_hashed_block_cannot_be_amended(ledger, qkdpost_cli):
    secret = amplify(KEY, SEED, ledger=ledger, block=1)
    finalize = "finalize", "--ledger", ledger, "--block", 1, "--amend", "--leak-bits"
    qkdpost_cli(*finalize, LEAK)
    assert "was hashed" in qkdpost_cli(*finalize, LEAK + 1, code=2).stderr
    assert amplify(KEY, SEED, ledger=ledger, block=1) == secret


def test_a_block_that_is_amended_while_it_is_hashed_gives_no_key(ledger, monkeypatch):
    def hash_slowly(*arguments, **sizes):
        with Ledger(ledger) as writer:
            writer.finalize(1, LEAK + 1000, amend=True)
        return toeplitz_hash(*arguments, **sizes)

    monkeypatch.setattr("qkdpost_services.storage.amplification.toeplitz_hash", hash_slowly)
    with pytest.raises(InputError, match="amended while it was hashed"):
        amplify(KEY, SEED, ledger=ledger, block=1)


def test_errors_disclosed_in_the_config_reach_blocks_across_a_restart(tmp_path):
    config = make_config(block={"key_detections": BITS}, security={"errors_disclosed": True})
    first, second = batches("s", *records(config, 500_000), 250_000)
    for part, terms in (first, config), (second, make_config()):
        with Bookkeeper(terms, tmp_path / "l") as book:
            book.accept(part)
            book.commit()
    with Ledger(tmp_path / "l") as ledger:
        assert ledger.finalize(1, LEAK)["counts"]["errors_disclosed"] is True


def test_a_ledger_at_rest_can_be_finalized_but_a_mistyped_one_is_not_made(ledger, qkdpost_cli):
    finalize = "finalize", "--block", 2, "--leak-bits", LEAK, "--ledger"
    assert "(guarded, final)" in qkdpost_cli(*finalize, ledger).stdout
    assert "no such ledger" in qkdpost_cli(*finalize, "typo", code=2).stderr
    assert not list(ledger.parent.glob("typo*"))


def test_amplify_writes_a_private_key_of_the_final_length_under_one_seed_only(
    ledger, qkdpost_cli, tmp_path
):
    with LedgerReader(ledger) as reader:
        length = reader.block(1)["length_bits"]
    files = "amplify", "--key", "key", "--seed", "seed", "--out"
    qkdpost_cli(*files, "nowhere/secret", "--ledger", ledger, "--block", 1, code=2)
    (tmp_path / "seed").write_bytes(OTHER_SEED)  # the failed attempt did not bind the block
    qkdpost_cli(*files, "secret", "--ledger", ledger, "--block", 1)
    qkdpost_cli(*files, "other end", "--length", length, "--key-bits", BITS)

    secret = (tmp_path / "secret").read_bytes()
    assert secret == toeplitz_hash(KEY, OTHER_SEED, key_bits=BITS, length=length)
    assert secret == (tmp_path / "other end").read_bytes()
    assert stat.S_IMODE((tmp_path / "secret").stat().st_mode) == 0o600
    assert amplify(KEY, OTHER_SEED + b"unused", ledger=ledger, block=1) == secret

    (tmp_path / "seed").write_bytes(SEED)
    refused = qkdpost_cli(*files, "secret", "--ledger", ledger, "--block", 1, code=2)
    assert "one seed only" in refused.stderr
    assert (tmp_path / "secret").read_bytes() == secret
    assert secret[:16] not in ledger.read_bytes()


@pytest.mark.parametrize(
    ("block", "key", "seed", "words"),
    [
        (2, KEY, SEED, "is provisional"),
        (3, KEY, SEED, "discarded: verification failed"),
        (4, KEY, SEED, "no key to keep"),
        (5, KEY, SEED, "holds blocks 1 to 4"),
        (1, KEY + b"\0", SEED, "002 bytes"),
        (1, KEY, SEED[: BITS // 8], "seed"),
        (1, KEY, bytes(len(SEED)), "all zeros"),
    ],
    ids=["provisional", "discarded", "empty", "unknown", "key size", "short seed", "zeros"],
)
def test_amplify_refuses_without_using_up_the_seed(block, key, seed, words, ledger, qkdpost_cli):
    with pytest.raises(InputError, match=words):
        amplify(key, seed, ledger=ledger, block=block)
    (ledger.parent / "key").write_bytes(key)
    (ledger.parent / "seed").write_bytes(seed)
    files = "--key", "key", "--seed", "seed", "--out", "secret", "--ledger", ledger
    assert words in qkdpost_cli("amplify", *files, "--block", block, code=2).stderr
    assert not list(ledger.parent.glob("*secret*"))
    assert amplify(KEY, OTHER_SEED, ledger=ledger, block=1)


def test_amplify_refuses_a_block_that_does_not_fit_its_settings(tmp_path):
    wrong = make_config(block={"key_detections": BITS}, link={"probabilities": [0.25, 0.3, 0.45]})
    with Bookkeeper(wrong, tmp_path / "l") as book:
        book.accept(batches("s", *records(make_config(), 500_000), 500_000)[0])
        book.commit()
        final = book.ledger.finalize(1, LEAK)
        assert final["length_bits"] == book.ledger.totals().final_bits == 0
        assert final["methods"]["guarded"]["length_bits"] > 0
    with pytest.raises(InputError, match="cannot be trusted"):
        amplify(KEY, SEED, ledger=tmp_path / "l", block=1)


def test_amplify_never_overwrites_its_inputs(ledger, qkdpost_cli):
    files = "--key", "key", "--seed", "seed", "--out", "key", "--ledger", ledger, "--block", 1
    assert "named twice" in qkdpost_cli("amplify", *files, code=2).stderr


def test_the_example_ends_with_two_equal_keys_of_the_published_length(tmp_path):
    example = ROOT / "docs" / "examples" / "two_ends.py"
    subprocess.run([sys.executable, example, tmp_path], check=True)
    alice, bob = ((tmp_path / f"{side}.secret").read_bytes() for side in ("alice", "bob"))
    with LedgerReader(tmp_path / "link.ledger") as ledger:
        result = ledger.block(1)
    assert alice == bob
    assert result["status"] == "final"
    assert len(alice) == -(-result["length_bits"] // 8) > 10_000
