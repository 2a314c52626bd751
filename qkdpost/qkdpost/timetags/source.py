"""The bytes of a tag file, and what its decoder has learnt about it."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qkdpost.errors import InputError
from qkdpost.memory import keep_freed_memory
from qkdpost.text.decoding import Readable

CHUNK_RECORDS = 2**17
"""Large enough to spread the cost of a numpy call, small enough for the cache."""


class Source:
    """A file or pipe. Its `read` may give fewer bytes than asked, and gives none at the end."""

    def __init__(self, stream: Readable, name: str) -> None:
        self.stream, self.name = stream, name
        self.tally: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.sync_period_ps: float | None = None
        """Set by formats whose times are counted in sync periods."""
        self.keeps_self_tests = False
        """They are no clicks, but they too leave a detector dead."""
        self._peeked = b""

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, fewer only at the end. They stay unread."""
        while len(self._peeked) < size and (more := self.stream.read(size - len(self._peeked))):
            self._peeked += more
        return self._peeked[:size]

    def read(self, size: int) -> bytes:
        """Up to `size` bytes, without waiting for more than one."""
        data, self._peeked = self._peeked[:size], self._peeked[size:]
        return data or self.stream.read(size)

    def header(self, size: int) -> bytes:
        """Exactly `size` bytes."""
        if len(self.peek(size)) < size:
            raise self.error("the file ends inside its header")
        return self.read(size) if size else b""

    def records(self, dtype: DTypeLike) -> Iterator[NDArray[Any]]:
        """The rest of the file as chunks of whole records. A chunk is counted once it is used."""
        size, rest = np.dtype(dtype).itemsize, b""
        keep_freed_memory()
        while data := self.read(CHUNK_RECORDS * size):
            data = rest + data
            count = len(data) // size
            rest = data[count * size :]
            if count:
                yield np.frombuffer(data, dtype, count)
                self.tally["records"] += count
        if rest:
            self.warn(f"the file is cut: its last record has {len(rest)} of {size} bytes")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def error(self, text: str, index: int | None = None) -> InputError:
        """A complaint about the file, or about record `index` of the chunk in use."""
        place = "" if index is None else f"record {self.tally['records'] + index + 1}: "
        return InputError(f"{self.name}: {place}{text}")


def open_file(path: str | os.PathLike[str]) -> BinaryIO:
    """Without a buffer, so that a read gives what is there now."""
    try:
        return Path(path).open("rb", buffering=0)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def is_table(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith((".csv", ".tsv")) or is_spreadsheet(name)


def is_spreadsheet(name: str) -> bool:
    """Also those that are not read: the table's reader says how to save them."""
    return name.lower().endswith((".xlsx", ".xlsm", ".xls", ".xlsb", ".ods", ".numbers"))
