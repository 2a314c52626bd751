"""Cells as 64-bit words, so that numpy reads eight characters in one step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.text.table.cells import MARGIN, Indices

Words = NDArray[np.uint64]

_ONES = 0x0101010101010101
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * count) for count in range(9)], np.uint64)


def _last_words(data: bytes, ends: Indices, lengths: Indices, skip: int, flip: int = 0) -> Words:
    """The 8 bytes that end `skip` before each cell's end, XOR `flip`; 0 outside the cell."""
    every_offset = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    words: Words = every_offset[ends - (skip + 8)]
    if flip:
        words ^= np.uint64(flip * _ONES)
    words &= _LAST_BYTES.take(lengths - skip, mode="clip")
    return words


def spelling_keys(data: bytes, starts: Indices, ends: Indices) -> list[NDArray[Any]]:
    """The cells' lengths, then arrays that agree too where cells of up to 24 bytes are equal."""
    lengths = ends - starts
    longest = int(lengths.max())
    short = (lengths if longest < 256 else np.minimum(lengths, 255)).astype(np.uint8)
    if longest <= 1:
        return [short, np.frombuffer(data, np.uint8).take(ends - 1) * short]
    skips = range(0, min(longest, len(MARGIN)), 8)
    return [short, *(_last_words(data, ends, lengths, skip) for skip in skips)]


def read_digits(data: bytes, ends: Indices, lengths: Indices) -> tuple[Words, NDArray[np.bool_]]:
    """Each cell's value, and whether that holds: it does for 1 to 19 digits and nothing else."""
    values, strays = np.zeros((2, len(ends)), np.uint64)
    for skip in range(0, min(int(lengths.max()), 19), 8):
        word: NDArray[Any] = _last_words(data, ends, lengths, skip, flip=ord("0"))
        strays |= word | (word + 0x76 * _ONES)  # sets the top bit of any byte above 9
        # Join neighbours: digits to pairs, pairs to fours, fours to eight.
        word = (word * (10 << 8 | 1) >> 8) & 0x00FF00FF00FF00FF
        word = (word * (100 << 16 | 1) >> 16) & 0x0000FFFF0000FFFF
        values += (word * (10_000 << 32 | 1) >> 32) * 10**skip
    return values, (strays & 0x80 * _ONES == 0) & (lengths > 0) & (lengths <= 19)
