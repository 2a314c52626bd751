"""Alice's pattern: the intensity, basis and bit of every pulse, read where it is needed."""

import mmap
import os
from types import TracebackType
from typing import BinaryIO, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost.sifting.pattern_files import open_packed
from qkdpost.sifting.states import BASIS, BIT, Slots, States

_MAPPED_BYTES = 2**24
"""How much of the file is in memory at a time."""

_SHORT = 2**20


class Sent(Protocol):
    """What a lock needs of a pattern."""

    name: str
    repeats: bool

    def __len__(self) -> int: ...
    def holds(self, pulses: Slots) -> NDArray[np.bool_]: ...
    def take(self, pulses: Slots) -> States: ...
    def read(self, first: int, count: int) -> States: ...
    def too_short(self, pulse: int) -> InputError: ...


class Pattern:
    """A CSV, .npy or packed file. Pulses are numbered from 0.

    With `repeats`, Alice starts again at the file's end, as on a bench. Without it, a packed file
    may grow while it is read.
    """

    _what = "the pattern"

    def __init__(self, path: str | os.PathLike[str], link: Link, *, repeats: bool = False) -> None:
        self.name, self.repeats = os.fspath(path), repeats
        self._intensities = len(link.intensities)
        self._file, self._start, self._stated_length = self._open(link)
        self._cycles: States | None = None
        self._length = 0
        try:
            if not self._measure():
                raise InputError(f"{self.name}: {self._what} holds no pulses")
            first = self._read_file(0, _SHORT)
            self._check(first, range(len(first)))
        except BaseException:
            self.close()
            raise
        if repeats and len(self) <= _SHORT:
            self._cycles = np.tile(first, -(-_SHORT // len(self)))

    def __len__(self) -> int:
        return self._length

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def holds(self, pulses: Slots) -> NDArray[np.bool_]:
        """Which of the pulses the pattern describes."""
        if self.repeats:
            return np.ones(len(pulses), np.bool_)
        return (pulses >= 0) & (pulses < self._measure())

    def take(self, pulses: Slots) -> States:
        """The states of pulses that the pattern holds, given in rising order."""
        if self._cycles is not None:
            return self._cycles.take(pulses % len(self))
        states, done = np.empty(len(pulses), np.uint8), 0
        while done < len(pulses):
            first = int(pulses[done])
            place = first % len(self)
            size = min(_MAPPED_BYTES, len(self) - place, int(pulses[-1]) - first + 1)
            end = int(pulses.searchsorted(first + size))
            states[done:end] = self._gather(place, size, pulses[done:end] - first)
            done = end
        self._check(states, pulses)
        return states

    def read(self, first: int, count: int) -> States:
        """The states of consecutive pulses, as far as the pattern goes."""
        if not self.repeats:
            return self._read_file(first, count)
        pieces = [np.empty(0, np.uint8)]
        while count:
            place = first % len(self)
            cycles = self._cycles
            piece = self._read_file(place, count) if cycles is None else cycles[place:][:count]
            pieces.append(piece)
            first, count = first + len(piece), count - len(piece)
        return np.concatenate(pieces)

    def samples(self, firsts: range, count: int) -> States:
        """The states of `count` pulses from each of `firsts`, which lie well inside the file."""
        pieces = []
        for first in firsts:
            self._file.seek(self._start + first)
            pieces.append(self._file.read(count))
        return np.frombuffer(b"".join(pieces), np.uint8)

    def too_short(self, pulse: int) -> InputError:
        """The complaint about a run that goes on to `pulse`."""
        return InputError(
            f"{self.name}: the pattern ends after {len(self):,} pulses, but the run goes on to "
            f"pulse {pulse:,}. If Alice repeats it, pass --repeating; the key is then not secret"
        )

    def _open(self, link: Link) -> tuple[BinaryIO, int, int | None]:
        return open_packed(self.name, link)

    def _measure(self) -> int:
        size = os.fstat(self._file.fileno()).st_size - self._start
        if size < self._length:
            raise InputError(f"{self.name}: {self._what} was cut short while it was in use")
        self._length = size if self._stated_length is None else self._stated_length
        return self._length

    def _read_file(self, first: int, count: int) -> States:
        count = min(count, len(self) - first)
        if count <= 0:
            return np.empty(0, np.uint8)
        self._file.seek(self._start + first)
        if len(data := self._file.read(count)) < count:
            self._measure()
        return np.frombuffer(data, np.uint8)

    def _gather(self, place: int, size: int, indices: Slots) -> States:
        if os.fstat(self._file.fileno()).st_size < self._start + place + size:
            self._measure()  # which says that it was cut short
        lead = (self._start + place) % mmap.ALLOCATIONGRANULARITY
        offset = self._start + place - lead
        with mmap.mmap(
            self._file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=offset
        ) as mapped:
            return np.frombuffer(mapped, np.uint8, offset=lead).take(indices, mode="wrap")

    def _check(self, states: States, pulses: Slots | range) -> None:
        rest = states & ~np.uint8(BASIS | BIT)
        if rest.max(initial=0) >= self._intensities:
            index = int((rest >= self._intensities).argmax())
            raise InputError(
                f"{self.name}: pulse {pulses[index] % len(self)}: apart from basis and bit, its "
                f"byte is {rest[index]}: that must be an intensity's index, from 0 to "
                f"{self._intensities - 1}. A table's name must end in .csv"
            )
