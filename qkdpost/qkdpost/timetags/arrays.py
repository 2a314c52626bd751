"""Tags that a program hands over as arrays, in place of a file."""

from collections.abc import Iterable
from typing import Any

from qkdpost.timetags.reader import ARRAYS_NAME, TagReader


class ArrayReader(TagReader):
    """For callers that take either a reader or arrays in picoseconds."""

    def __init__(self, chunks: Iterable[Any]) -> None:
        super().__init__(chunks, ARRAYS_NAME)
