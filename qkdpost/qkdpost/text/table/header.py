"""Finding the header, and with it the separator, below any title and comments."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from qkdpost.errors import InputError, nearest, show
from qkdpost.text.decoding import decode
from qkdpost.text.numbers import is_number
from qkdpost.text.table.cells import Layout, split_line

MAX_LINES_ABOVE_HEADER = 1000
MAX_HEADER_BYTES = 2**16

_SEPARATORS = b",", b";", b"\t", b"|", b" "
_COMMENT = re.compile(rb"\s*(?:%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's error
_NO_WORD = re.compile(rb"(?i)[\d#]|^(?:|nan|n/?a|-?inf)$")


class NoHeaderError(InputError):
    """No line names all the required columns."""

    closeness = 0
    """−1 for an empty file, or else how many columns the best line names."""


def heading_key(heading: str) -> str:
    """What counts in a column's name: `Alice's basis` and `aliceBasis` are `alice_basis`."""
    return re.sub(r"['’]s\b|[\W_]", "", heading.casefold()).replace("μ", "mu")


def find_header(
    lines: Iterator[bytes], name: str, required: Sequence[Sequence[str]], optional: Sequence[str]
) -> Layout:
    """Take lines until the header is certain, which may be some lines beyond it."""
    choices = [choice for group in required for choice in group]
    wanted = {heading_key(column): column for column in [*_columns(choices), *optional]}
    tentative: Layout | None = None
    closest = Layout(name, 0, b",", (), {})
    above: list[bytes] = []
    for number, line in enumerate(islice(lines, MAX_LINES_ABOVE_HEADER + 1), start=1):
        if b"\0" in line:
            raise InputError(f"{name}: holds binary data, but must be CSV text")
        line = line.replace(codecs.BOM_UTF8, b"")
        comment = line.lstrip().startswith((b"#", b"%"))
        for layout in _layouts(line, name, number, wanted):
            if _unmet(required, layout) is None:
                # numpy.savetxt writes the header as a comment, and a title may list the columns
                # in a sentence. Such a line is the header only if a row comes before a better one.
                if not comment and layout.separator != b" ":
                    return _checked(layout, wanted, above)
                tentative = layout
                break
            if len(layout.columns) > len(closest.columns):
                closest = layout
        else:
            if line.strip() and not comment:
                if tentative and _is_row(line, tentative):
                    break
                above.append(line)
    if tentative:
        return _checked(tentative, wanted, above)
    fault = _no_header(closest, required, empty=not above)
    fault.closeness = len(closest.columns) or -(not above)
    raise fault


def assume_header(
    lines: Iterator[bytes], name: str, order: Sequence[str], required: Sequence[Sequence[str]]
) -> Layout:
    """For columns of numbers that the user names. Rows start at the first line that has them.

    A header just above stays as the headings, but must not give one column another's name.
    """
    names = {heading_key(column): column for group in required for column in group}
    columns = {names[key]: i for i, key in enumerate(map(heading_key, order)) if key in names}
    above = b""
    for number, line in enumerate(islice(lines, MAX_LINES_ABOVE_HEADER + 1), start=1):
        if b"\0" in line:
            raise InputError(f"{name}: holds binary data, but must be CSV text")
        line = line.replace(codecs.BOM_UTF8, b"")
        if separator := _separator_of_row(line, len(order), columns, f"{name}: line {number}"):
            headings = _filled(split_line(above.lstrip(b"#% "), separator))
            if len(headings) != len(order) or any(is_number(decode(each)) for each in headings):
                headings = [column.encode() for column in order]
            for column, index in columns.items():
                own = names.get(heading_key(heading := decode(headings[index])))
                if own and not any({own, column} <= set(group) for group in required):
                    raise InputError(
                        f"{name}: its header calls column {index + 1} {show(heading)}, "
                        f"but --columns calls it {order[index]}"
                    )
            return Layout(name, number - 1, separator, tuple(headings), columns)
        above = line if line.strip(b",;| \t") else above
    raise NoHeaderError(
        f"{name}: none of its first {MAX_LINES_ABOVE_HEADER} lines has the {len(order)} cells "
        f"{', '.join(order)}, with numbers in them"
    )


def _separator_of_row(line: bytes, width: int, columns: dict[str, int], place: str) -> bytes | None:
    if len(line) > MAX_HEADER_BYTES or _COMMENT.match(line):
        return None
    misfit = 0
    for separator in b";", b"\t", b"|", b",", b" ":  # a comma may also mark decimals
        cells = split_line(line, separator) or []
        numbers = [is_number(decode(cell).strip("'")) for cell in cells]
        if len(_filled(cells)) <= width <= len(cells):
            others = [cells[index] for index in columns.values() if not numbers[index]]
            # A damaged first row must be refused, and not skipped as a title such as `Run 7` is.
            damaged = separator != b" " and all(map(_NO_WORD.search, others))
            if not others or (damaged and len(others) < len(columns)):
                return separator
        if len(cells) > 1 and all(numbers):
            misfit = misfit or len(cells)
    if misfit:
        raise InputError(f"{place} has {misfit} cells, but --columns names {width}")
    return None


def _filled(cells: list[bytes] | None) -> list[bytes]:
    """Without the empty cells at the end."""
    cells = cells or []
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _columns(choices: Iterable[str]) -> list[str]:
    return [column for choice in choices for column in choice.split(" and ")]


def _unmet(required: Sequence[Sequence[str]], layout: Layout) -> Sequence[str] | None:
    for group in required:
        if not any(set(_columns([choice])) <= set(layout.columns) for choice in group):
            return group
    return None


def _layouts(line: bytes, name: str, number: int, wanted: dict[str, str]) -> Iterator[Layout]:
    """The line as a header, for each separator that it holds."""
    for separator in _SEPARATORS if len(line) <= MAX_HEADER_BYTES else ():
        # Between other separators, a comment's sign may head a column of row numbers.
        cells = split_line(line.lstrip(b"#% \t") if separator == b" " else line, separator)
        if cells and (len(cells) > 1 or separator == b" "):
            names = (wanted.get(heading_key(decode(cell))) for cell in cells)
            columns = {column: index for index, column in enumerate(names) if column}
            yield Layout(name, number, separator if len(cells) > 1 else b",", tuple(cells), columns)


def _is_row(line: bytes, layout: Layout) -> bool:
    """Whether most of the wanted columns have a cell in this line, and one a number or a basis."""
    cells = split_line(line, layout.separator) or []
    ours = [cells[index] for index in layout.columns.values() if index < len(cells)]
    has_value = any(re.fullmatch(rb"[-+]?\d[-+.,\deE]*|[XZxzHVDA]", cell) for cell in ours)
    return has_value and 2 * sum(map(bool, ours)) > len(layout.columns)


def _checked(layout: Layout, wanted: dict[str, str], above: list[bytes]) -> Layout:
    place = f"{layout.name}: line {layout.line}"
    for index, heading in enumerate(layout.headings):
        column = wanted.get(heading_key(decode(heading)))
        if column and layout.columns[column] != index:
            raise InputError(f"{place}: the header has the column {column} twice")
        if column and b"%" in heading.lstrip(b"#% "):
            raise InputError(
                f"{place}: the column {show(decode(heading))} is in per cent, but must hold "
                f"plain values of {column}"
            )
    # Sorting a sheet moves its header to the end. Skipped as a title, those rows would be lost.
    widths = [
        len(split_line(line, layout.separator) or ()) for line in above if _is_row(line, layout)
    ]
    if widths.count(len(layout.headings)) > max(2, len(above) / 2):
        raise InputError(f"{place}: the header lies below rows of data; move it to the top")
    return layout


def _no_header(closest: Layout, required: Sequence[Sequence[str]], empty: bool) -> NoHeaderError:
    needed = "these columns: " + "; ".join(" or ".join(group) for group in required)
    if not closest.columns:
        fault = (
            "is empty" if empty else f"has no header in its first {MAX_LINES_ABOVE_HEADER} lines"
        )
        return NoHeaderError(f"{closest.name}: {fault}; a header must name {needed}")
    missing = _unmet(required, closest) or ()
    ours = set(closest.columns.values())
    others = [decode(cell) for index, cell in enumerate(closest.headings) if index not in ours]
    slip = next(filter(None, (nearest(column, others) for column in _columns(missing))), None)
    hint = f"is {show(slip)} a slip for it?" if slip else f"it must name {needed}"
    return NoHeaderError(
        f"{closest.name}: line {closest.line}: the header lacks the column "
        f"{' or '.join(missing)}; {hint}"
    )
