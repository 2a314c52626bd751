"""The one sheet of a workbook that holds a table, as the CSV text that it stands for."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from qkdpost.errors import InputError, show
from qkdpost.text.decoding import decode
from qkdpost.text.numbers import is_number
from qkdpost.text.table.cells import Layout
from qkdpost.text.table.header import MAX_LINES_ABOVE_HEADER, NoHeaderError, heading_key
from qkdpost.text.workbook import Sheet, Unusable

FindLayout = Callable[[Iterator[bytes], str], Layout]

_ROWS_IN_A_PIECE = 2**13
_NEEDS_QUOTES = re.compile(r'[,;| "]')


class SheetText:
    """Its lines are the sheet's rows. `position` is a guess until the end, where it is `size`."""

    def __init__(self, sheets: Sequence[Sheet], book: str, size: int, find: FindLayout) -> None:
        self._sheet, self._layout = _choose(sheets, book, find)
        self.name, self.position, self._size = self._sheet.name, 0, size

    def __iter__(self) -> Iterator[bytes]:
        layout = self._layout
        rows = enumerate(self._sheet.rows(len(layout.headings)), start=1)
        while some := list(islice(rows, _ROWS_IN_A_PIECE)):
            for number, row in some:
                for name, index in layout.columns.items() if number > layout.line else ():
                    if isinstance(row[index], Unusable):
                        raise InputError(f"{self.name}: line {number}: {name} {row[index]}")
            self.position = min(self._size, self._size * some[-1][0] // self._sheet.expected_rows)
            yield b"".join(_line(row) + b"\n" for _, row in some)
        self.position = self._size


def _line(row: Sequence[str]) -> bytes:
    return ",".join(map(_quoted, row)).encode(errors="replace")


def _quoted(cell: str) -> str:
    if isinstance(cell, Unusable):
        return "0"  # so that its row still looks like one
    return '"{}"'.format(cell.replace('"', '""')) if _NEEDS_QUOTES.search(cell) else cell


def _choose(sheets: Sequence[Sheet], book: str, find: FindLayout) -> tuple[Sheet, Layout]:
    found, faults = [], []
    for sheet in sheets:
        try:
            found.append((sheet, find(map(_line, sheet.rows()), sheet.name)))
        except NoHeaderError as fault:
            faults.append(fault)
    if not found:
        raise max(faults, key=lambda fault: fault.closeness)
    (chosen, layout), *rivals = found
    if rivals:
        raise InputError(
            f"{book}: the sheets {show([sheet.title for sheet, _ in found])} each hold such a "
            "table; save the one that you mean by itself, or all their rows as one CSV"
        )
    for sheet in sheets:
        if sheet is not chosen and _goes_on(sheet, chosen, layout):
            raise InputError(
                f"{sheet.name} seems to go on with the table of sheet {show(chosen.title)}; "
                "save all their rows as one CSV, or the table's sheet by itself"
            )
    return chosen, layout


def _goes_on(other: Sheet, chosen: Sheet, layout: Layout) -> bool:
    """Whether the other sheet starts with most of the table's header, or with a row like its."""
    theirs = _first_full_row(other, layout, 0)
    if not theirs:
        return False
    headings = [heading_key(decode(layout.headings[index])) for index in layout.columns.values()]
    if 2 * sum(heading_key(cell) in headings for cell in theirs) > len(headings):
        return True
    ours = _first_full_row(chosen, layout, layout.line)
    pairs = [pair for pair in zip(ours, theirs, strict=False) if all(pair)]
    # Words are alike if they are equal or single letters, or stand beside numbers.
    numbers = [(_is_number(one), _is_number(other)) for one, other in pairs]
    return all(one == other for one, other in numbers) and (
        any(one for one, _ in numbers)
        or any(one == other or len(one) == len(other) == 1 for one, other in pairs)
    )


def _first_full_row(sheet: Sheet, layout: Layout, skip: int) -> list[str]:
    """The wanted columns' cells, in the first row that has most of them."""
    for row in islice(sheet.rows(len(layout.headings)), skip, skip + MAX_LINES_ABOVE_HEADER):
        cells = [row[index] for index in layout.columns.values()]
        if 2 * sum(map(bool, cells)) > len(cells):
            return cells
    return []


def _is_number(cell: str) -> bool:
    return isinstance(cell, Unusable) or is_number(cell)
