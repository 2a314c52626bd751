"""S-Fifteen's and qcrypto's 64-bit words: 54 bits of time, 6 of flags, 4 of detectors.

The layout is that of the maker's `fpfind`, and the self-test flag that of its `getrate2`. That flag
marks the times at which the card may light its detectors, so real photons carry it too.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import SELF_TEST, Tags

Words = NDArray[np.uint64]

_DETECTORS = 0x0F
_DUMMY = 0x10
"""A word that only keeps the stream moving. Its detector bits mean nothing."""

_SELF_TEST = 0x20
"""Set while the card may be lighting the detectors itself, to see whether they are blinded."""

_TIME_SHIFT = 10
_WRAP = 2**54
"""The counter starts again every 19.5 hours."""

_LONGEST_WRAPPING_STEP = 2**44  # 69 s; any other fall is an error
_MAX_WRAPS = 125
_DETECTOR_OF_MASK = np.array([0, 1, 2, 0, 3, 0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0], np.int32)


def read_s15(source: Source) -> Iterator[Tags]:
    return decode_words(source.records("<u8"), source)


def read_s15_legacy(source: Source) -> Iterator[Tags]:
    return decode_words(map(swap_halves, source.records("<u8")), source)


def swap_halves(words: Words) -> Words:
    swapped: Words = words << np.uint64(32) | words >> np.uint64(32)
    return swapped


def decode_words(chunks: Iterable[Words], source: Source) -> Iterator[Tags]:
    """A tag for each detector that a word names. Detectors are numbered 1 to 4."""
    previous, wraps = None, 0
    for words in filter(len, chunks):
        ticks = (words >> _TIME_SHIFT).view(np.int64)
        steps = np.diff(ticks, prepend=ticks[0] if previous is None else previous)
        previous = ticks[-1]
        ticks += wraps * _WRAP
        if (wrapping := np.abs(steps) > _WRAP - _LONGEST_WRAPPING_STEP).any():
            turns = -(np.sign(steps) * wrapping).cumsum()  # a late word may step back over a wrap
            if not -1 <= wraps + turns.min() <= wraps + turns.max() <= _MAX_WRAPS:
                raise source.error("its times pass 100 days. Is --format right?")
            ticks += turns * _WRAP
            wraps += int(turns[-1])
        times = (ticks >> 5) * 125 + ((ticks & 31) * 125 >> 5)  # a tick is 125/32 ps

        flags = words.astype(np.uint8)
        kinds = flags & (_DUMMY | _SELF_TEST)
        real = kinds == 0
        self_tests = int(np.count_nonzero(kinds == _SELF_TEST))
        dummies = len(words) - self_tests - int(np.count_nonzero(real))
        source.tally.update(dummies=dummies, self_tests=self_tests)
        if self_tests:
            source.warn("words with the card's self-test flag, bit 5, are left out")
        masks = (flags & _DETECTORS) * (flags & _DUMMY == 0 if source.keeps_self_tests else real)
        channels = _DETECTOR_OF_MASK.take(masks)
        if not channels.all():
            several = (masks != 0) & (channels == 0) & real
            source.tally["double_clicks"] += int(np.count_nonzero(several))
            places = np.unpackbits(masks, bitorder="little").view(np.bool_).nonzero()[0]
            times, channels = times.take(places >> 3), (places & 7).astype(np.int32) + 1
            real = real.take(places >> 3)
        yield Tags(times, channels + ~real * np.int32(SELF_TEST) if self_tests else channels)
