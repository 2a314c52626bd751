"""An untrusted list of maps, one for each record, seen as the columns of a table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, show
from qkdpost.records import MAX_BATCH_RECORDS, MAX_PULSE
from qkdpost.text.table.chunk import describe_cell
from qkdpost.text.table.header import heading_key
from qkdpost.text.table.wholes import WholeColumn

MAX_KEYS = 256
"""Different keys in one list."""
_MAX_TEXT = 256
_PLAIN_TYPES = {int, float, bool, str, type(None)}


class MapColumns:
    """The values under `names`. A key in `never` is refused with its rule; others are ignored."""

    def __init__(self, rows: object, names: Sequence[str], never: Mapping[str, str]) -> None:
        self._rows = _checked_rows(rows)
        self._columns: dict[str, list[Any]] = {}
        keys: set[object] = set().union(*self._rows)
        if len(keys) > MAX_KEYS:
            raise InputError(f"records has {len(keys)} different keys: the limit is {MAX_KEYS}")
        known = {heading_key(name): name for name in (*names, *never)}
        for key in sorted(keys, key=show):
            text = key.decode(errors="replace") if isinstance(key, bytes) else key
            name = known.get(heading_key(text[:_MAX_TEXT])) if isinstance(text, str) else None
            if name in never or name in self._columns:
                index = next(index for index, row in enumerate(self._rows) if key in row)
                rule = never.get(name or "", f"another key of this batch also means {name}")
                raise InputError(f"record {index}: has the key {show(key)}: {rule}")
            if name:
                self._columns[name] = [row.get(key) for row in self._rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def open_cell(self, name: str) -> None:
        """A message arrives whole or not at all."""

    def error(self, row: int, name: str, rule: str) -> InputError:
        """The error to raise for a value that breaks `rule`."""
        value = self._values(name)[row]
        if value is None:
            return InputError(f"record {row}: {name} is missing: {rule}")
        if type(value) not in _PLAIN_TYPES:  # it could hold anything, key bits too
            return InputError(f"record {row}: {name} is of type {type(value).__name__}: {rule}")
        return InputError(f"record {row}: {describe_cell(name, value)}: {rule}")

    def whole(self, name: str) -> NDArray[np.uint64]:
        """Exact whole numbers from 0 to 2^64 − 1."""
        values, column = self._values(name), WholeColumn(b"")
        numbers = list(values)
        for row, value in enumerate(values):
            if type(value) is not int:
                numbers[row] = value = self._parsed(row, name, column.parse, value)
            if not 0 <= value <= MAX_PULSE:
                raise self.error(row, name, "must be from 0 to 2^64 − 1")
        return np.array(numbers, np.uint64)

    def coded(self, name: str, parse: Callable[[str], int]) -> NDArray[np.uint8]:
        """`parse` of each value as text; None is empty."""
        values = self._values(name)
        known: dict[tuple[type, object], int] = {}
        codes = bytearray(len(values))
        for row, value in enumerate(values):
            try:
                codes[row] = known[type(value), value]  # with the type, as True == 1
            except (KeyError, TypeError):
                codes[row] = known[type(value), value] = self._parsed(row, name, parse, value)
        return np.frombuffer(codes, np.uint8)

    def _values(self, name: str) -> list[Any]:
        return self._columns.get(name) or [None] * len(self)

    def _parsed(self, row: int, name: str, parse: Callable[[str], int], value: object) -> int:
        if type(value) not in _PLAIN_TYPES:
            raise self.error(row, name, "must be a number or text")
        if isinstance(value, float) and abs(value) > 2**53:
            raise self.error(row, name, "is a float too large to be exact; send an integer")
        try:
            return parse("" if value is None else str(value).strip())
        except ValueError as error:
            raise self.error(row, name, str(error)) from None


def _checked_rows(rows: object) -> Sequence[dict[object, object]]:
    if not isinstance(rows, list | tuple):
        raise InputError(f"records is of type {type(rows).__name__}: must be a list of maps")
    if len(rows) > MAX_BATCH_RECORDS:
        raise InputError(f"records lists {len(rows)}: the limit is {MAX_BATCH_RECORDS} a batch")
    for index, row in enumerate(rows):
        if not isinstance(row, dict):
            raise InputError(f"record {index}: is of type {type(row).__name__}: must be a map")
    return rows
