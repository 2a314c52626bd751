"""Simulated detections. One random word decides all about each, but for its pulse number.

The kinds of detection divide the 64-bit words among them by their chances. Kinds that share a code
byte lie side by side, so a word's first bits nearly always tell its code. The photon number and the
rest of the truth take a search, which is made only on request, on the same words drawn again.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qkdpost.bounds.terms import Floats, Mask
from qkdpost.config.link import Link
from qkdpost.records import Codes, Pulses, encode_codes, in_key_basis
from qkdpost_simulators.photons import TEST
from qkdpost_simulators.truth import TrueCounts

Words = NDArray[np.uint64]
Bits = NDArray[np.uint8]
Part = slice | NDArray[np.intp]

_LOOKUP_SHIFT = np.uint64(48)
_UNDECIDED = 0xFF
"""No record has this code: an unknown outcome is never flagged as an error."""

_TRUTH = np.dtype([("photons", np.uint8), ("error", np.bool_), ("phase_error", np.bool_)])


class Kinds:
    """The kinds of detection in a table of `outcome_chances`, each with its range of words."""

    def __init__(self, link: Link, chances: Floats, *, key_errors: bool) -> None:
        self.gain = min(1.0, float(chances.sum()))
        ends = np.cumsum(chances.ravel())
        # Edges are multiples of 2¹¹, which leaves a word's last bit free to be Alice's.
        edges = np.concatenate([[0], np.round(ends / ends[-1] * 2**53)]).astype(np.uint64)
        possible = np.flatnonzero(edges[1:] > edges[:-1])
        self._starts = edges[possible] << np.uint64(11)

        intensity, alice, bob, error, photons, phase = np.unravel_index(possible, chances.shape)
        known = (alice == bob) & ((alice == TEST) | key_errors)
        bases = alice ^ link.key_basis_bit, bob ^ link.key_basis_bit
        self._codes = encode_codes(intensity, *bases, error, unknown=~known)
        self._truth = np.empty(len(possible), _TRUTH)
        for name, column in ("photons", photons), ("error", error), ("phase_error", phase):
            self._truth[name] = column

        first_words = np.arange(2**16, dtype=np.uint64) << _LOOKUP_SHIFT
        self._lookup = self._codes[self._search(first_words)]
        changes = self._starts[1:][self._codes[1:] != self._codes[:-1]]
        self._lookup[changes >> _LOOKUP_SHIFT] = _UNDECIDED

    def codes(self, words: Words) -> Codes:
        codes = self._lookup.take((words >> _LOOKUP_SHIFT).view(np.int64), mode="wrap")
        undecided = np.flatnonzero(codes == _UNDECIDED)
        codes[undecided] = self._codes[self._search(words[undecided])]
        return codes

    def truth(self, words: Words) -> NDArray[np.void]:
        return self._truth.take(self._search(words))

    def _search(self, words: Words) -> NDArray[np.intp]:
        return self._starts.searchsorted(words, side="right") - 1


class Detections:
    """Consecutive records, and the truth behind each."""

    def __init__(
        self,
        link: Link,
        pulses: Pulses,
        codes: Codes,
        stretches: Sequence[tuple[Kinds, slice, Part]],
        words_again: Callable[[], Words],
    ) -> None:
        self.pulses, self.codes = pulses, codes
        self._link, self._stretches, self._words_again = link, stretches, words_again

    def __len__(self) -> int:
        return len(self.pulses)

    @property
    def photons(self) -> NDArray[np.uint8]:
        """How many photons left Alice."""
        return self._truth["photons"]

    @property
    def phase_errors(self) -> Mask:
        """Which single photons of the key basis would have been errors in the test basis."""
        return self._truth["phase_error"]

    @cached_property
    def alice_bits(self) -> Bits:
        return self._words_again().astype(np.uint8) & np.uint8(1)

    @cached_property
    def bob_bits(self) -> Bits:
        bits: Bits = self.alice_bits ^ self._truth["error"]
        return bits

    @cached_property
    def in_key(self) -> Mask:
        """Which records make the raw key."""
        return in_key_basis(self.codes, self._link)

    def true_counts(self, segments: Iterable[Sequence[int]] | None = None) -> TrueCounts:
        """The truth about the records within a block's `segments`, or about all of them."""
        parts = [slice(None)] if segments is None else [self._between(*ends) for ends in segments]
        return sum(map(self._count, parts), TrueCounts())

    def _between(self, first: int, last: int) -> slice:
        start = self.pulses.searchsorted(np.uint64(first), side="left")
        return slice(start, self.pulses.searchsorted(np.uint64(last), side="right"))

    def _count(self, part: slice) -> TrueCounts:
        photons = self.photons[part][self.in_key[part]]
        vacuum, single = np.bincount(photons, minlength=2)[:2].tolist()
        return TrueCounts(len(photons), vacuum, single, int(self.phase_errors[part].sum()))

    @cached_property
    def _truth(self) -> NDArray[np.void]:
        words, truth = self._words_again(), np.empty(len(self), _TRUTH)
        for kinds, piece, part in self._stretches:
            truth[piece][part] = kinds.truth(words[piece][part])
        return truth
