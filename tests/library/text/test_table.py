import csv
import gzip
import io
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.text.table import CutRowError, open_table
from support.saved_forms import SAVED_FORMS, Trickle


def column(data, kind="whole", name="a", step=2**20):
    source = Trickle(data.encode() if isinstance(data, str) else data, step)
    with open_table(source, ["a", "b"], name="t.csv") as table:
        return [value for chunk in table for value in list(getattr(chunk, kind)(name))]


def under_a(cells, separator=";"):
    return f"a{separator}b\n" + "".join(f"{cell}{separator}x\n" for cell in cells)


@given(st.lists(st.integers(0, 2**64 - 1) | st.integers(0, 10**9)))
def test_whole_numbers_are_exact(numbers):
    assert column(under_a(numbers)) == numbers


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-99, 99)))
def test_signed_numbers_are_exact(numbers):
    assert column(under_a(numbers), "signed") == numbers


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=60))
def test_real_numbers_are_exact(numbers):
    assert column(under_a(numbers), "numbers") == numbers


@given(
    st.lists(st.text('ab ,;"#\né', max_size=4).filter(lambda text: text.count("\n") < 2)),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(1, 200),
)
def test_what_the_csv_module_writes_is_read_back_in_pieces_of_any_size(
    texts, separator, quoting, step
):
    file = io.StringIO()
    rows = [["a", "b", "c", "d"], *([index, text, 0, 0] for index, text in enumerate(texts))]
    csv.writer(file, delimiter=separator, quoting=quoting).writerows(rows)
    assert column(file.getvalue(), step=step) == list(range(len(texts)))
    assert column(file.getvalue(), "text", "b", step) == [text.strip() for text in texts]


@pytest.mark.parametrize("form", SAVED_FORMS)
@pytest.mark.parametrize("step", [1, 7])
def test_a_saved_form_may_be_cut_into_pieces_anywhere(form, step):
    assert column(SAVED_FORMS[form](under_a(range(20))), step=step) == list(range(20))


@pytest.mark.parametrize(
    ("separator", "cells", "numbers"),
    [
        (",", ["12.000", "1234.000"], [12, 1234]),
        (";", ["12.000", "1234.000"], [12, 1234]),
        (";", ["12,000", "1234,000"], [12, 1234]),
        (";", ["12.000", "13.001"], [12_000, 13_001]),
        ("\t", ["12.000", "1.234.567"], [12_000, 1_234_567]),
        (",", ['"12,000"', '"13,001"'], [12_000, 13_001]),
        (",", ["1e6", "1.25e6", "1.00E+07", "1e+12"], [10**6, 1_250_000, 10**7, 10**12]),
        (",", ["1.2345678e+07", "1.23457e+07"], [12_345_678, 12_345_700]),
        (",", ["1.234567890120000000e+11"], [123_456_789_012]),
        (",", ['="123456789012345678"', "'7"], [123_456_789_012_345_678, 7]),
    ],
)
def test_a_column_shows_how_its_whole_numbers_are_meant(separator, cells, numbers):
    assert column(under_a(cells, separator)) == numbers


@pytest.mark.parametrize(
    ("cell", "rule"),
    [
        ("1.23457E+11", "was rounded"),
        ("1,23457E+11", "was rounded"),
        ("1.2E+11", "was rounded"),
        ("1.23457e+06", "was rounded"),
        ("9007199254740994.0", "floating-point"),
        ("9007199254740994.000", "floating-point"),
        ("12.000", "could mean 12000 or 12"),
        ("1,5", "must be a whole number"),
        ("-1", "must be from 0"),
        ("18446744073709551616", "must be from 0"),
    ],
)
def test_a_lossy_or_ambiguous_number_is_refused_with_its_line(cell, rule):
    with pytest.raises(InputError, match=rule) as failure:
        column("Title\r\n\r\na;b\r\n1;x\r\n# note\r\n" + cell + ";x\r\n")
    assert str(failure.value).startswith(f"t.csv: line 6: a = '{cell}': ")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "has no header"),
        ("a,bb\n1,2\n", "line 1: the header lacks the column b; is 'bb' a slip"),
        ("a,b,A\n", "has the column a twice"),
        ("1,2\n3,4\n5,6\na,b\n", "line 4: the header lies below rows"),
        ("a,b\nns,V\n1,2\n", "line 2: .* a row of units"),
        ("a,b\n1,0,4\n", "line 2 has 3 cells, but the header has 2; a number with a comma"),
        ("a,b\n1,2\n#DIV/0!,2\n", "line 3 starts with '#DIV/0!' but has a row's cells"),
        ("n,a,b\n#1,2,3\n", "line 2 starts with '#1'"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote opens a cell"),
        ('a,b\n1,"\n2,y\n3,"\n', "line 2: a quote opens a cell"),
        ("a b c\n1 2\n", "spaces cannot show which cell is empty"),
        pytest.param("a,b\n1," + "x" * 2**21, "line 2: a row may have up to", id="long row"),
        (b"PK\x03\x04rest", "workbook"),
        (b"\x89QKD\0\0\x01\x02", "binary data"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-4], "cut off"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-8] + bytes(8), "damaged"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "UTF-16 text but is damaged or cut"),
    ],
)
def test_a_file_that_cannot_be_read_rightly_is_refused_with_the_cause(data, message):
    with pytest.raises(InputError, match=message):
        column(data)


@pytest.mark.parametrize("end", ["x,12", "x", "x,", 'x,"1235'])
def test_a_cut_last_row_is_told_apart_from_other_faults(end):
    with pytest.raises(CutRowError, match="line 3"):
        column("b,a\nx,1234\n" + end)


def test_rows_of_a_pipe_come_as_they_arrive():
    pipe = Trickle(b"a,b\n1,2\n3,4\n", 8)
    with open_table(pipe, ["a", "b"]) as table:
        assert next(iter(table)).whole("a").tolist() == [1]
        assert (pipe.rest, table.position) == (b"3,4\n", 8)


def test_memory_does_not_grow_with_the_file():
    def peak(megabytes):
        data = gzip.compress(b"a,b\n") + gzip.compress(b"1234567890123,x\n" * 2**16) * megabytes
        tracemalloc.start()
        with open_table(io.BytesIO(data), ["a", "b"]) as table:
            assert sum(len(chunk.whole("a")) for chunk in table) == 2**16 * megabytes
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(32) < 1.5 * peak(2)
