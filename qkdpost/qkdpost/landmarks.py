"""Short runs of records by which the same detections are known again.

A run's own content picks it, so a copy yields the same landmarks under any stream id, in any
batches and with its pulse numbers shifted. Only gaps and settings go in: error flags are secret.
Ledgers hold the digests, so changing a constant here makes them forget what they have counted.
"""

import hashlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.records import ALICE_Z, BOB_Z, INTENSITY, Codes, Pulses

RUN = 16
DENSEST = 256
"""A quick test on single bytes picks about one run in this many. A rank then thins those out."""

_LEAST_DIFFERENT_GAPS = 10
"""A plainer run could come twice by chance, or from a test rig that counts up."""
_SETTINGS = INTENSITY | ALICE_Z | BOB_Z
_RANKS, _MIXER = 2**32, np.uint64(0x9E3779B97F4A7C15)

_THINNING = 64
"""Landmarks are spaced by their distance from the end, divided by this."""
_WIDEST_SPACING = 2**14
_HEAD_RECORDS, _TAIL_RECORDS = 2**22, 2**16
_PERIOD, _WINDOW = 2**20, 2**16
"""Beyond the head, only one window in each period is searched."""
_BACKLOG_RECORDS, _BACKLOG_BATCHES = 2**13, 2**10
"""Small batches are searched together, up to so many."""

Indices = NDArray[np.intp]


class Landmark(NamedTuple):
    digest: int
    """64 bits, signed as SQLite has them."""
    pulse: int
    """Of the run's first record."""


def find_landmarks(
    pulses: Pulses, codes: Codes, spacing: Callable[[Indices], Indices]
) -> list[Landmark]:
    """One landmark in about `spacing(index)` records. A wider spacing gives a subset."""
    if len(pulses) < RUN:
        return []
    low = pulses.astype(np.uint8)
    spans = low[8:] - low[:-8]
    starts = np.flatnonzero(spans[RUN - 9 :] * np.uint8(37) == spans[: 9 - RUN])
    first, ranks = pulses[starts], np.zeros(len(starts), np.uint64)
    for record in 4, 11, RUN - 1:
        ranks = (ranks + (pulses[starts + record] - first)) * _MIXER
    shares = DENSEST / np.maximum(spacing(starts), DENSEST)
    # Records with a short period can put every run up, which would take a thousand times as long.
    starts = starts[ranks >> np.uint64(32) < shares * _RANKS][: RUN + len(pulses) // 64]
    if not len(starts):
        return []

    runs = starts[:, None] + np.arange(RUN)
    gaps, kinds = np.diff(pulses[runs]).astype("<u8"), codes[runs] & np.uint8(_SETTINGS)
    different = 1 + np.count_nonzero(np.diff(np.sort(gaps)), axis=1)
    telling = (different >= _LEAST_DIFFERENT_GAPS) & (kinds != kinds[:, :1]).any(axis=1)
    contents = np.hstack([gaps.view(np.uint8), kinds])[telling]
    return [
        Landmark(int.from_bytes(hashlib.sha256(content).digest()[:8], signed=True), pulse)
        for content, pulse in zip(contents, pulses[starts[telling]].tolist(), strict=True)
    ]


class Survey:
    """Finds the landmarks of records that come in batches.

    Where two copies overlap, one of them begins and one of them ends. So landmarks lie thick at
    both ends, and thin in between, where they would cost speed.
    """

    def __init__(self) -> None:
        self.records = 0
        self._searched = self._batches_waiting = self._held = 0
        self._recent: deque[tuple[Pulses, Codes]] = deque()

    def search(self, pulses: Pulses, codes: Codes) -> list[Landmark]:
        """The landmarks that these next records would add. Nothing changes until `add`."""
        begin, end = self._searched, self.records + len(pulses)
        if self._can_wait(end):
            return []
        in_one_period = begin // _PERIOD == (end - 1) // _PERIOD
        if begin >= _HEAD_RECORDS and begin % _PERIOD >= _WINDOW and in_one_period:
            return []
        # The few runs that span the cut before a large batch are not worth a copy of it.
        if begin < self.records or len(pulses) < _BACKLOG_RECORDS:
            pulses, codes = self._latest(self.records - begin + RUN - 1, (pulses, codes))

        def spacing(index: Indices) -> Indices:
            age = index + (end - len(pulses))
            searched = (age < _HEAD_RECORDS) | (age % _PERIOD < _WINDOW)
            return np.where(searched, np.minimum(age // _THINNING, _WIDEST_SPACING), 2**62)

        return find_landmarks(pulses, codes, spacing)

    def add(self, pulses: Pulses, codes: Codes) -> None:
        self.records += len(pulses)
        if self._can_wait(self.records):
            self._batches_waiting += 1
        else:
            self._searched, self._batches_waiting = self.records, 0
        recent = self._recent
        recent.append((pulses, codes))
        self._held += len(pulses)
        while len(recent) > _BACKLOG_BATCHES or self._held - len(recent[0][0]) >= _TAIL_RECORDS:
            self._held -= len(recent.popleft()[0])

    def search_tail(self) -> list[Landmark]:
        if not self.records:
            return []
        pulses, codes = self._latest(_TAIL_RECORDS)
        return find_landmarks(pulses, codes, lambda index: (len(pulses) - index) // _THINNING)

    def _can_wait(self, end: int) -> bool:
        waiting = end - self._searched
        few = waiting < _BACKLOG_RECORDS and self._batches_waiting < _BACKLOG_BATCHES - RUN
        return few and waiting <= self._searched // _THINNING

    def _latest(self, count: int, *following: tuple[Pulses, Codes]) -> tuple[Pulses, Codes]:
        """Up to `count` of the latest records, joined to those that follow."""
        parts, held = deque(following), 0
        for part in reversed(self._recent):
            parts.appendleft(part)
            if (held := held + len(part[0])) >= count:
                parts[0] = part[0][held - count :], part[1][held - count :]
                break
        pulses, codes = zip(*parts, strict=True)
        return np.concatenate(pulses), np.concatenate(codes)
