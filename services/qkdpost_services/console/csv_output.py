"""Rows on standard output, for a spreadsheet or pandas."""

import csv
import sys
from collections.abc import Iterable, Mapping, Sequence

from qkdpost_services.console.encoding import write_data_as_utf8


def print_csv(rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None) -> None:
    """Given `columns`, rows are printed as they come. Else there is one for every key."""
    if columns is None:
        rows = list(rows)
        columns = list(dict.fromkeys(name for row in rows for name in row))
    write_data_as_utf8()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        writer.writerow(_as_text(row.get(name)) for name in columns)


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a stream id or a warning as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
