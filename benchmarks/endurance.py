"""What must not grow: memory over 1e10 records, and start-up and queries over 1e6 blocks."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import zmq

from harness import Row, best_seconds
from ledgers import filled_ledger
from peers import Sender, real_service
from qkdpost.records import BATCH_RECORDS, MAX_BATCH_RECORDS
from qkdpost_services import Control

BLOCK = 10**6


def _peak_memory(work: str, records: int, size: int, *options: str) -> Row:
    """The sender never waits for acknowledgements, and the subscriber never reads."""
    with TemporaryDirectory() as folder, real_service(Path(folder), BLOCK, *options) as service:
        stalled = zmq.Context.instance().socket(zmq.SUB)
        stalled.rcvhwm, stalled.rcvbuf = 1, 1024
        stalled.subscribe(b"")
        stalled.connect(service["publish"])
        Sender(service["ingest"], size).run(-(-records // size))
        status = Path(f"/proc/{service['pid']}/status").read_text()
    kilobytes = int(status.partition("VmHWM:")[2].split()[0])
    return Row(work, kilobytes * 1024 / 1e6, "MB", most_ratio=200)


def _large_ledger() -> list[Row]:
    def start(folder):
        with real_service(folder, BLOCK) as service, Control(service["control"]) as control:
            control.status()

    def query(control, blocks):
        for _ in range(10):
            control.status()
            list(control.blocks(after=blocks - 20))
            control.finalize(blocks // 2, 200_000)

    def command(folder):
        blocks = "blocks", "--ledger=link.ledger", "--last=20", "--json"
        _run(*blocks, cwd=folder)

    with TemporaryDirectory() as one, TemporaryDirectory() as other:
        large, small = Path(one), Path(other)
        filled_ledger(large / "link.ledger", 10**6)
        filled_ledger(small / "link.ledger", 100)
        os.sync()  # or the first commit would wait for 2 GB to reach the disk
        times = {
            "start, first status and stop": best_seconds(
                lambda: start(large), lambda: start(small)
            ),
            "`blocks --last 20`": best_seconds(lambda: command(large), lambda: command(small)),
        }
        with (
            real_service(large, BLOCK) as first,
            real_service(small, BLOCK) as second,
            Control(first["control"]) as many,
            Control(second["control"]) as few,
        ):
            times["10 × status, 20 blocks and finalize"] = best_seconds(
                lambda: query(many, 10**6), lambda: query(few, 100)
            )
    return [
        Row(f"{work}, 1e6 blocks", 1e3 * took, "ms", "100 blocks", 1e3 * baseline, most_ratio=1.2)
        for work, (took, baseline) in times.items()
    ]


def _run(*arguments: str, cwd: Path | None = None) -> None:
    command = [Path(sys.executable).with_name("qkdpost"), *arguments]
    subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.DEVNULL)


def measure() -> list[Row]:
    [help_seconds] = best_seconds(lambda: _run("--help"))
    largest = "the same with `--record` and the largest batches, 2e8 records"
    return [
        _peak_memory("peak memory over 1e10 records", 10**10, BATCH_RECORDS),
        _peak_memory(largest, 2 * 10**8, MAX_BATCH_RECORDS, "--record=run.qkdlog"),
        *_large_ledger(),
        Row("`qkdpost --help`", help_seconds, "s", most_ratio=0.3),
    ]
