"""Where the cells of some lines start and end.

Regular lines are split by numpy all at once. Lines among which is a comment, a short row or a
quoted separator are split one by one. Both ways give the same cells.
"""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, show
from qkdpost.text.decoding import decode

MAX_ROW_BYTES = 2**20
MARGIN = bytes(24)
"""Lies before the first cell, so that any cell's last 24 bytes can be read as three words."""

Indices = NDArray[np.intp]

_NEWLINE, _QUOTE, _HASH = b'\n"#'
_BLANKS = b" \t"
_COMMENT_STARTS = b"#", b'"#', b"```"


class CutRowError(InputError):
    """The file's last row has no line break and cannot be taken as whole."""

    def __init__(self, message: str) -> None:
        super().__init__(
            f"{message}. The file ends in this row without a line break, as if cut off mid-write: "
            "remove the row, or complete it and end the line"
        )


@dataclass(frozen=True)
class Layout:
    """What a file's header says about its rows."""

    name: str
    line: int
    separator: bytes
    """A space stands for any run of blanks."""
    headings: tuple[bytes, ...]
    columns: Mapping[str, int]
    """The position of each wanted column."""


@dataclass(frozen=True)
class Cells:
    """Cell (row, name) is `data[starts[name][row]:ends[name][row]]`, without quotes or blanks."""

    data: bytes
    starts: Mapping[str, Indices]
    ends: Mapping[str, Indices]
    lines: range | list[int]
    """Each row's line number."""


def split_line(line: bytes, separator: bytes) -> list[bytes] | None:
    """The cells of one row; None if a quote in it is not closed at the end of a cell."""
    if separator == b" ":
        line = line.strip()
    if b'"' not in line:
        if separator == b" ":
            return line.split()
        return [cell.strip() for cell in line.split(separator)]
    cells, start, pattern = [], 0, _cell_pattern(separator)
    while match := pattern.match(line, start):
        quoted, bare, more = match.groups()
        cells.append((bare if quoted is None else quoted.replace(b'""', b'"')).strip())
        if not more:
            return cells
        start = match.end()
    return None


@cache
def _cell_pattern(separator: bytes) -> re.Pattern[bytes]:
    stop = rb" \t" if separator == b" " else re.escape(separator)
    pad = {b" ": b"", b"\t": b" *+"}.get(separator, rb"[ \t]*+")
    more = rb"[ \t]++" if separator == b" " else stop
    # Excel keeps a long number whole if it is written as ="123".
    cell = rb'%s(?:=?"((?:[^"]++|"")*+)"%s|(?!")([^%s\n]*+))' % (pad, pad, stop)
    return re.compile(cell + rb"(?:(%s)|\Z)" % more)


def split_regular(block: bytes, first_line: int, layout: Layout) -> Cells | None:
    """Split whole lines at once; None unless each is a row with one cell for each heading."""
    separator, width = layout.separator, len(layout.headings)
    if (separator == b" " and b"\t" in block) or _holds_header(block, layout):
        return None
    data = MARGIN + block
    text = np.frombuffer(data, np.uint8)
    breaks = text == _NEWLINE
    rows = np.count_nonzero(breaks)
    ends = np.flatnonzero(breaks | (text == separator[0]))
    if len(ends) != rows * width or not breaks[ends[width - 1 :: width]].all():
        return None
    starts = np.empty_like(ends)
    starts[0] = len(MARGIN)
    np.add(ends[:-1], 1, out=starts[1:])
    if separator == b" " and (starts == ends).any():
        return None
    padded = any(blank in block for blank in _BLANKS if blank != separator[0])
    if padded and not _trim(text, starts, ends):
        return None
    if _QUOTE in block:
        quoted = (text[starts] == _QUOTE) & (text[ends - 1] == _QUOTE) & (ends - starts >= 2)
        if 2 * np.count_nonzero(quoted) != np.count_nonzero(text == _QUOTE):
            return None
        starts += quoted
        ends -= quoted
        if any(blank in block for blank in _BLANKS) and not _trim(text, starts, ends):
            return None
    if _HASH in block and (text[starts[::width]] == _HASH).any():
        return None
    some_start_empty = (starts[::width] == ends[::width]).any()
    if some_start_empty and (starts == ends).reshape(rows, width).all(axis=1).any():
        return None
    return Cells(
        data,
        {name: starts[index::width] for name, index in layout.columns.items()},
        {name: ends[index::width].copy() for name, index in layout.columns.items()},
        range(first_line, first_line + rows),
    )


def _holds_header(block: bytes, layout: Layout) -> bool:
    heading = max((layout.headings[index] for index in layout.columns.values()), key=len)
    # Looking for one byte is far quicker than looking for a word, and mostly settles it.
    return all(byte in block for byte in set(heading)) and heading in block


