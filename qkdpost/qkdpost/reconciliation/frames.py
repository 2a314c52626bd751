"""A key dealt out to frames, which each pass of Cascade shuffles in a way of its own.

A cut lies between two bits of a shuffled frame, and has the number frame · STRIDE + place. All that
Alice ever tells is the parity of a frame up to a cut. Both sites must agree on every constant here.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qkdpost.reconciliation.code import Bits

Cuts = NDArray[np.int32]

FRAME_BITS = 2**16
SHIFT = 17
STRIDE = 1 << SHIFT
PLACE = STRIDE - 1
MAX_PASSES = 128


class Frames:
    """Bit i goes to frame i mod `count`, so that a bad stretch of the link is shared among all."""

    def __init__(self, bits: Bits) -> None:
        self.count = -(-len(bits) // FRAME_BITS)
        self.length = -(-len(bits) // self.count)
        grid = np.append(bits, np.zeros(self.count * self.length - len(bits), np.uint8))
        # A word holds the bits of 64 frames at one place, so one shuffle serves them all.
        lanes = np.zeros((self.length, -(-self.count // 64) * 64), np.uint8)
        lanes[:, : self.count] = grid.reshape(self.length, self.count)
        words = np.packbits(lanes.ravel(), bitorder="little").view("<u8")
        self._words = np.ascontiguousarray(words.reshape(self.length, -1).T)
        self._tables: dict[int, NDArray[np.uint64]] = {}

    def holds(self, cuts: Cuts) -> bool:
        return bool(
            cuts.view(np.uint32).max() >> SHIFT < self.count and (cuts & PLACE).max() <= self.length
        )

    def parities(self, number: int, cuts: Cuts) -> Bits:
        """In the pass with this number."""
        if (table := self._tables.get(number)) is None:
            table = self._tables[number] = np.zeros((len(self._words), self.length + 1), "<u8")
            shuffled = self._words.take(shuffle(number, self.length), axis=1, mode="wrap")
            np.bitwise_xor.accumulate(shuffled, axis=1, out=table[:, 1:])
        frames, places = cuts >> SHIFT, cuts & PLACE
        if len(table) > 1:
            places += (frames >> 6) * (self.length + 1)
        words = table.take(places, mode="wrap").view(np.int64)
        words >>= frames & 63
        parities: Bits = words.astype(np.uint8)
        parities &= 1
        return parities

    def to_key(self, number: int, cuts: Cuts) -> Cuts:
        """The key's bits that follow these cuts of a pass."""
        return shuffle(number, self.length).take(cuts & PLACE) * self.count + (cuts >> SHIFT)

    def to_pass(self, number: int, bits: Cuts) -> Cuts:
        """The cuts of a pass that come just before these bits of the key."""
        places = bits // self.count
        return bits - places * self.count << SHIFT | _unshuffle(number, self.length).take(places)


@lru_cache(maxsize=32)
def shuffle(number: int, length: int) -> Cuts:
    whole = _whole_shuffle(number)
    return whole[whole < length]


@lru_cache(maxsize=32)
def _whole_shuffle(number: int) -> Cuts:
    # Public, and the same for every block. numpy promises never to change RandomState's numbers.
    return np.random.RandomState(number).permutation(FRAME_BITS).astype(np.int32)


@lru_cache(maxsize=32)
def _unshuffle(number: int, length: int) -> Cuts:
    places = np.empty(length, np.int32)
    places[shuffle(number, length)] = np.arange(length)
    return places
