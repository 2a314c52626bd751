import hashlib
import json
import lzma
import resource
import shutil
import sqlite3
import stat
import time
import uuid
from contextlib import ExitStack, closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost_services.storage.locks import lock
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.key_ids import KeyIds, Span
from qkdpost_services.storage.site.pairing import make_pair
from qkdpost_services.storage.site.stock import OutOfStock, Stock, UnknownKey
from support import ROOT
from support.samples import site_run
from support.stocks import fill

SAES = "alice", "bob"


@pytest.fixture
def sites(tmp_path):
    return make_pair(tmp_path, authentication_bits=2**17, cap_bits=800_000)


@pytest.fixture
def stocks(sites):
    with ExitStack() as stack:
        yield [Stock(stack.enter_context(SiteDatabase(site))) for site in sites]


def test_keys_of_any_sizes_fetched_in_any_order_use_each_byte_once_and_leave_none(sites, stocks):
    halves, random = fill(sites, 20_001, 1, 30_000), np.random.default_rng(0)
    for half, (near, far), saes in zip(
        halves, (stocks, stocks[::-1]), (SAES, SAES[::-1]), strict=True
    ):
        keys = []
        while left := near.available_bits() // 8:
            size = min(left, int(random.choice([1, 32, 700, 4000, 9000])))
            keys += near.take(min(3, left // size), 8 * size, *saes)
        assert b"".join(key.secret for key in keys) == half
        for index in random.permutation(len(keys)):
            assert far.fetch([keys[index].id], *saes) == [keys[index]]
            with pytest.raises(UnknownKey):
                far.fetch([keys[index].id], *saes)
    left = b"".join(path.read_bytes() for site in sites for path in site.glob("site.db*"))
    assert not any(half[at : at + 8] in left for half in halves for at in range(0, 25_000, 500))


def test_no_trace_is_left_of_keys_that_were_fetched_from_among_others(sites, stocks):
    fill(sites, *[9000] * 20)
    keys = stocks[0].take(5000, 128, *SAES)
    keys = [keys[index] for index in np.random.default_rng(0).permutation(5000)[:3000]]
    for at in range(0, len(keys), 100):
        stocks[1].fetch([key.id for key in keys[at : at + 100]], *SAES)
    for site in sites:
        left = b"".join(path.read_bytes() for path in site.glob("site.db*"))
        assert [key for key in keys if key.secret in left] == []
        assert len(left) < 400_000


def test_a_request_that_fails_takes_nothing(sites, stocks):
    (alice, bob), _ = stocks, fill(sites, 128)
    with pytest.raises(OutOfStock, match="768 bits were asked for, and the stock has 512"):
        alice.take(3, 256, *SAES)
    one, two = alice.take(2, 256, *SAES)
    for stock, ids, saes in (
        (bob, [one.id, one.id], SAES),
        (bob, [one.id, str(uuid.uuid4())], SAES),
        (bob, [one.id], ("alice", "carol")),
        (bob, [one.id], ("carol", "bob")),
        (bob, [one.id + "-32"], SAES),
        (alice, [one.id], SAES),
    ):
        with pytest.raises(UnknownKey):
            stock.fetch(ids, *saes)
    typed = [f" {{{one.id.upper()}}}\n", two.id.replace("-", "")]
    assert [key.secret for key in bob.fetch(typed, *SAES)] == [one.secret, two.secret]
    assert one.secret.hex() not in repr(one)


@given(st.integers(0, 2**60), st.integers(1, 2**30) | st.integers(8190, 8194), st.integers(0, 127))
def test_an_id_names_its_span_and_no_bit_of_it_can_change(start, size, bit):
    ids = KeyIds(b"k" * 32, "alice", *SAES)
    name, end = ids.of(Span(start, size)), start + size + 2**40
    assert ids.span(name, end) == (start, size)
    assert (uuid.UUID(name[:36]).version, len(name) == 36) == (4, size <= 8192)
    assert ids.span(f"{uuid.UUID(int=uuid.UUID(name[:36]).int ^ 1 << bit)}{name[36:]}", end) is None
    assert ids.span(name, end + 2**45) is None


def test_an_offered_key_is_only_given_out_for_an_id_and_can_be_withdrawn(sites, stocks):
    alice, bob = stocks
    fill(sites[1:], 64, deeds=["withdraw"])
    fill(sites, 64, deeds=[])
    fill(sites[:1])
    [key] = alice.take(1, 256, *SAES)
    assert (bob.available_bits(), bob.fetch([key.id], *SAES)) == (0, [key])


def test_at_the_cap_the_oldest_goes_and_the_far_copy_outlasts_it(sites, stocks):
    (alice, bob), _ = stocks, fill(sites, 8000)
    early, late = alice.take(2, 256, *SAES)
    newest, _ = fill(sites, 220_000)
    assert bob.fetch([early.id], *SAES) == [early]
    assert alice.available_bits() == 800_000
    fill(sites, 40_000)
    with pytest.raises(UnknownKey):
        bob.fetch([late.id], *SAES)
    assert len(bob.held("alice")) == 125_000
    [key] = alice.take(1, 400_000, *SAES)
    assert key.secret in newest
    assert newest[29_990:30_000] not in (sites[0] / "site.db").read_bytes()
    assert bob.fetch([key.id], *SAES) == [key]


def test_keys_expire_here_first_and_a_week_later_there(sites, stocks, monkeypatch):
    (alice, bob), _, now = stocks, fill(sites, 1000), time.time()
    early, late = alice.take(2, 256, *SAES)
    monkeypatch.setattr(time, "time", lambda: now + 29.9 * 86400)
    assert alice.available_bits() == 3488
    monkeypatch.setattr(time, "time", lambda: now + 30.1 * 86400)
    with pytest.raises(OutOfStock):
        alice.take(1, 8, *SAES)
    assert alice.held("alice") == b""
    assert bob.fetch([early.id], *SAES) == [early]
    monkeypatch.setattr(time, "time", lambda: now + 37.1 * 86400)
    assert bob.available_bits() == 0
    assert bob.held("alice") == b""
    with pytest.raises(UnknownKey):
        bob.fetch([late.id], *SAES)


def test_the_command_hands_out_the_whole_stock_and_a_refusal_costs_nothing(
    sites, qkdpost_cli, tmp_path
):
    half, _ = fill(sites, 100_000)
    (tmp_path / "old.key").write_bytes(b"old")

    def keys(side, *flags, **options):
        return qkdpost_cli("keys", "--site", side, "--json", *flags, **options)

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    take = "--take", "4e5", "--out"
    assert "a key replaces nothing" in keys("alice", *take, "old.key", code=2).stderr
    assert "does not exist" in keys("alice", *take, "no/a.key", code=2).stderr
    assert "was not written" in keys("alice", *take, "a.key", code=1, preexec_fn=little_room).stderr
    assert "its id to standard output" in keys("alice", *take, "-", code=2).stderr
    with (tmp_path / "busy.key").open("wb") as busy:
        lock(busy.fileno(), "busy.key")
        assert "in use by another" in keys("alice", *take, "busy.key", code=2).stderr
    assert "multiple of 8" in keys("alice", "--take", 12, "--out", "a.key", code=2).stderr
    assert "the stock has 400,000" in keys("alice", "--take", "1e15", "--out", "a", code=2).stderr
    stock = json.loads(keys("alice").stdout)
    assert (stock["available_bits"], stock["authentication_bits"]) == (400_000, 2**17)

    key_id = json.loads(keys("alice", *take, "a.key").stdout)["key_ID"]
    keys("bob", "--id", key_id, "--out", "b.key")
    assert (tmp_path / "a.key").read_bytes() == (tmp_path / "b.key").read_bytes() == half
    assert stat.S_IMODE((tmp_path / "b.key").stat().st_mode) == 0o600
    assert "no such key" in keys("bob", "--id", key_id, "--out", "c.key", code=2).stderr
    assert not (tmp_path / "c.key").exists()


def test_what_is_no_sites_folder_is_named(sites, qkdpost_cli, tmp_path):
    assert "name alice or bob" in qkdpost_cli("keys", "--site", ".", code=2).stderr
    assert "may hold keys" in qkdpost_cli("pair", "--out", ".", code=2).stderr
    with closing(sqlite3.connect(sites[0] / "site.db")) as db:
        db.execute("PRAGMA user_version = 2")
    assert "upgrade qkdpost" in qkdpost_cli("keys", "--site", "alice", code=2).stderr
    shutil.copy(sites[1] / "tls/ca.pem", sites[1] / "site.db")
    assert "It is damaged" in qkdpost_cli("keys", "--site", "bob", code=1).stderr


def test_folders_of_version_1_give_their_keys_and_go_on_from_where_they_stopped(tmp_path):
    samples, sites = ROOT / "tests/services/formats_site_v1", [tmp_path / side for side in SAES]
    for site in sites:
        site.mkdir()
        (site / "site.db").write_bytes(
            lzma.decompress((samples / f"{site.name}.db.xz").read_bytes())
        )
    assert [result["status"] for result in site_run(sites, 180_000)] == ["final"] * 2
    key_id, digest = json.loads((samples / "taken.json").read_text())
    with SiteDatabase(sites[0]) as ours, SiteDatabase(sites[1]) as theirs:
        alice, bob = Stock(ours), Stock(theirs)
        assert hashlib.sha256(bob.fetch([key_id], *SAES)[0].secret).hexdigest() == digest
        assert [alice.held(side) for side in SAES] == [bob.held(side) for side in SAES]
        assert alice.available_bits() > 4000
