"""Two real processes, and what can happen to them and between them."""

import base64
import os
import resource
import shutil
import signal
import stat
import threading
import urllib.request

import numpy as np
import pytest
import zmq

from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.pairing import make_pair
from qkdpost_services.transport.curve import ClientKeys
from support import json_lines, rounds
from support.processes import InsideCurve, Link, Tunnel
from support.service import PATIENCE, raw_socket
from support.sites import light, statuses


@pytest.fixture
def link(tmp_path):
    with Link(tmp_path, light(3.2)) as made:
        yield made


def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return opener.open(url, timeout=PATIENCE).read().decode()


def page_with(url, text):
    """Heartbeats come each second, and a page is drawn once for each."""
    for _ in range(PATIENCE * 20):
        try:
            if text in (page := fetch(url)):
                return page
        except urllib.error.HTTPError as error:
            error.close()
        threading.Event().wait(0.05)
    raise AssertionError(page)


def test_bob_may_start_first_and_both_end_with_the_same_key_which_nothing_shows(link):
    for path in link.sites[1], *link.sites[1].rglob("*"):  # as from a memory stick
        path.chmod(0o777)
    bob = link.bob("--flush")
    bob.wait_for("calling Alice")
    alice = link.alice()
    logs = bob.end() + alice.end()
    blocks = link.blocks()
    assert statuses(blocks) == ["final"] * 4
    assert json_lines("".join(alice.printed)) == json_lines("".join(bob.printed)) == blocks
    assert "warning" not in logs

    public = (logs + "".join(bob.printed)).encode() + (link.sites[1] / "ledger").read_bytes()
    for key in (half[at : at + 12] for half in link.stock("bob") for at in range(3)):
        assert not any(form in public for form in (key, key.hex().encode(), base64.b64encode(key)))
    for path in (site / name for site in link.sites for name in ("", "site.db", "tls/sae.key")):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077


def test_a_followed_run_shows_its_state_and_stops_on_a_signal(link):
    seen, table = light(3.2), link.folder / "detections.csv"
    rows = [
        f"{p},{'XZ'[b]},{v}\n" for p, b, v in zip(seen.pulses, seen.bases, seen.bits, strict=True)
    ]
    table.write_text("".join(["pulse,basis,bit\n", *rows[:120_000]]))
    os.truncate(link.folder / "pattern", seen.pulses[30_000])
    alice = link.alice("--follow", "--http", "127.0.0.1:0")
    url = alice.wait_for("waiting for Bob")["http"]
    page_with(url, "Bob is not there")
    bob = link.bob("--follow", "--detections", table)
    assert "pattern has yet to grow" in bob.wait_for("Bob waits")["detail"]
    with (link.folder / "pattern").open("ab") as pattern:
        pattern.write(seen.pattern[seen.pulses[30_000] :].tobytes())
    assert alice.wait_for("block")["status"] == "final"
    page = page_with(url, "leak reported")
    assert all(text in page for text in ("Bob is here", "Stock", "Efficiency", "Authentication"))
    metrics = dict(line.rsplit(" ", 1) for line in fetch(f"{url}/metrics").splitlines())
    assert float(metrics["qkdpost_stock_bits"]) == 8 * len(link.stock("alice")[0]) > 0
    assert float(metrics["qkdpost_peer_present"]) == 1
    assert 1 < float(metrics["qkdpost_leak_efficiency_ratio"]) < 1.1
    assert 0.99 * 2**19 < float(metrics["qkdpost_authentication_bits"]) <= 2**19

    with table.open("a") as more:
        more.writelines(rows[120_000:])
    bob.end(signal=signal.SIGTERM)
    alice.wait_for("Bob's input has ended, and every closed block is settled")
    alice.end(signal=signal.SIGINT)
    assert statuses(link.blocks()) == ["final"] * 3


def test_both_wait_out_a_line_that_is_cut_and_then_silent(link):
    tunnel, marks = Tunnel(link), [100_000, 700_000]

    def interfere(total):
        if marks and total > marks[0]:
            del marks[0]
            tunnel.cut() if marks else tunnel.open.clear()

    tunnel.on_bytes = interfere
    bob = link.bob(port=tunnel.port)
    bob.wait_for("calling Alice")
    alice = link.alice()
    bob.wait_for("the line to Alice is cut")
    bob.wait_for("Alice is silent")
    alice.wait_for("Bob is silent")
    tunnel.open.set()
    bob.end(), alice.end()
    assert statuses(link.blocks()) == ["final"] * 3


