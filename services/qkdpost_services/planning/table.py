"""The paper's table as Markdown, whose columns line up on a terminal too."""

from collections.abc import Sequence
from itertools import groupby

from qkdpost_services.planning.display import NOT_COVERED
from qkdpost_simulators.planner.paper import COLUMNS, Row

_KEY = "Key bits per 1e5 pulses: recomputed (printed). The paper's letters are in brackets."


def markdown(rows: Sequence[Row]) -> str:
    parts = [_KEY, *(_part(k, list(part)) for k, part in groupby(rows, lambda row: row.k))]
    if any(row.not_covered for row in rows):
        parts.append(f"({NOT_COVERED})")
    return "\n\n".join(parts)


def _part(k: int, rows: Sequence[Row]) -> str:
    titles = [f"{name} ({letter})" if letter else name for name, letter in COLUMNS.items()]
    lines = [[f"k = {k}", *titles]]
    for row in rows:
        size = f"1e{len(str(row.raw_key_bits)) - 1}"
        lines.append([size, *(_cell(row, name) for name in COLUMNS)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(row: Row, name: str) -> str:
    cell = f"{row.recomputed[name] * 1e5:.3f}" + "*" * (name in row.not_covered)
    if name not in row.printed:
        return cell
    printed = row.printed[name] * 1e5
    return f"{cell} ({printed:.{2 if printed >= 1 else 3}f})"
