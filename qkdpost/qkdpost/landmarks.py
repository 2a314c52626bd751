"""Short runs of records by which the same detections are known again.

A run's own content picks it, so a copy yields the same landmarks under any stream id, in any
batches and with its pulse numbers shifted. Only gaps and settings go in: error flags are secret.
Ledgers hold the digests, so changing a constant here makes them forget what they have counted.
"""

import hashlib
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

    runs = starts[:, None] + np.arange(RUN)
    gaps, kinds = np.diff(pulses[runs]).astype("<u8"), codes[runs] & np.uint8(_SETTINGS)
    different = 1 + np.count_nonzero(np.diff(np.sort(gaps)), axis=1)
    telling = (different >= _LEAST_DIFFERENT_GAPS) & (kinds != kinds[:, :1]).any(axis=1)
    contents = np.hstack([gaps.view(np.uint8), kinds])[telling]
    return [
        Landmark(int.from_bytes(hashlib.sha256(content).digest()[:8], signed=True), pulse)
        for content, pulse in zip(contents, pulses[starts[telling]].tolist(), strict=True)
    ]
