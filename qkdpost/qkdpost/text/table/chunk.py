"""Some consecutive rows, whose columns are converted when they are asked for."""

import re
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, show
from qkdpost.text.decoding import decode
from qkdpost.text.numbers import parse_number
from qkdpost.text.table.cells import MARGIN, Cells, CutRowError, Indices, Layout
from qkdpost.text.table.decimals import read_decimals
from qkdpost.text.table.spellings import is_empty, parse_flag
from qkdpost.text.table.wholes import WholeColumn
from qkdpost.text.table.words import read_digits, spelling_keys

T = TypeVar("T")
Value = TypeVar("Value", np.uint8, np.float64)

_COMMON_SPELLINGS = 48
_SIGNED = "must be from −2^63 to 2^63 − 1"
_TELLS_A_BIT = re.compile(r"[01]|^\W*[tfyn]", re.IGNORECASE)


def describe_cell(name: str, value: object) -> str:
    """A cell for a message. Bits, states and error flags are secret, even when mistyped."""
    is_state = name.endswith(("state", "polarization", "polarisation")) and value not in ("", None)
    if is_state or (name.endswith(("bit", "error")) and _TELLS_A_BIT.search(show(value))):
        return f"{name} (secret, so not shown)"
    return f"{name} is empty" if value in ("", None) else f"{name} = {show(value)}"


