"""Finding the header, and with it the separator, below any title and comments."""

import codecs
import re
from collections.abc import Iterator, Sequence

from qkdpost.errors import InputError, nearest, show
from qkdpost.formats.table.cells import Layout, split_line
from qkdpost.formats.text import decode

MAX_LINES_ABOVE_HEADER = 1000
MAX_HEADER_BYTES = 2**16

_SEPARATORS = b",", b";", b"\t", b"|", b" "
_COMMENT_SIGNS = b"#% \t"


def heading_key(heading: str) -> str:
    """What counts in a column's name: `Alice's basis` and `aliceBasis` are `alice_basis`."""
    return re.sub(r"['’]s\b|[\W_]", "", heading.casefold()).replace("μ", "mu")


def find_header(
    lines: Iterator[bytes], name: str, required: Sequence[Sequence[str]], optional: Sequence[str]
) -> tuple[Layout, int]:
    """The layout and the header's line number. This may take lines beyond the header."""
    names = [*(column for group in required for column in group), *optional]
    wanted = {heading_key(column): column for column in names}
    commented: tuple[Layout, int] | None = None
    closest: tuple[int, int, list[str]] = 0, 0, []
    empty = True
    for number, line in zip(range(1, MAX_LINES_ABOVE_HEADER + 2), lines, strict=False):
        line = line.replace(codecs.BOM_UTF8, b"")
        if b"\0" in line:
            raise InputError(f"{name}: holds binary data, but must be CSV text")
        empty = empty and not line.strip()
        if len(line) > MAX_HEADER_BYTES:
            continue
        comment = line.lstrip().startswith((b"#", b"%"))
        for separator, cells in _splits(line, comment):
            keys = [heading_key(decode(cell)) for cell in cells]
            found = [wanted[key] for key in keys if key in wanted]
            if all(any(column in found for column in group) for group in required):
                if twice := next((column for column in found if found.count(column) > 1), None):
                    raise InputError(f"{name}: line {number}: the column {twice} is there twice")
                columns = {wanted[key]: index for index, key in enumerate(keys) if key in wanted}
                layout = Layout(name, separator, tuple(cells), columns)
                if not comment and separator != b" ":
                    return layout, number
                commented = layout, number
                break
            if len(found) > closest[0]:
                closest = len(found), number, [decode(cell) for cell in cells]
        else:
            # numpy.savetxt writes the header as a comment, and a title may list the columns in
            # a sentence. Such a line is the header only if rows follow it.
            if commented and not comment and _is_row(line, commented[0]):
                return commented
    if commented:
        return commented
    raise _no_header(name, required, wanted, closest[1:], empty)


def _splits(line: bytes, comment: bool) -> Iterator[tuple[bytes, list[bytes]]]:
    for separator in _SEPARATORS:
        # In `#,pulse,…` the sign is the heading of a column of row numbers.
        bare = line.lstrip(_COMMENT_SIGNS) if comment and separator == b" " else line
        cells = split_line(bare, separator)
        if cells and (len(cells) > 1 or separator == b" "):
            yield (separator if len(cells) > 1 else b","), cells


def _is_row(line: bytes, layout: Layout) -> bool:
    cells = split_line(line, layout.separator) or []
    ours = [cells[index] for index in layout.columns.values() if index < len(cells)]
    return len(ours) >= len(layout.columns) - 1 and any(cell[:1].isalnum() for cell in ours)


def _no_header(
    name: str,
    required: Sequence[Sequence[str]],
    wanted: dict[str, str],
    closest: tuple[int, list[str]],
    empty: bool,
) -> InputError:
    number, headings = closest
    needed = "the columns " + ", ".join(" or ".join(group) for group in required)
    if empty:
        return InputError(f"{name}: is empty; it needs a header that names {needed}")
    if not headings:
        return InputError(
            f"{name}: has no header: one of the first {MAX_LINES_ABOVE_HEADER} lines of a CSV "
            f"file must name {needed}"
        )
    keys = {heading_key(heading): heading for heading in headings}
    missing = next(group for group in required if not any(heading_key(c) in keys for c in group))
    others = [heading for key, heading in keys.items() if key not in wanted]
    slip = next(filter(None, (nearest(column, others) for column in missing)), None)
    hint = f"is {show(slip)} meant to be it?" if slip else f"it must name {needed}"
    return InputError(
        f"{name}: line {number}: the header has no column {' or '.join(missing)}; {hint}"
    )
