"""Noticing as pulses go by that Alice's bits come again, in a pattern that grows or is no file.

A window holds the word at each of so many pulses, and one word is sampled for every so many: so
a window that comes again meets a sample. The first window is kept, and later ones ever more
thinly as they age (Gosper's way of finding a loop, wherever it begins).
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError
from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.pattern_checks import WORD, bits_of, words
from qkdpost.sifting.states import BIT, Slots

_STRIDE = 2**16
_MAX_SAMPLES = 2**17
_CONSTANT = np.array([0, 2**WORD - 1], np.uint64)

Words = NDArray[np.uint64]


class _Window:
    def __init__(self, pattern: Sent, first: int) -> None:
        self._pattern, self._end = pattern, first + _STRIDE
        self._words = words(bits_of(pattern, first, _STRIDE + 2 * WORD))
        self._ranked = np.sort(self._words[:_STRIDE])

    def holds_any(self, places: Slots, samples: Words) -> bool:
        """A match counts if the next word is the same too."""
        ranked, own = self._ranked, self._words
        again = (ranked.take(ranked.searchsorted(samples), mode="clip") == samples) & (
            places >= self._end
        )
        return any(
            words(bits_of(self._pattern, int(place) + WORD, WORD))[0]
            in own[WORD:][own[:-WORD] == word]
            for place, word in zip(places[again][:64], samples[again], strict=False)
        )


class RepeatWatch:
    """After `look`, `idle` tells of bits that stand still, as in a preamble. `repeats` stays."""

    def __init__(self, pattern: Sent, origin: int, looked_to: int) -> None:
        self._pattern, self._origin, self._looked_to = pattern, origin, max(origin, looked_to)
        self._windows: dict[int, _Window] = {}
        self._looks = 0
        self.idle = self.repeats = False

    def look(self, first: int, last: int) -> None:
        """At these pulses, and at any that were skipped before them."""
        end, self.idle = last + 1 - 2 * WORD, False
        places = np.array(range(end, self._looked_to, -_STRIDE)[:_MAX_SAMPLES][::-1], np.int64)
        if not len(places):
            return
        self._looked_to = end
        states = self._pattern.take((places[:, None] + np.arange(WORD)).ravel())
        samples = np.packbits(states & BIT, bitorder="little").view("<u8")
        still = np.isin(samples, _CONSTANT)
        self.idle = bool((still & (places >= first)).any())
        if end >= self._origin + 2 * _STRIDE:
            self._looks += 1
            self._keep((self._looks & -self._looks).bit_length(), end - 2 * _STRIDE)
        if end >= self._origin + _STRIDE and 0 not in self._windows:
            self._keep(0, self._origin)
        sampled = places[~still], samples[~still]
        self.repeats |= any(each.holds_any(*sampled) for each in self._windows.values())

    def _keep(self, slot: int, first: int) -> None:
        with suppress(InputError):  # an object need not remember old pulses
            self._windows[slot] = _Window(self._pattern, first)
