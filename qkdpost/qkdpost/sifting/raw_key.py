"""Raw keys: one side's key-basis bits, and beside them a .npy file of their pulse numbers.

The first bit is the top one of the first byte. `alice.key` has its pulses in `alice.key.npy`.
"""

import bisect
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, StorageError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost.formats.key_file import sync_folder
from qkdpost.sifting.npy import GROWING_HEADER_BYTES, growing_header
from qkdpost.sifting.states import Slots
from qkdpost.text import npy
from qkdpost.timetags.source import open_file

Bits = NDArray[np.uint8]

_PULSE = "<u8"
_NEW = os.O_CREAT | os.O_EXCL


def pulses_path(key: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(key)}.npy")


class RawKey:
    """A raw key as it was when it was opened. `place` counts its bits from 0."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with contextlib.ExitStack() as stack:
            self._key = stack.enter_context(open_file(path))
            self._numbers = stack.enter_context(open_file(pulses_path(path)))
            self.header = header = npy.read_header(self._numbers, str(pulses_path(path)))
            if len(header.shape) != 1 or header.dtype != _PULSE:
                raise InputError(f"{pulses_path(path)}: must hold one uint64 for each bit")
            if (size := 8 * os.fstat(self._key.fileno()).st_size) < len(self):
                raise InputError(f"{path}: is cut: it has {size:,} bits for {len(self):,} pulses")
            self.close = stack.pop_all().close

    def __len__(self) -> int:
        return self.header.shape[0]

    def place_after(self, pulse: int) -> int:
        """How many bits have pulses up to this one."""
        return bisect.bisect(range(len(self)), pulse, key=lambda at: int(self.pulses(at, 1)[0]))

    def pulses(self, place: int, count: int) -> Slots:
        return npy.read_rows(self._numbers, self.header, place, count).astype(np.int64)

    def bits(self, place: int, count: int) -> Bits:
        self._key.seek(place // 8)
        data = self._key.read((place % 8 + count + 7) // 8)
        return np.unpackbits(np.frombuffer(data, np.uint8))[place % 8 :][:count]


class RawKeyWriter:
    """Adds to a raw key, with mode 0600. Its files are whole after a power cut at any moment.

    They are made at the first write. A key that exists is never changed: a run that gives the
    same pulses again goes on where it ends, and any other is refused.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._paths = Path(path), pulses_path(path)
        if not (folder := self._paths[0].parent).is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist")
        self._stack = contextlib.ExitStack()
        self._files: list[BinaryIO] = []
        self._count, self._checked, self._last_pulse = 0, 0, -1
        self._tail: Bits = np.empty(0, np.uint8)
        """The bits of a last byte that is not full."""
        self._found = [path for path in self._paths if os.path.lexists(path)]
        self._earlier = None if self._is_unbegun() else self._open_earlier()
        if not any(path.exists() and path.stat().st_size for path in self._paths):
            check_replaceable(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def as_before(
        self, pulses: Slots, in_key: NDArray[np.bool_], drawn: NDArray[np.intp]
    ) -> NDArray[np.bool_]:
        """Which of a run's next pulses are in the key, as an earlier run had it.

        It may differ from `in_key` only at the places `drawn`. Any other difference is refused.
        """
        if self._earlier is None or self._checked == len(self._earlier):
            return in_key
        count = min(self._earlier.place_after(int(pulses[-1])) - self._checked, len(pulses) + 1)
        written = self._earlier.pulses(self._checked, count)
        self._checked += count
        covered = pulses <= self._last_pulse
        settled, drawn = in_key.copy(), drawn[covered[drawn]]
        settled[drawn] = np.isin(pulses[drawn], written)
        if not np.array_equal(pulses[settled & covered], written):
            raise self._in_the_way(
                "holds the raw key of other tags or settings, or of an older release's rules"
            )
        return settled

    def write(self, pulses: Slots, bits: Bits) -> None:
        """Add the bits, each 0 or not, whose pulses lie beyond those written, and sync them."""
        new = int(pulses.searchsorted(self._last_pulse, side="right"))
        pulses, bits = pulses[new:], np.append(self._tail, bits[new:])
        with self._writing():
            key, numbers = self._files or self._open()
            if not len(pulses):
                return
            _write_at(key, self._count // 8, np.packbits(bits).tobytes())
            end = GROWING_HEADER_BYTES + 8 * self._count
            _write_at(numbers, end, pulses.astype(_PULSE).tobytes())
            # The header comes last: a reader never sees a count that the files cannot back.
            _write_at(numbers, 0, growing_header(_PULSE, self._count + len(pulses)))
        self._count, self._tail = self._count + len(pulses), bits[len(bits) // 8 * 8 :]

    def close(self) -> None:
        with self._writing():
            self._stack.close()

    def _is_unbegun(self) -> bool:
        """Whether there are no files, or only what a full disk or a power cut left of new ones."""
        key, numbers = self._paths
        if any(path.is_symlink() or not path.is_file() for path in self._found):
            return False
        if key in self._found and key.stat().st_size:
            return False
        if numbers not in self._found:
            return True
        with open_file(numbers) as file:
            start = file.read(GROWING_HEADER_BYTES + 1)
        header = growing_header(_PULSE, 0)
        return header.startswith(start) or start == bytes(len(header))

    def _open_earlier(self) -> RawKey:
        try:
            earlier = RawKey(self._paths[0])
        except InputError:
            raise self._in_the_way("or its .npy exists, but they are no raw key") from None
        if earlier.header.start != GROWING_HEADER_BYTES:
            earlier.close()
            raise self._in_the_way("was not written by sift")
        self._stack.callback(earlier.close)
        self._count = count = len(earlier)
        self._tail = earlier.bits(count // 8 * 8, count % 8)
        self._last_pulse = int(earlier.pulses(count - 1, 1)[0]) if count else -1
        return earlier

    def _in_the_way(self, why: str) -> InputError:
        return InputError(f"{self._paths[0]}: {why}. Keys are never replaced: name a new file")

    def _open(self) -> list[BinaryIO]:
        flags = os.O_WRONLY | getattr(os, "O_BINARY", 0)
        for path in self._paths:
            handle = os.open(path, flags | (0 if path in self._found else _NEW), 0o600)
            self._files.append(self._stack.enter_context(os.fdopen(handle, "wb")))
            path.chmod(0o600)
        _write_at(self._files[1], 0, growing_header(_PULSE, self._count))
        os.fsync(self._files[0].fileno())  # an earlier release may have left it unsynced
        sync_folder(self._paths[0].parent)
        return self._files

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(f"{self._paths[0]}: was not written: {error.strerror}") from None


def _write_at(file: BinaryIO, place: int, data: bytes) -> None:
    file.seek(place)
    file.write(data)
    file.flush()
    os.fsync(file.fileno())