class Chunk:
    """Rows of a table. Methods take a column's name, and raise InputError for a bad cell."""

    def __init__(
        self, cells: Cells, layout: Layout, wholes: Mapping[str, WholeColumn], *, unterminated: bool
    ) -> None:
        self.unterminated = unterminated
        """Whether this is the file's last row, and has no line break."""
        self._cells, self._layout, self._wholes = cells, layout, wholes

    def __len__(self) -> int:
        return len(self._cells.lines)

    def __contains__(self, name: str) -> bool:
        return name in self._layout.columns

    def line(self, row: int) -> int:
        """The line of the file on which a row starts, counted from 1."""
        return self._cells.lines[row]

    def error(self, row: int, name: str, rule: str) -> InputError:
        """The error to raise for a cell that breaks `rule`."""
        cell = describe_cell(name, self._cell(row, name))
        message = f"{self._layout.name}: line {self.line(row)}: {cell}: {rule}"
        if self.line(row) == self._layout.line + 1:
            cells = " ".join(self._cell(row, column) for column in self._layout.columns)
            if not re.search(r"\d|\b[XZxz]\b", cells):
                message += "; if this is a row of units, remove it"
        cut = self.unterminated and (self.open_cell(name) is not None or not self._cell(row, name))
        return CutRowError(message) if cut else InputError(message)

    def open_cell(self, name: str) -> str | None:
        """This column's cell if the file ends in it, so that its end may be missing."""
        is_last = self._layout.columns.get(name) == len(self._layout.headings) - 1
        return self._cell(0, name) if self.unterminated and is_last else None

    def text(self, name: str) -> list[str]:
        """The cells without quotes and surrounding blanks."""
        return self._texts(name, np.arange(len(self)))

    def whole(self, name: str) -> NDArray[np.uint64]:
        """Exact whole numbers from 0 to 2^64 − 1."""
        return self._integers(name, 0, 2**64 - 1, "must be from 0 to 2^64 − 1")

    def signed(self, name: str) -> NDArray[np.int64]:
        """Exact whole numbers from −2^63 to 2^63 − 1."""
        return self._integers(name, -(2**63), 2**63 - 1, _SIGNED).view(np.int64)

    def parts(
        self, name: str, *, mostly_whole: bool = False
    ) -> tuple[NDArray[np.int64], NDArray[np.float64] | None]:
        """Numbers as exact whole parts and fractions, which are None if all cells are digits."""
        self._check_not_shortened(name)
        data, starts, ends = self._cells.data, self._cells.starts[name], self._cells.ends[name]
        if self._cell(0, name).isdigit():
            values, plain = read_digits(data, ends, ends - starts)
            if plain.all() and values.max() < 2**63:
                return values.view(np.int64), None
        split, plain, marked = read_decimals(data, starts, ends, self._layout.separator)
        (wholes, fractions), others = split, np.flatnonzero(~plain)
        texts, column = self._texts(name, others), self._wholes[name]
        column.study([*self._texts(name, np.flatnonzero(marked)[-1:]), *texts])
        parse = partial(column.parse_parts, mostly_whole=mostly_whole)
        for row, cell in zip(others.tolist(), texts, strict=True):
            whole, fractions[row] = self._parsed(row, name, parse, cell)
            if not -(2**63) <= whole < 2**63:
                raise self.error(row, name, _SIGNED)
            wholes[row] = whole
        return wholes, fractions

    def numbers(self, name: str) -> NDArray[np.float64]:
        """Finite real numbers."""
        self._check_not_shortened(name)
        return self._converted(name, parse_number, np.float64)

    def flags(self, name: str, empty: int | None = None) -> NDArray[np.uint8]:
        """0 or 1, and `empty` for an empty cell, which is refused if that is None."""
        return self.coded(
            name, lambda text: empty if empty is not None and is_empty(text) else parse_flag(text)
        )

    def coded(self, name: str, parse: Callable[[str], int]) -> NDArray[np.uint8]:
        """`parse` of each cell, for a column of few spellings. It raises ValueError(rule)."""
        return self._converted(name, parse, np.uint8)

    def _converted(
        self, name: str, parse: Callable[[str], float], kind: type[Value]
    ) -> NDArray[Value]:
        """Parse each common spelling once, and what is left cell by cell."""
        keys = spelling_keys(self._cells.data, self._cells.starts[name], self._cells.ends[name])
        values = np.zeros(len(self), kind)
        left = keys[0] <= len(MARGIN)
        long = ~left
        for _ in range(_COMMON_SPELLINGS):
            if not left[row := int(left.argmax())]:
                break
            same = reduce(np.logical_and, (key == key[row] for key in keys))
            value = kind(self._parsed(row, name, parse, self._cell(row, name)))
            values += same.view(np.uint8) * value  # quicker than assigning through a mask
            left ^= same
        rows = np.flatnonzero(long | left)
        known: dict[str, float] = {}
        for row, text in zip(rows.tolist(), self._texts(name, rows), strict=True):
            if text not in known:
                known[text] = self._parsed(row, name, parse, text)
            values[row] = known[text]
        return values

    def _integers(self, name: str, least: int, most: int, rule: str) -> NDArray[np.uint64]:
        """The numbers modulo 2^64."""
        self._check_not_shortened(name)
        data, starts, ends = self._cells.data, self._cells.starts[name], self._cells.ends[name]
        values, plain = read_digits(data, ends, ends - starts)
        if not plain.all():
            # A minus sign, or the .0 that pandas adds, need not cost the speed.
            text = np.frombuffer(data, np.uint8)
            minus = (text.take(starts, mode="clip") == ord("-")) & (least < 0)
            point = (text[ends - 1] == ord("0")) & np.isin(text[ends - 2], list(b".,"))
            digits_end = ends - 2 * point
            values, plain = read_digits(data, digits_end, digits_end - starts - minus)
            plain &= values <= np.where(point, np.uint64(2**53), np.uint64(most))
            np.negative(values, out=values, where=minus)
        elif most < 10**19:
            plain = values <= most
        others = np.flatnonzero(~plain)
        texts, column = self._texts(name, others), self._wholes[name]
        column.study(texts)
        for row, cell in zip(others.tolist(), texts, strict=True):
            if not least <= (number := self._parsed(row, name, column.parse, cell)) <= most:
                raise self.error(row, name, rule)
            values[row] = number % 2**64
        return values

    def _check_not_shortened(self, name: str) -> None:
        column, cell = self._wholes[name], self.open_cell(name)
        if cell is not None and len(cell) < column.last_length:
            raise self.error(0, name, "is shorter than the number above it")
        column.last_length = len(self._cell(len(self) - 1, name))

    def _parsed(self, row: int, name: str, parse: Callable[[str], T], text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise self.error(row, name, str(error)) from None

    def _cell(self, row: int, name: str) -> str:
        cells = self._cells
        return _cleaned(cells.data[cells.starts[name][row] : cells.ends[name][row]])

    def _texts(self, name: str, rows: Indices) -> list[str]:
        data, starts, ends = self._cells.data, self._cells.starts[name], self._cells.ends[name]
        edges = zip(starts[rows].tolist(), ends[rows].tolist(), strict=True)
        return [_cleaned(data[start:end]) for start, end in edges]


def _cleaned(cell: bytes) -> str:
    # A spreadsheet's user types ' before a long number to keep its digits.
    return decode(cell).strip().strip("'‘’“”\u200b").strip()
