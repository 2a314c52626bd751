"""Tag files made by hand, and simulated benches whose truth is known."""

import io
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from qkdpost import Config
from qkdpost.records import ALICE_Z, BOB_Z, ERROR, INTENSITY, UNKNOWN
from qkdpost.sifting import Pattern, Sifter
from qkdpost.sifting.states import BASIS, BIT
from qkdpost.timetags import LOST, TagReader, Tags
from qkdpost.timetags.tags import join
from qkdpost_simulators import LinkSimulator
from qkdpost_simulators.tags import Bench, TagSimulator
from qkdpost_simulators.tags.settings import usual_sift_settings
from support import make_config

SWABIAN = np.dtype("u1,u1,<u2,<i4,<i8")


class Trickle:
    """A stream that gives at most `most` bytes at a time, as a pipe does."""

    def __init__(self, data, most):
        self._file, self._most = io.BytesIO(data), most

    def read(self, size):
        return self._file.read(min(size, self._most))


def reader_of(data, format=None, most=2**30):
    return TagReader(Trickle(data, most), "bob", format)


def decoded(data, format=None, most=2**30):
    """Every tag as (time, channel)."""
    tags = join(list(reader_of(data, format, most)))
    return list(zip(tags.times.tolist(), tags.channels.tolist(), strict=True))


def swabian_bytes(tags):
    """A LOST tag becomes an error record."""
    records = np.zeros(len(tags), SWABIAN)
    records["f0"], records["f3"], records["f4"] = tags.channels == LOST, tags.channels, tags.times
    return records.tobytes()


@dataclass(frozen=True)
class Run:
    """A whole simulated recording."""

    config: Config
    pattern: np.ndarray
    tags: Tags
    pulses: np.ndarray
    bob: np.ndarray
    double: np.ndarray

    def with_tags(self, times, channels=None):
        channels = self.tags.channels if channels is None else channels
        tags = Tags(np.asarray(times, np.int64), np.asarray(channels, np.int32))
        return replace(self, tags=tags.take(tags.times.argsort(kind="stable")))

    def with_settings(self, **changes):
        return replace(self, config=self.config.replace(sift=self.config.sift.replace(**changes)))

    def with_detectors(self, **columns):
        detectors = [
            each.replace(**{key: values[index] for key, values in columns.items()})
            for index, each in enumerate(self.config.sift.detectors)
        ]
        return self.with_settings(detectors=detectors)

    def true_codes(self):
        """For a double click, only what Alice sent is certain."""
        alice, link = self.pattern[self.pulses], self.config.link
        tested = (alice & BASIS == self.bob & BASIS) & ((alice & BASIS > 0) != link.key_basis_bit)
        outcome = np.where(tested, ((alice ^ self.bob) & BIT > 0) * ERROR, UNKNOWN)
        return alice & (INTENSITY | ALICE_Z) | (self.bob & BASIS > 0) * BOB_Z | outcome

    def sifter(self, folder, *, repeats=False, most=2**30, **options):
        (folder / "alice").write_bytes(self.pattern.tobytes())
        pattern = Pattern(folder / "alice", self.config.link, repeats=repeats)
        reader = reader_of(swabian_bytes(self.tags), "swabian", most)
        return Sifter(reader, pattern, self.config, **options)

    def sift(self, folder, **options):
        return list(self.sifter(folder, **options))


@cache
def simulate(detections=30_000, *, km=0, seed=1, sync_every=None, link=(), **bench):
    """`link` holds pairs, so that runs can be cached."""
    sync = {"sync_channel": 9, "pulses_per_sync": sync_every} if sync_every else {}
    bench = Bench(**{"jitter_ps": 30, "dead_time_ns": 0} | bench)
    sync["dead_time_ns"] = bench.dead_time_ns
    config = make_config(
        link=dict(link), channel={"distance_km": km}, sift=usual_sift_settings().replace(**sync)
    )
    simulator = LinkSimulator(config, seed=seed, key_errors=True)
    pieces = list(TagSimulator(config, simulator, bench).recordings(detections))
    columns = {
        name: np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("pattern", "pulses", "bob", "double")
    }
    return Run(config, tags=join([piece.tags for piece in pieces]), **columns)


def records(batches):
    pulses = np.concatenate([batch.pulses for batch in batches]).astype(np.int64)
    return pulses, np.concatenate([batch.codes for batch in batches])


def assert_true(run, batches, least_share=0.9):
    """Between its first and last record, and outside its gaps, a run is exactly the truth."""
    pulses, codes = records(batches)
    covered = (run.pulses >= pulses[0]) & (run.pulses <= pulses[-1])
    for first, last in (gap for batch in batches for gap in batch.gaps):
        covered &= (run.pulses < first) | (run.pulses > last)
    assert np.array_equal(pulses, run.pulses[covered])
    certain = np.where(run.double[covered], INTENSITY | ALICE_Z, 0xFF)
    assert np.array_equal(codes & certain, run.true_codes()[covered] & certain)
    assert covered.mean() >= least_share, covered.mean()