def _trim(text: NDArray[np.uint8], starts: Indices, ends: Indices) -> bool:
    """Move the cells' edges past blanks, unless there are very many."""
    for edges, inside, step in (starts, 0, 1), (ends, -1, -1):
        for _ in range(32):
            edge = text[edges + inside]
            blank = ((edge == _BLANKS[0]) | (edge == _BLANKS[1])) & (starts < ends)
            if not blank.any():
                break
            edges += step * blank
        else:
            return False
    return True


def split_irregular(
    block: bytes, first_line: int, layout: Layout, *, last: bool
) -> tuple[Cells, bytes]:
    """Split lines one by one. Also returns the start of a row that goes on in the next block."""
    rows, numbers = [], []
    lines = block.replace(codecs.BOM_UTF8, b"").split(b"\n")
    unterminated = bool(lines[-1])
    if not unterminated:
        lines.pop()
    index, rest, wanted = 0, b"", layout.columns.values()
    while index < len(lines):
        line, number = lines[index], first_line + index
        index += 1
        if line.lstrip().startswith(_COMMENT_STARTS):
            _check_is_comment(line, number, layout)
            continue
        cells = split_line(line, layout.separator)
        if cells is None:
            end = _end_of_quoted_row(lines, index - 1)
            if end is None and not last:
                rest = b"\n".join([*lines[index - 1 :], b""])
                break
            cells = _multiline_row(lines[index - 1 : end], layout)
            if cells is None or end is None:
                fault = f"{layout.name}: line {number}: a quote opens a cell but does not close it"
                raise CutRowError(fault) if unterminated else InputError(fault)
            index = end
        if any(cells) and tuple(cells) != layout.headings:  # files joined end to end repeat it
            if len(cells) != len(layout.headings):
                _check_uneven(cells, layout, number, unterminated)
            rows.append([cells[place] if place < len(cells) else b"" for place in wanted])
            numbers.append(number)
    return _packed(rows, numbers, layout), rest


def _check_is_comment(line: bytes, number: int, layout: Layout) -> None:
    """Refuse to skip a row that starts with a spreadsheet's #DIV/0!, or a label such as #12."""
    cells = tuple(split_line(line, layout.separator) or ())
    full = len(layout.headings) - len(cells) in (0, 1) and any(cells[1:])
    if full and cells != layout.headings:
        first_is_ours = 0 in layout.columns.values()
        if not re.match(rb'[\s"]*#+(?: |\d)' if first_is_ours else rb'[\s"]*#+ ', line):
            raise InputError(
                f"{layout.name}: line {number} starts with {show(decode(cells[0]))} but has a "
                "row's cells; mend the row, or put a space after the # if it is a comment"
            )


def _end_of_quoted_row(lines: list[bytes], start: int) -> int | None:
    quotes = 0
    for index in range(start, len(lines)):
        quotes += lines[index].count(b'"')
        if quotes % 2 == 0:
            return index + 1
    return None


def _multiline_row(lines: list[bytes], layout: Layout) -> list[bytes] | None:
    """A row with line breaks inside quotes, unless stray quotes seem to have swallowed rows."""
    full = sum(line.count(layout.separator) >= len(layout.headings) - 1 for line in lines)
    return split_line(b"\n".join(lines), layout.separator) if full < 2 else None


def _check_uneven(cells: list[bytes], layout: Layout, line: int, unterminated: bool) -> None:
    """Allow only what spreadsheets and editors do: drop or add empty cells at a row's end."""
    width = len(layout.headings)
    fault = f"{layout.name}: line {line} has {len(cells)} cells, but the header has {width}"
    if any(cells[width:]) and not cells[width].startswith(b"#"):
        if layout.separator == b",":
            fault += "; a number with a comma in it needs quotes, or semicolons between the cells"
        raise InputError(fault)
    if unterminated and len(cells) < width:
        raise CutRowError(fault)
    if len(cells) >= width:
        return
    if layout.separator == b" " and width - 1 not in layout.columns.values():
        raise InputError(f"{fault}; spaces cannot show which cell is empty, so use commas")
    # Editors trim the blanks that end a line. Elsewhere only a letter shows that nothing moved up.
    lacks_ours = len(cells) <= max(layout.columns.values())
    if lacks_ours and not (layout.separator.isspace() or cells[-1].upper() in (b"X", b"Z")):
        raise InputError(f"{fault}; an empty cell still needs its separator")


def _packed(rows: list[list[bytes]], lines: list[int], layout: Layout) -> Cells:
    cells = [row[index] for index in range(len(layout.columns)) for row in rows]
    lengths = np.fromiter(map(len, cells), np.intp, len(cells))
    ends = len(MARGIN) + lengths.cumsum()
    shape = len(layout.columns), len(rows)
    return Cells(
        b"".join([MARGIN, *cells]),
        dict(zip(layout.columns, (ends - lengths).reshape(shape), strict=True)),
        dict(zip(layout.columns, ends.reshape(shape), strict=True)),
        lines,
    )
