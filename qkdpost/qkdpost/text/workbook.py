"""An .xlsx workbook's sheets, as rows of text. openpyxl reads it, and is loaded only then."""

import contextlib
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from typing import IO, Any

from qkdpost.errors import InputError, QkdpostError, show

ZIP_MAGIC, OLD_OFFICE_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MAX_ROWS = 2**20
"""A sheet's last row. A spreadsheet drops what does not fit."""
DIGITS_KEPT = 15
MAX_STORED_BYTES = 2**27
MAX_SHEETS_BYTES = 2**30
MAX_OTHER_BYTES = 2**25
"""For the parts that are loaded whole, such as the table of texts."""
MAX_SHEETS = 100

_MAX_PACKING = 200  # sheets of real data pack 10 to 30 times
_ROWS_AT_ONCE = 256
_AS_CSV = "save the table as CSV"
_OTHER_KINDS = {
    "content.xml": "an OpenDocument file, such as .ods",
    "xl/workbook.bin": "a binary workbook, .xlsb",
    "Index/Document.iwa": "a document of Apple's Numbers",
}
# Libraries that write formulas store 0 for their values, and ask for them to be worked out.
_STALE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")


class Unusable(str):
    """What is wrong with a cell, in place of its text. It matters only in a column that is read."""


_NOT_WORKED_OUT = Unusable(
    "is a formula whose value was not saved; recalculate the workbook in a spreadsheet, and save it"
)
_DATE = Unusable("is a date or a time of day; format the column as numbers, and enter it again")
_ROUNDED = Unusable(
    f"has over {DIGITS_KEPT} digits, and a spreadsheet rounds such numbers; take it from the "
    "original again, as CSV or in a column that is formatted as text"
)


class Sheet:
    """`expected_rows` is what the file claims, and may be wrong."""

    def __init__(self, book: str, cells: Any, saved_values: Callable[[], Any] | None) -> None:
        self.title: str = cells.title
        self.name = f"{book}: sheet {show(self.title)}"
        self.expected_rows: int = cells.max_row or MAX_ROWS
        self._cells, self._saved_values = cells, saved_values

    def rows(self, width: int | None = None) -> Iterator[list[str]]:
        """Every row from the first, empty ones too, cut or filled to `width` if that is given."""
        saved: Iterator[Any] | None = None
        taken = 0
        for number, row in enumerate(self._stored(self._cells, width), start=1):
            # openpyxl gives either formulas or their values, so only formulas cost a second pass.
            if self._saved_values and any(cell.data_type == "f" for cell in row):
                saved = saved or self._stored(self._saved_values()[self.title], width)
                values, taken = next(islice(saved, number - taken - 1, None)), number
                pairs = zip(row, values, strict=True)
                texts = [_text(value, formula=cell.data_type == "f") for cell, value in pairs]
            else:
                texts = [_text(cell) for cell in row]
            if number >= MAX_ROWS and any(texts):
                raise InputError(
                    f"{self.name}: is filled to row {MAX_ROWS:,}, where a spreadsheet cuts off "
                    "longer data; use the original file"
                )
            yield texts

    def _stored(self, cells: Any, width: int | None) -> Iterator[Any]:
        cells.reset_dimensions()  # or rows past a wrongly stated size would be dropped
        rows = islice(cells.iter_rows(max_col=width), MAX_ROWS)
        while True:
            with _reading(self.name):
                some = list(islice(rows, _ROWS_AT_ONCE))
            if not some:
                return
            yield from some


def _text(cell: Any, formula: bool = False) -> str:
    value, kind = cell.value, cell.data_type
    if value is None:
        return _NOT_WORKED_OUT if formula and kind != "str" else ""
    if kind == "n":
        return _ROUNDED if abs(value) >= 10**DIGITS_KEPT else f"{value:.{DIGITS_KEPT}g}"
    if kind == "e" and (value != "#N/A" or cell.column == 1):  # there # would start a comment
        return Unusable(f"holds the error {show(value)}; mend its formula")
    return {"f": _NOT_WORKED_OUT, "d": _DATE}.get(kind) or " ".join(str(value).split())


@contextlib.contextmanager
def open_workbook(pieces: Iterable[bytes], name: str) -> Iterator[list[Sheet]]:
    """The sheets, hidden ones too, of the file whose bytes these are."""
    # A zip archive is read from its end, which a pipe does not allow.
    with tempfile.TemporaryFile() as file:
        for piece in pieces:
            file.write(piece)
            if file.tell() > MAX_STORED_BYTES:
                limit = f"a workbook may have up to {MAX_STORED_BYTES >> 20} MiB"
                raise InputError(f"{name}: {limit}; unpack a zip archive, or {_AS_CSV}")
        stale = _inspect(file, name)
        saved_values = None if stale else cache(lambda: _load(file, name, values=True))
        sheets = _load(file, name, values=False).worksheets
        if not sheets:
            raise InputError(f"{name}: has no sheet that can be read; {_AS_CSV}")
        yield [Sheet(name, sheet, saved_values) for sheet in sheets]


def _inspect(file: IO[bytes], name: str) -> bool:
    """Refuse what is no workbook or too large. Returns whether formulas' values may be stale."""
    file.seek(0)
    if file.read(len(OLD_OFFICE_MAGIC)) == OLD_OFFICE_MAGIC:
        raise InputError(
            f"{name}: is an Office document of the old kind, such as .xls, or has a password; "
            "save it as .xlsx with no password, or as CSV"
        )
    with _reading(name), zipfile.ZipFile(file) as archive:
        parts = {part.filename: part for part in archive.infolist()}
        if "xl/workbook.xml" not in parts:
            for part, kind in _OTHER_KINDS.items():
                if part in parts:
                    raise InputError(f"{name}: is {kind}; save it as .xlsx or as CSV")
            raise InputError(f"{name}: is a zip archive, but no .xlsx workbook; unpack it")
        _check_sizes(parts.values(), name)
        return bool(_STALE.search(archive.read("xl/workbook.xml")))


def _check_sizes(parts: Iterable[zipfile.ZipInfo], name: str) -> None:
    sheets, others = [], 0
    for part in parts:
        if part.file_size > max(2**20, _MAX_PACKING * part.compress_size):
            raise InputError(
                f"{name}: unpacks to over {_MAX_PACKING} times its size, as no table does"
            )
        if re.fullmatch(r"xl/worksheets/[^/]+", part.filename):
            sheets.append(part.file_size)
        elif not part.filename.startswith(("xl/media/", "xl/calcChain")):  # never loaded
            others += part.file_size
    if len(sheets) > MAX_SHEETS or sum(sheets) > MAX_SHEETS_BYTES or others > MAX_OTHER_BYTES:
        raise InputError(
            f"{name}: a workbook may unpack to {MAX_SHEETS} sheets of {MAX_SHEETS_BYTES >> 20:,} "
            f"MiB in all, and {MAX_OTHER_BYTES >> 20} MiB of texts and styles; {_AS_CSV}"
        )


def _load(file: IO[bytes], name: str, *, values: bool) -> Any:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            f"{name}: a workbook needs the package openpyxl, which is not installed: "
            f'run `pip install ".[xlsx]"` in your clone of qkdpost, or {_AS_CSV}'
        ) from None
    with _reading(name):
        return load_workbook(file, read_only=True, data_only=values, keep_links=False)


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
            yield
    except (QkdpostError, MemoryError):
        raise
    except Exception:  # damage shows as any error of zipfile, zlib, expat or openpyxl
        raise InputError(
            f"{name}: is a damaged or cut workbook or zip archive; save it again, as .xlsx or CSV"
        ) from None
