"""Decoding PTU files beside ptufile and tttrlib, and sifting them, on one core."""

import tempfile
import tracemalloc
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import ptufile
import tttrlib

from harness import Row, best_seconds
from qkdpost import Config
from qkdpost.sifting import Pattern, Sifter
from qkdpost.sifting.matching import Matcher
from qkdpost.sifting.offset import Match
from qkdpost.sifting.tracker import Tracker
from qkdpost.timetags import open_tags, summarize
from qkdpost_simulators import LinkSimulator
from qkdpost_simulators.tags import Bench, TagSimulator, write_recording
from qkdpost_simulators.tags.files import ptu_header
from qkdpost_simulators.tags.settings import usual_sift_settings

CLICKS = 4_000_000
LINK = {
    "intensities": [0.4, 0.15, 0.0002],
    "probabilities": [0.3, 0.45, 0.25],
    "key_basis_probability": 0.7,
    "pulse_rate_hz": 1e9,
}


def _write_ptu(path: Path, clicks_per_wrap: int, *, t3: bool) -> int:
    """A HydraHarp's clicks on four channels, at random times. Returns the number of records."""
    random = np.random.default_rng(1)
    time_bits = 10 if t3 else 25
    steps = 1 + random.exponential(2**time_bits / clicks_per_wrap, CLICKS).astype(np.int64)
    ticks = steps.cumsum()
    words = random.integers(4, size=len(ticks)) << 25 | ticks % 2**time_bits
    if t3:
        words |= random.integers(12_000, size=len(ticks)) << time_bits
    wraps = np.diff(ticks >> time_bits, prepend=0)
    words = np.insert(words, np.flatnonzero(wraps), 127 << 25 | wraps[wraps > 0])
    kind, unit_s = (0x01010304, 1 / 79_919_520) if t3 else (0x01010204, 1e-12)
    path.write_bytes(ptu_header(kind, len(words), unit_s) + words.astype("<u4").tobytes())
    return len(words)


def _decode(path: Path) -> None:
    with open_tags(path) as reader:
        deque(reader, maxlen=0)


def _decode_with_ptufile(path: Path) -> None:
    with ptufile.PtuFile(path) as file:
        file.decode_records()


def _decoding(folder: Path, mode: str, clicks_per_wrap: int) -> Row:
    path = folder / f"{mode}.ptu"
    records = _write_ptu(path, clicks_per_wrap, t3=mode == "T3")
    jobs = _decode, _decode_with_ptufile, lambda path: tttrlib.TTTR(str(path), "PTU")
    seconds = best_seconds(*(partial(job, path) for job in jobs), rounds=7)
    ours, *peers = (records / 1e6 / took for took in seconds)
    best, name = max(zip(peers, ("ptufile", "tttrlib"), strict=True))
    work = f"decode PTU {mode}, {clicks_per_wrap} clicks a wrap"
    return Row(work, ours, "M records/s", name, best, least_ratio=1)


def _sift(folder: Path, config: Config, batches: int | None = None) -> None:
    with open_tags(folder / "bob.ptu") as tags, Pattern(folder / "alice", config.link) as pattern:
        deque(islice(Sifter(tags, pattern, config), batches), maxlen=0)


def _offset(folder: Path, config: Config) -> Match:
    """What Alice answers to Bob's probe."""
    with open_tags(folder / "bob.ptu") as tags, Pattern(folder / "alice", config.link) as pattern:
        tracker = Tracker(tags, config, None, repeats=False, tell=lambda sentence: None)
        lock = tracker.lock(Matcher(pattern, config.link, "bob.ptu").match)
    assert lock is not None
    return lock.match


def _detect(folder: Path, config: Config, answer: Match) -> None:
    """Bob's half: from his tags to his detections, with the offset as Alice would tell it."""
    with open_tags(folder / "bob.ptu") as tags:
        tracker = Tracker(tags, config, None, repeats=False, tell=lambda sentence: None)
        lock = tracker.lock(lambda probe: answer)
        assert lock is not None
        deque(tracker.follow(lock), maxlen=0)
    assert tracker.ended


def _record(folder: Path, distance_km: int, detections: int, **sift: object) -> Config:
    """At 1 GHz, with 10 ppm of drift and four different delays."""
    config = Config(
        link=LINK,
        block={"pulses": 10**9},
        channel={"distance_km": distance_km},
        sift=usual_sift_settings().replace(**sift),
    )
    bench = TagSimulator(config, LinkSimulator(config, seed=1, key_errors=True), Bench())
    write_recording(bench.recordings(detections), folder / "bob.ptu", folder / "alice")
    return config


def _sifting(work: str, folder: Path, job: Callable[[], None], target: float) -> Row:
    """Finding the lock counts towards the time."""
    with open_tags(folder / "bob.ptu") as reader:
        held = summarize(reader)
    millions = (sum(held["clicks"].values()) + held["sync"]) / 1e6
    baseline = partial(_decode_with_ptufile, folder / "bob.ptu")
    rate, alone = (millions / took for took in best_seconds(job, baseline, rounds=7))
    return Row(work, rate, "M tags/s", "ptufile, only decoding", alone, target)


def _peak_megabytes(folder: Path, config: Config, batches: int | None) -> float:
    tracemalloc.start()
    _sift(folder, config, batches)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_decoding(folder, mode, clicks) for mode in ("T2", "T3") for clicks in (64, 4)]
        # The pattern has 58 bytes for each click at 0 km, and 168 at 25 km.
        config = _record(folder, 25, 3_000_000)
        both_halves = partial(_sift, folder, config)
        bobs_half = partial(_detect, folder, config, _offset(folder, config))
        rows.append(_sifting("decode and sift, 25 km", folder, both_halves, 0.13))
        rows.append(_sifting("Bob's half alone, 25 km", folder, bobs_half, 0.2))
        for work, sift in (
            ("0 km, sync channel", {"sync_channel": "sync", "pulses_per_sync": 1000}),
            ("0 km", {}),
        ):
            config = _record(folder, 0, 6_000_000, **sift)
            both_halves = partial(_sift, folder, config)
            rows.append(_sifting(f"decode and sift, {work}", folder, both_halves, 0.13))
        whole, part = (_peak_megabytes(folder, config, batches) for batches in (None, 16))
    return [*rows, Row("sift, peak of arrays", whole, "MB", "a fifth of the tags", part, None, 1.2)]
