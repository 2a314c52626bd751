"""Tables in .xlsx workbooks."""

import datetime
import io
import sys
import zipfile

import openpyxl
import pytest

from qkdpost.errors import InputError
from qkdpost.text import workbook
from qkdpost.text.table import open_table

HEADER = ["pulse", "mu", "basis", "error"]
ROWS = [[3, 0.5, "X", True], [7, 0.15, "Z", False], [999_999_999_999_999, 1e-7, "Z", None]]
READ = [[3, 0.5, "X", 1], [7, 0.15, "Z", 0], [999_999_999_999_999, 1e-7, "Z", 2]]
SHEET, BOOK = "xl/worksheets/sheet1.xml", "xl/workbook.xml"


def saved(change=lambda book: None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(file)
    return file.getvalue()


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return file.getvalue()


def edited(data, part, old, new):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name).replace(b" />", b"/>") for name in archive.namelist()}
    parts[part] = parts[part].replace(b"<v></v>", b"<v/>")
    assert old in parts[part]
    return zipped(parts | {part: parts[part].replace(old, new)})


def read(data):
    rows = []
    with open_table(io.BytesIO(data), HEADER, name="run.xlsx") as table:
        for chunk in table:
            columns = chunk.whole("pulse").tolist(), chunk.numbers("mu"), chunk.text("basis")
            rows += map(list, zip(*columns, chunk.flags("error", empty=2), strict=True))
        assert table.position == len(data)
    return rows


def test_a_sheet_as_people_lay_it_out_gives_the_plain_rows():
    def dress(book):
        book["Run"].merge_cells("A1:E1")
        book["Run"]["C4"].number_format = "0%"
        book["Run"].row_dimensions[6].hidden = True

    today = datetime.date(2026, 1, 2)
    run = [
        ['Run 7, "roof"; cold'],
        [],
        [None, "Pulse", "µ", "Basis", "Error", "when,\nroughly"],
        [None, *ROWS[0], today, "a note beside it"],
        [],
        [None, *ROWS[1], "=1/0"],
        [None, *ROWS[2], 10**18],
    ]
    notes = [["Settings"], ["name", "value", "unit", "by"], ["rate", 5, "MHz", "us"]]
    assert read(saved(dress, Empty=[], Notes=notes, Run=run)) == READ


def test_a_long_number_is_exact_as_text():
    assert read(saved(Run=[HEADER, [str(2**63 + 1), 0.5, "X", 0]]))[0][0] == 2**63 + 1


def test_rows_beyond_the_size_that_a_sheet_states_are_read():
    assert read(edited(saved(Run=[HEADER, *ROWS]), SHEET, b'"A1:D4"', b'"A1:B2"')) == READ


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (10**15, "pulse has over 15 digits"),
        (float(2**60), "pulse has over 15 digits"),
        (datetime.date(2026, 1, 2), "pulse is a date"),
        ("=A2+1", "pulse is a formula whose value was not saved"),
        ("#REF!", "pulse holds the error '#REF!'"),
        ("#N/A", "pulse holds the error '#N/A'"),
        (7.5, "pulse = '7.5': must be a whole number"),
    ],
)
def test_a_cell_that_cannot_be_trusted_is_named(cell, words):
    with pytest.raises(InputError, match=f"run.xlsx: sheet 'Run': line 4: {words}"):
        read(saved(Run=[HEADER, ROWS[0], [], [cell, 0.5, "X", 0]]))


def test_a_formula_counts_only_if_a_spreadsheet_has_worked_it_out():
    rows = [HEADER, [3, 0.5, "X", "=1"], ROWS[1], [*ROWS[2][:3], "=T(1)"]]
    asked = b' fullCalcOnLoad="1"'
    bare = saved(Run=rows)
    valued = edited(bare, SHEET, b"<f>1</f><v/>", b"<f>1</f><v>1</v>")
    valued = edited(valued, SHEET, b'<c r="D4">', b'<c r="D4" t="str">')
    assert read(edited(valued, BOOK, asked, b"")) == READ
    for data in valued, edited(bare, BOOK, asked, b""):
        with pytest.raises(InputError, match="line 2: error is a formula"):
            read(data)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ([HEADER, ROWS[1]], r"the sheets \['Run', 'More'\] each hold such a table"),
        ([ROWS[1]], "sheet 'More' seems to go on with the table of sheet 'Run'"),
        ([["Part 2"], [], ROWS[2]], "seems to go on"),
        ([[*HEADER[:3], "eror"], ROWS[1]], "seems to go on"),
    ],
)
def test_no_sheet_is_picked_or_dropped_in_silence(more, words):
    with pytest.raises(InputError, match=words):
        read(saved(Run=[HEADER, ROWS[0]], More=more))


def test_the_sheet_nearest_to_a_table_is_the_one_that_is_blamed():
    with pytest.raises(InputError, match="sheet 'Run': line 1: the header lacks the column error"):
        read(saved(Empty=[], Notes=[["cold"]], Run=[HEADER[:3], ROWS[0]]))


def test_a_sheet_that_is_full_was_cut_off(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_ROWS", 5)
    assert read(saved(Run=[HEADER, *ROWS])) == READ
    with pytest.raises(InputError, match="is filled to row 5"):
        read(saved(Run=[HEADER, *ROWS, ROWS[0]]))


@pytest.mark.parametrize(
    "limit", ["MAX_STORED_BYTES", "MAX_SHEETS_BYTES", "MAX_OTHER_BYTES", "MAX_SHEETS"]
)
def test_a_workbook_has_limits(monkeypatch, limit):
    monkeypatch.setattr(workbook, limit, 0)
    with pytest.raises(InputError, match=r"a workbook may .* CSV"):
        read(saved(Run=[HEADER, *ROWS]))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda data: b"\xd0\xcf\x11\xe0" + bytes(600), r"such as \.xls.*save it as \.xlsx"),
        (lambda data: zipped({"content.xml": ""}), r"\.ods; save it as \.xlsx"),
        (lambda data: zipped({"run.csv": ""}), "is a zip archive, but no"),
        (lambda data: data[:-100], "damaged or cut"),
        (lambda data: edited(data, SHEET, b"</sheetData>", b""), "damaged or cut"),
        (lambda data: edited(data, SHEET, b"<sheetData>", b" " * 2**22), "over 200 times"),
    ],
    ids=["xls", "ods", "zip", "cut", "bad xml", "bomb"],
)
def test_what_is_no_sound_workbook_is_named(make, words):
    with pytest.raises(InputError, match=words):
        read(make(saved(Run=[HEADER, *ROWS])))


def test_without_the_library_the_extra_is_named(monkeypatch):
    data = saved(Run=[HEADER, *ROWS])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r'pip install "\.\[xlsx\]"'):
        read(data)
