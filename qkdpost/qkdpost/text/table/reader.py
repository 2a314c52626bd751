"""One pass over a CSV file: its header, then its rows in chunks."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

from qkdpost.errors import InputError
from qkdpost.text.decoding import Source, Text, decode, open_text
from qkdpost.text.table.cells import MAX_ROW_BYTES, split_irregular, split_regular
from qkdpost.text.table.chunk import Chunk
from qkdpost.text.table.header import assume_header, find_header
from qkdpost.text.table.sheets import FindLayout, SheetText
from qkdpost.text.table.wholes import WholeColumn
from qkdpost.text.workbook import OLD_OFFICE_MAGIC, ZIP_MAGIC, open_workbook

_MAX_PREAMBLE_BYTES = 2**20


class Table:
    """An open CSV file. `columns` maps each wanted name that it has to its heading as typed."""

    def __init__(self, text: Text | SheetText, find: FindLayout) -> None:
        self.name = text.name
        self.is_sheet = isinstance(text, SheetText)
        self._text = text
        self._pieces = iter(text)
        self._held = b""
        self._layout = find(self._first_lines(), self.name)
        header_line = self._layout.line
        lines = self._held.split(b"\n", header_line)
        self._above, self._held = lines[: max(0, header_line - 1)], b"".join(lines[header_line:])
        self._line = header_line + 1
        self.columns = {
            name: decode(self._layout.headings[index])
            for name, index in self._layout.columns.items()
        }

    @property
    def other_headings(self) -> list[str]:
        """Those of the columns that are not read."""
        ours = self._layout.columns.values()
        return [decode(each) for i, each in enumerate(self._layout.headings) if i not in ours]

    @property
    def lines_above(self) -> list[str]:
        """The title and comments that were skipped."""
        return list(map(decode, self._above))

    @property
    def position(self) -> int:
        """How many bytes of the file, as it is stored, have been read."""
        return self._text.position

    def __iter__(self) -> Iterator[Chunk]:
        layout = self._layout
        wholes = {name: WholeColumn(layout.separator) for name in layout.columns}
        while True:
            end = self._held.rfind(b"\n") + 1
            block, self._held = self._held[:end], self._held[end:]
            if block:
                if cells := split_regular(block, self._line, layout):
                    self._line += len(cells.lines)
                else:
                    cells, rest = split_irregular(block, self._line, layout, last=False)
                    self._line += block.count(b"\n") - rest.count(b"\n")
                    self._held = rest + self._held
                if cells.lines:
                    yield Chunk(cells, layout, wholes, unterminated=False)
            if len(self._held) > MAX_ROW_BYTES:
                raise InputError(
                    f"{self.name}: line {self._line}: a row may have up to {MAX_ROW_BYTES:,} "
                    "bytes; this one lacks a line break or a closing quote"
                )
            if not self._read_more():
                break
        # DOS ends a text with Ctrl-Z.
        last, self._held = self._held.removesuffix(b"\x1a"), b""
        cells, _ = split_irregular(last, self._line, layout, last=True)
        if cells.lines:
            yield Chunk(cells, layout, wholes, unterminated=True)

    def _read_more(self) -> bool:
        piece = next(self._pieces, b"")
        self._held += piece
        return bool(piece)

    def _first_lines(self) -> Iterator[bytes]:
        """The file's lines, which stay held."""
        start = 0
        while True:
            while (end := self._held.find(b"\n", start)) >= 0:
                yield self._held[start:end]
                start = end + 1
            if len(self._held) > _MAX_PREAMBLE_BYTES or not self._read_more():
                yield self._held[start:]
                return


@contextlib.contextmanager
def open_table(
    source: Source,
    required: Sequence[str | Sequence[str]],
    optional: Sequence[str] = (),
    *,
    name: str | None = None,
    order: Sequence[str] | None = None,
) -> Iterator[Table]:
    """Open a CSV file or a workbook, and find its header. Messages call it `name`, or its path."""
    groups = [(group,) if isinstance(group, str) else group for group in required]
    find = partial(find_header, required=groups, optional=optional)
    if order:
        find = partial(assume_header, order=order, required=groups)
    with open_text(source, name) as text:
        head, pieces = text.stored
        if head.startswith((ZIP_MAGIC, OLD_OFFICE_MAGIC)):
            with open_workbook(pieces, text.name) as sheets:
                yield Table(SheetText(sheets, text.name, text.position, find), find)
        else:
            yield Table(text, find)
