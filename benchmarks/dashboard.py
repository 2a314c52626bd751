"""Counting while the dashboard is flooded with requests, and its pages on a large ledger."""

import itertools
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from harness import Row, best_seconds
from ledgers import filled_ledger
from peers import real_service
from qkdpost.records import BATCH_RECORDS
from qkdpost_services import Producer
from qkdpost_services.cli.demonstration import demo_config
from qkdpost_services.dashboard import pages, report
from qkdpost_services.storage.ledger.history import History
from qkdpost_simulators import LinkSimulator

CLIENTS, STALLED_CLIENTS = 32, 200
WARM_UP_SECONDS, COUNTING_SECONDS, ROUNDS = 1, 2, 2
LARGE, SMALL = 10**6, 100
REPORTED = 10**5, 10**4


def _flood(url: str) -> None:
    """Ask without a pause for pages that no cache holds, and print a line for each answer."""
    place, spans = (urlsplit(url).hostname, urlsplit(url).port), itertools.count(100)
    stalled = [socket.create_connection(place) for _ in range(STALLED_CLIENTS)]

    def ask() -> None:
        while stalled:
            with suppress(OSError), socket.create_connection(place) as client:
                client.sendall(b"GET /?last=%d HTTP/1.1\r\nHost: localhost\r\n\r\n" % next(spans))
                if client.makefile("rb").read().startswith(b"HTTP/1.1 200"):
                    print(flush=True)

    with ThreadPoolExecutor(CLIENTS) as threads:
        for _ in range(CLIENTS):
            threads.submit(ask)


@contextmanager
def _running(*arguments: str, **options: object) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen([sys.executable, *arguments], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def _records_a_second(*, flooded: bool) -> float:
    drawn = LinkSimulator(demo_config(), seed=1).draw(BATCH_RECORDS)
    pulses, step = drawn.pulses.copy(), drawn.pulses[-1] + np.uint64(1)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        http = ["--http=127.0.0.1:0"] if flooded else []
        addresses = stack.enter_context(real_service(folder, 10**7, *http))
        if flooded:
            clients = _running(__file__, addresses["http"], stdout=subprocess.PIPE)
            if not stack.enter_context(clients).stdout.readline():
                raise RuntimeError("the flood did not start")
        producer = stack.enter_context(Producer(addresses["ingest"], "bench"))
        for seconds in WARM_UP_SECONDS, COUNTING_SECONDS:
            start, batches = time.perf_counter(), 0
            while time.perf_counter() < start + seconds:
                producer.send(pulses, drawn.codes)
                pulses += step
                batches += 1
            producer.flush()
        return batches * BATCH_RECORDS / (time.perf_counter() - start)


def _counting() -> Row:
    turns = [[_records_a_second(flooded=f) / 1e6 for f in (True, False)] for _ in range(ROUNDS)]
    flooded, alone = map(float, np.max(turns, axis=0))
    work = f"serve --http, asked by {CLIENTS} clients without a pause and {STALLED_CLIENTS} stalled"
    return Row(work, flooded, "M records/s", "serve without --http", alone, least_ratio=0.9)


def _queries(history: History, last: int, span: int) -> None:
    """All that the overview reads."""
    history.sample(max(1, last - span + 1), last, pages.POINTS)
    for block in history.recent(last, pages.RECENT_BLOCKS):
        history.closed_at(block["block"])


def _report(history: History) -> None:
    totals = history.totals()
    report.render(history, totals, list(history.stretches(totals.blocks, report.POINTS)))


def _ledgers() -> Iterator[Row]:
    with ExitStack() as stack:
        folder, ledgers = Path(stack.enter_context(tempfile.TemporaryDirectory())), {}
        for blocks in LARGE, *REPORTED, SMALL:
            filled_ledger(folder / str(blocks), blocks)
            ledgers[blocks] = stack.enter_context(History(folder / str(blocks)))
        for shown, span in ("the last 100", pages.POINTS), ("all", LARGE):
            jobs = (partial(_queries, ledgers[blocks], blocks, span) for blocks in (LARGE, SMALL))
            large, small = (1000 * took for took in best_seconds(*jobs, rounds=50))
            work = f"the dashboard's queries, charts of {shown} of 1e6 blocks"
            yield Row(work, large, "ms", "with 100 blocks", small, most_ratio=1.5)
        jobs = (partial(_report, ledgers[blocks]) for blocks in REPORTED)
        large, tenth = best_seconds(*jobs, rounds=2)
        yield Row("report of 1e5 blocks", large, "s", "ten of 1e4", 10 * tenth, most_ratio=1.5)


def measure() -> list[Row]:
    return [_counting(), *_ledgers()]


if __name__ == "__main__":
    _flood(sys.argv[1])
