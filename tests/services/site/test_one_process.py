"""`distill`, and both sites as threads of a user's program."""

import queue
import re
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.config.writer import config_text
from qkdpost_services import LedgerReader, amplify, run_alice, run_bob
from qkdpost_services.service.journal import make_logger
from qkdpost_services.site import alice as alice_module
from qkdpost_services.site import opening
from qkdpost_simulators import LinkSimulator
from qkdpost_simulators.tags import Bench, TagSimulator, write_recording
from support import json_lines
from support.processes import Link
from support.sites import BLOCK, CONFIG, light, raw_key, statuses

QUIET = {"log": make_logger(level="error")}


def record(folder, receiver=None, detections=200_000):
    channel = CONFIG.channel.replace(distance_km=0, detector_efficiency=0.2, misalignment=0.002)
    config = CONFIG.replace(
        channel=channel,
        link=CONFIG.link.replace(pulse_rate_hz=1e7),
        security={"eps_sec": 1e-3, "method": "renyi"},
    )
    simulator = LinkSimulator(config, seed=1, key_errors=True)
    bench = TagSimulator(config, simulator, Bench(receiver=receiver))
    bases = folder / "bases" if receiver == "active" else None
    write_recording(bench.recordings(detections), folder / "bob.ptu", folder / "pattern", bases)
    (folder / "link.toml").write_text(config_text(bench.config))
    flags = "--pattern", "pattern", "--config", "link.toml", "--out", "out"
    return "distill", "bob.ptu", *flags, *(["--bob-bases", bases] if bases else [])


@pytest.mark.parametrize("receiver", ["passive", "active"])
def test_distill_writes_equal_keys_of_the_lengths_in_its_ledger(receiver, tmp_path, qkdpost_cli):
    done = qkdpost_cli(*(command := record(tmp_path, receiver)), "--json")
    blocks, keys = (
        json_lines(done.stdout),
        [tmp_path / "out" / f"{s}.key" for s in ("alice", "bob")],
    )
    assert statuses(blocks) == ["final"] * 2, blocks[0].get("reason")
    size = sum(block["length_bits"] // 8 for block in blocks)
    assert keys[0].read_bytes() == keys[1].read_bytes()
    assert {(key.stat().st_size, stat.S_IMODE(key.stat().st_mode)) for key in keys} == {
        (size, 0o600)
    }
    assert f"2 of 2 blocks gave key: {8 * size:,} secret bits" in done.stderr
    assert "only one key from each pattern" in done.stderr
    with LedgerReader(tmp_path / "out/ledger") as ledger:
        assert list(ledger.blocks()) == blocks
        forgery = sum(block["eps_auth"] for block in blocks)
        assert float(ledger.totals().eps_sec.removeprefix("0.002")) > 0 < forgery < 1e-24
    with pytest.raises(InputError, match="hashed under another seed"):
        amplify(bytes(range(250)) * 20, bytes(range(250)) * 40, ledger=ledger.path, block=1)
    assert "keys are never replaced" in qkdpost_cli(*command, code=2).stderr


def test_distill_writes_nothing_without_a_block_and_keeps_its_keys_at_a_fault(
    tmp_path, qkdpost_cli
):
    command = record(tmp_path)
    pattern, config = tmp_path / "pattern", (tmp_path / "link.toml").read_text()
    (tmp_path / "large.toml").write_text(re.sub(r"(key_detections = )", r"\g<1>10", config))
    assert "Pass --flush" in qkdpost_cli(*command, "--config", "large.toml", code=2).stderr
    assert not (tmp_path / "out").exists()
    pattern.write_bytes(pattern.read_bytes()[: int(0.6 * pattern.stat().st_size)])
    done = qkdpost_cli(*command, code=2)
    assert "1 of 2 blocks gave key" in done.stderr
    assert "the pattern ends after" in done.stderr
    assert (
        (tmp_path / "out/alice.key").read_bytes() == (tmp_path / "out/bob.key").read_bytes() != b""
    )


def both(link, pattern, **options):
    ready, stop = queue.Queue(), threading.Event()
    with ThreadPoolExecutor() as other_site:
        own = {"listen": "tcp://127.0.0.1:*", "on_ready": ready.put, "stopped": stop.is_set}
        alice = other_site.submit(run_alice, link.sites[0], CONFIG, pattern, **own, **QUIET)
        try:
            connect = ready.get(timeout=30)["listen"]
            run_bob(link.sites[1], CONFIG, connect=connect, **options, **QUIET)
            alice.result(timeout=30)
        finally:
            stop.set()


def test_a_function_and_arrays_stand_for_files(tmp_path):
    seen, told = light(), []

    def states(pulses):
        sent = seen.pattern.take(pulses, mode="wrap")
        return sent & 15, sent >> 4 & 1, sent >> 5

    with Link(tmp_path) as link:
        both(link, states, detections=map(np.column_stack, seen.chunks()), on_block=told.append)
        assert told == link.blocks()
    assert statuses(told) == ["final"] * 2
    raw = np.packbits([raw_key(seen)[shift:][: 2 * BLOCK - 8] for shift in range(8)], axis=1)
    for site in link.sites:
        left = (site / "site.db").read_bytes()
        assert not any(
            row[at : at + 8].tobytes() in left for row in raw for at in range(0, 9900, 100)
        )


def test_a_fault_in_bobs_input_comes_after_the_blocks_before_it(tmp_path):
    seen = light()
    with Link(tmp_path) as link:
        with pytest.raises(InputError, match=r"row 120000: pulse = .* must be above"):
            both(link, seen.pattern, detections=[*seen.chunks()[:4], seen.chunks()[0]])
        assert statuses(link.blocks()) == ["final"]


def test_after_the_end_a_site_that_starts_alone_waits_only_so_long(tmp_path, monkeypatch):
    seen, rounds = light(), iter(range(4))
    for module in opening, alice_module:
        monkeypatch.setattr(module, "END_WAIT_SECONDS", 0.3)
    with Link(tmp_path) as link:
        both(link, seen.pattern, detections=seen.chunks())
        address = f"tcp://127.0.0.1:{link.port}"
        run_bob(link.sites[1], CONFIG, connect=address, detections=seen.chunks(), **QUIET)
        run_alice(link.sites[0], CONFIG, seen.pattern, listen=address, **QUIET)

        new, stopped = light(1.1, seed=2), lambda: next(rounds, None) is None
        run_alice(link.sites[0], CONFIG, new.pattern, listen=address, stopped=stopped, **QUIET)
        assert next(rounds, None) is None  # with a new pattern she waited until she was stopped
        both(link, new.pattern, detections=new.chunks())
        assert statuses(link.blocks()) == ["final"] * 4


def test_the_demo_gives_key_until_eve_comes_and_both_sites_hold_it(tmp_path, qkdpost_cli):
    flags = "--keys", "--eavesdropper", "--blocks", 4, "--json", "--out", "demo"
    done = qkdpost_cli("demo", *flags, timeout=120)
    blocks = json_lines(done.stdout)
    assert statuses(blocks) == ["final"] * 3 + ["discarded"]
    bits = sum(b["length_bits"] // 8 * 8 - b["authentication_bits"] for b in blocks[:3])
    assert f"hold the same {bits:,} bits" in done.stderr
    stocks = (qkdpost_cli("keys", "--site", f"demo/{s}", "--json").stdout for s in ("alice", "bob"))
    assert sum(stock["available_bits"] for stock in json_lines("".join(stocks))) == bits