def test_a_relay_inside_curve_spoils_the_block_whose_message_it_changes(link):
    seen, held = {"alice": 0, "bob": 0}, []

    def rule(side, frame):
        if b"Turn" not in frame[:20] and len(frame) < 1000:
            return [frame]
        seen[side] += 1
        match side, seen[side]:
            case "bob", 1:
                return [frame[:5000] + bytes([frame[5000] ^ 1]) + frame[5001:]]
            case "bob", 20:
                return [frame, frame]
            case ("bob", 25) | ("alice", 35):
                held.append(frame)
                return []
            case ("bob", 30) | ("alice", 40):
                return [frame, held.pop()]
        return [frame]

    alice, bob = link.alice(), link.bob(port=InsideCurve(link, rule).port)
    assert "one-time tag failed" in bob.end()
    alice.end()
    first, *_, last = link.blocks()
    assert (first["status"], last["status"], held) == ("discarded", "final", [])


def test_the_relay_ends_although_it_holds_a_ping_that_alice_will_never_take(tmp_path, context):
    heard = threading.Event()
    with Link(tmp_path) as link, SiteDatabase(link.sites[1]) as database:
        port = InsideCurve(link, lambda side, frame: heard.set() or [frame]).port
        keys, bob = database.settings, raw_socket(context, zmq.DEALER)
        ClientKeys(keys.public, keys.secret, keys.peer_public).apply(bob)
        bob.connect(f"tcp://127.0.0.1:{port}")
        bob.send(b"ping")
        assert heard.wait(PATIENCE)
        (closing := threading.Thread(target=link.close, daemon=True)).start()
        closing.join(PATIENCE)
        assert not closing.is_alive()


@pytest.mark.soak
def test_sigkill_at_any_moment_never_gives_different_keys_or_reuses_a_pulse(tmp_path):
    kills, random = rounds(5), np.random.default_rng(1)
    seen = light(2 * kills + 2.2)
    with Link(tmp_path, seen) as link:
        tunnel, due = Tunnel(link), threading.Event()
        starters = {"alice": link.alice, "bob": lambda: link.bob(port=tunnel.port)}
        running, total = {side: start() for side, start in starters.items()}, 0
        for _ in range(kills):
            # A block puts about 350 kB on the line.
            total += int(random.integers(1, 500_000))
            tunnel.on_bytes = lambda passed, total=total: passed > total and due.set()
            due.clear()
            assert due.wait(2 * PATIENCE)
            side = ["alice", "bob"][random.integers(2)]
            running[side].kill()
            running[side] = starters[side]()
        for process in running.values():
            process.end()
        blocks = link.blocks()
    assert len(blocks) == 2 * kills + 2
    assert all("was stopped" in block["reason"] for block in blocks if not block["length_bits"])
    ends = np.ravel([block["segments"] for block in blocks if len(block["segments"]) == 1] or [0])
    assert (np.diff(ends) > 0).all()
    last = seen.pulses.searchsorted(blocks[-1]["segments"][-1][1], side="right")
    assert sum(block["records"] for block in blocks) == last


def test_different_configs_stop_both_with_the_cause(link):
    other = (link.folder / "link.toml").read_text().replace("eps_sec = 0.001", "eps_sec = 0.002")
    (link.folder / "other.toml").write_text(other)
    for site in link.alice(), link.bob("--config", "other.toml"):
        assert "security.eps_sec is 0.001 at Alice's, but 0.002 at Bob's. Give both" in site.end(2)


def test_a_folder_of_another_pair_is_named_at_both_sites(link):
    alice, bob = link.alice(), link.bob("--site", make_pair(link.folder / "other")[1])
    assert "another `qkdpost pair`" in alice.wait_for("a caller was refused")["detail"]
    assert "another `qkdpost pair`: both folders must come from one" in bob.end(2)
    assert link.bob("--site", "alice").end(2).startswith("Error: alice: is Alice's folder")
    assert "is in use by another qkdpost process" in link.alice().end(2)


def test_a_full_disk_stops_a_site_with_the_cure_and_loses_nothing(link):
    size = (link.sites[1] / "site.db").stat().st_size + 50_000
    alice = link.alice()
    bob = link.bob(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)))
    assert "Nothing is lost: make room on its disk" in bob.end(1)
    link.bob().end(), alice.end()
    assert statuses(link.blocks()) == ["final"] * 3


def test_a_ledger_that_was_lost_is_refused_and_not_numbered_anew(link):
    alice = link.alice()
    link.bob().end(), alice.end()
    shutil.move(link.sites[0] / "ledger", link.folder)
    assert "has 0 blocks, but this site has closed 3" in link.alice().end(2)
