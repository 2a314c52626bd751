"""The offset between Bob's count of pulses and Alice's, by correlating his bits with hers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.states import BASIS, BIT, Slots, States, count_errors

_BLOCK = 2**17
"""Offsets that are scored at once."""

LONG_SEARCH = 2**26
"""So many offsets take a few seconds."""

SURE_BITS = 40
"""A match counts if chance would give one as good once in 2⁴⁰ ≈ 10¹² searches."""


@dataclass(frozen=True)
class Match:
    """How Bob's bits compare with Alice's, where the bases agree, at one offset."""

    offset: int
    compared: int
    errors: int
    tried: int = 1
    """How many offsets it was picked from."""

    @property
    def error_rate(self) -> float:
        return self.errors / self.compared if self.compared else 0.5

    @property
    def bits(self) -> float:
        """−log₂ of the chance that unrelated bits come this far from half errors, on this side.

        It is Chernoff's bound n(1 − h(e)), for any of the offsets tried.
        """
        rate = self.error_rate
        entropy = -sum(share * math.log2(share) for share in (rate, 1 - rate) if share)
        return self.compared * (1 - entropy) - math.log2(self.tried)


def compare(pattern: Sent, slots: Slots, bob: States, offset: int, tried: int = 1) -> Match:
    inside = pattern.holds(slots + offset)
    return Match(offset, *count_errors(pattern.take(slots[inside] + offset), bob[inside]), tried)


def candidates(
    pattern: Sent, slots: Slots, bob: States, offsets: range, expected: int
) -> Iterator[tuple[int, int]]:
    """The best offset of each block of `offsets`, from the expected one outwards.

    Each comes with the number tried so far. A basis whose bits are all inverted scores as well
    as a right one, so that a wrong config can be told from a missing signal.
    """
    tried = 0
    bases = [bob & BASIS == basis for basis in (0, BASIS)]
    for block in _outwards(offsets, expected):
        score = sum(np.abs(_agreement(pattern, slots[mine], bob[mine], block)) for mine in bases)
        best = np.flatnonzero(score == np.max(score)) + block.start
        tried += len(block)
        yield int(best[np.abs(best - expected).argmin()]), tried


def _outwards(offsets: range, expected: int) -> Iterator[range]:
    low = high = min(max(expected - _BLOCK // 2, offsets.start), offsets.stop)
    while low > offsets.start or high < offsets.stop:
        if high < offsets.stop:
            yield range(high, high := min(high + _BLOCK, offsets.stop))
        if low > offsets.start:
            end, low = low, max(low - _BLOCK, offsets.start)
            yield range(low, end)


def _agreement(pattern: Sent, slots: Slots, bob: States, offsets: range) -> NDArray[np.int32]:
    """For each offset, equal bits less different ones, over clicks that share one basis."""
    width = len(offsets)
    total, recent = np.zeros(width, np.int32), np.zeros(width, np.int8)
    signs, first = recent[:0], 0
    for index, (slot, state) in enumerate(zip(slots.tolist(), bob.tolist(), strict=True)):
        if not 0 <= slot - first <= len(signs) - width:
            first, last = slot, int(slots[slots <= slot + 4 * _BLOCK].max())
            signs = _signs(pattern, first + offsets.start, last - first + width, state & BASIS)
        step = np.subtract if state & BIT else np.add
        step(recent, signs[slot - first : slot - first + width], out=recent)
        if index % 127 == 126:  # bytes add fastest, but hold no more
            total += recent
            recent[:] = 0
    return total + recent


def _signs(pattern: Sent, start: int, count: int, basis: int) -> NDArray[np.int8]:
    """+1 where Alice sent 0 in `basis`, −1 where she sent 1 in it, and else 0."""
    signs = np.zeros(count, np.int8)
    skipped = 0 if pattern.repeats else min(max(-start, 0), count)
    states = pattern.read(start + skipped, count - skipped) & (BASIS | BIT)
    zeros, ones = (states == basis).view(np.int8), (states == basis | BIT).view(np.int8)
    np.subtract(zeros, ones, out=signs[skipped : skipped + len(states)])
    return signs
