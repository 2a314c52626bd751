"""Tags that a program hands over as arrays, in place of a file."""

import io
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qkdpost.timetags.order import MAX_STEP_BACK_PS, checked, in_order
from qkdpost.timetags.reader import TagReader
from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import SELF_TEST, Tags


class ArrayReader(TagReader):
    """Each chunk is a pair of arrays, times in picoseconds and channels, or has two columns."""

    def __init__(self, chunks: Iterable[Any], name: str = "the tags") -> None:
        self.source, self.format, self._chunks = Source(io.BytesIO(), name), "arrays", chunks

    def __iter__(self) -> Iterator[Tags]:
        chunks = checked(map(self._tags, self._chunks), self.source)
        return in_order(chunks, MAX_STEP_BACK_PS, self.source)

    def _tags(self, chunk: Any) -> Tags:
        columns = [
            np.asarray(c) for c in (chunk if isinstance(chunk, tuple) else np.transpose(chunk))
        ]
        whole = all(c.ndim == 1 and (c.dtype.kind in "iu" or not len(c)) for c in columns)
        if not (len(columns) == 2 and whole and len(columns[0]) == len(columns[1])):
            raise self.source.error(
                "each chunk must be a tuple of two arrays of whole numbers, of one length: times "
                "in picoseconds, and channels"
            )
        for what, column, limit in ("time", columns[0], 2**62), ("channel", columns[1], SELF_TEST):
            if len(column) and (worst := max(-int(column.min()), int(column.max()))) >= limit:
                raise self.source.error(
                    f"a {what} has the size {worst:,}: it must be under {limit:,}"
                )
        # Copies, since a maker's library may fill the same buffer again.
        return Tags(columns[0].astype(np.int64), columns[1].astype(np.int32))
