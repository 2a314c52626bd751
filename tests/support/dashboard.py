"""A watched link, plain HTTP requests, and a real browser."""

import os
import shutil
import socket
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest

from qkdpost import Batch
from qkdpost_services.service.intake import Intake
from qkdpost_services.service.journal import Journal, make_logger
from qkdpost_services.service.status import Status
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_simulators import LinkSimulator
from support import make_config
from support.service import PATIENCE

HOSTILE = """</bdi><img src=x onerror="document.title='run'"><script>alert(1)</script>&amp;'"""

SITE = {
    "side": "alice",
    "peer_present": False,
    "waiting_blocks": 2,
    "efficiency": 1.0432,
    "available_bits": 888_000_000,
    "authentication_bits": 1_888_000,
    "authentication_share": 0.45,
}


def small_blocks(**tables):
    """A config whose blocks fill from a little over 400,000 records, and still give a key."""
    return make_config(**{"block": {"key_detections": 200_000}} | tables)


def swapped(codes):
    """Signal and decoy in each other's place."""
    return np.where(codes & 15 < 2, codes ^ 1, codes).astype(np.uint8)


class Rig:
    """The service's own bookkeeper and status, without its sockets."""

    def __init__(self, path, config=None, stream="rig", first_pulse=0):
        config = config or small_blocks()
        self.path, self.stream, self._first_pulse = path, stream, np.uint64(first_pulse)
        self.simulator = LinkSimulator(config, seed=1)
        self.book = Bookkeeper(config, path)
        self.journal = Journal(make_logger(level="error"))
        self._intake = Intake(self.book, config.link, self.journal)
        self.status = Status(config, self.book, self._intake, self.journal)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.book.__exit__()

    def count(self, records, *, swap=False, warnings=()):
        drawn = self.simulator.draw(records)
        codes = swapped(drawn.codes) if swap else drawn.codes
        self.book.accept(
            Batch(self.stream, None, drawn.pulses + self._first_pulse, codes, (), warnings)
        )
        self._intake.tally.batches += 1
        self.book.commit()
        self.status.note_records(self.book.engine.progress.records)

    def close_block(self, records=400_000, **options):
        self.count(records, **options)
        self.book.close_block()
        return self.book.commit()[-1]

    def finalize(self, block):
        leak = self.book.ledger.block(block)["counts"]["leak_bits"]
        return self.book.ledger.finalize(block, leak)


def fetch(url, path="/", method="GET", **headers):
    """The response, with its body as `text`."""
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.text = response.read().decode()
    return response


def fetch_until(url, path, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition(response := fetch(url, path)):
        assert time.monotonic() < deadline, response.text
    return response


def connect(url):
    place = urlsplit(url)
    return socket.create_connection((place.hostname, place.port), timeout=PATIENCE)


@contextmanager
def chromium():
    """Without Chromium a test is skipped, except in CI."""
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    flags = "disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    with sync_playwright() as playwright:
        options = [f"--{flag}" for flag in flags.split()]
        with closing(playwright.chromium.launch(executable_path=path, args=options)) as browser:
            yield browser
