"""Tags as text, .npy and arrays: their units and their columns."""

import gzip
import io
import math
import random
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from qkdpost import InputError
from qkdpost.timetags import LOST, TagReader, Tags, open_tags, summarize
from qkdpost.timetags.units import parse_unit
from support.tags import Trickle

CASES = Path(__file__).parent / "cases"
TIMES, CHANNELS = np.array([2**53 + 1, 2**53 + 3, 2**53 + 9]), np.array([1, 4, 2])
PAIRS = list(zip(TIMES.tolist(), CHANNELS.tolist(), strict=True))


def pairs(reader):
    return [
        pair
        for tags in reader
        for pair in zip(tags.times.tolist(), tags.channels.tolist(), strict=True)
    ]


def read(data, most=2**30, **options):
    data = data.encode() if isinstance(data, str) else data
    return pairs(TagReader(Trickle(data, most), "bob", **options))


def from_arrays(given, **options):
    with open_tags(given, **options) as reader:
        return pairs(reader)


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "options"),
    [("ticks81.txt", {"time_unit": "81ps", "columns": "time,channel"}), ("stream.npy", {})],
)
def test_the_known_files(name, options):
    with open_tags(CASES / name, **options) as reader:
        summary = summarize(reader)
    assert (sum(summary["clicks"].values()), summary["last_ps"]) == (300, 304_203_033)
    assert (summary["records"], summary["warnings"]) == (300, [])


@pytest.mark.parametrize(
    ("heading", "ps"),
    [
        ("time_ns", 2_000),
        ("Time (ns)", 2_000),
        ("timeNs", 2_000),
        ("Timestamp [ps]", 2),
        ("timestampps", 2),
        ("time / µs", 2 * 10**6),
        ("Time (us)", 2 * 10**6),
        ("time_ms", 2 * 10**9),
        ("timestamps (ms)", 2 * 10**9),
        ("t [s]", 2 * 10**12),
        ("Time (s)", 2 * 10**12),
        ("time_seconds", 2 * 10**12),
        ("timestamps", 2),
        ("times", 2),
        ("ts", 2),
    ],
)
def test_the_header_states_the_unit(heading, ps):
    assert read(f"{heading},Channel\n2,1\n") == [(ps, 1)]


@pytest.mark.parametrize(
    ("text", "unit", "ps"),
    [
        ("12345678901234.567", "ns", 12_345_678_901_234_567),
        ("9000000.000000000001", "s", 9 * 10**18 + 1),
        ("20.652999999999999", "ns", 20_653),
        ("2.065300000000000047e+01", "ns", 20_653),
        ("-0.0016", "ns", -2),
        ("125.4", "ps", 125),
        ("1e-9", "s", 1000),
        ("1.234", "ns", 1234),
        ("9007199254740993", "1/256 ns", 35_184_372_088_832_004),
        ("9007199254740993", "81ps", 81 * (2**53 + 1)),
    ],
)
def test_no_digit_is_lost_and_a_fraction_goes_to_the_nearest_picosecond(text, unit, ps):
    assert read(f"time,channel\n{text},1\n", time_unit=unit) == [(ps, 1)]


@pytest.mark.parametrize("unit", ["ps", "ns", "s", "81ps", "15.625ps"])
@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_decimals_agree_with_exact_arithmetic(unit, separator, mark):
    draw, scale, cells = random.Random(1), parse_unit(unit), []
    while len(cells) < 300:
        digits = str(draw.randrange(10 ** draw.randrange(1, 20)))
        cell = draw.choice(["", "-"]) + draw.choice(
            [
                f"{digits[:6]}",
                f"{digits[: draw.randrange(7)]}.{digits}",
                f"{digits[0]}.{digits[1:]:0<8}e{draw.randrange(-25, 6):+03}",
            ]
        )
        if abs(Fraction(cell) * scale % 1 - Fraction(1, 2)) > 1e-3:
            cells.append(cell)
    cells.sort(key=Fraction)
    text = "".join(f"{cell.replace('.', mark)}{separator}1\n" for cell in cells)
    reader = TagReader(io.BytesIO(text.encode()), "bob", time_unit=unit, columns="time,channel")
    found = np.concatenate([tags.times for tags in reader._decode()])  # many lie too close
    assert found.tolist() == [math.floor(Fraction(cell) * scale + Fraction(1, 2)) for cell in cells]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("time_ns;channel\n1,234;1\n", 1234),
        ("time_ns;channel\n1.234;1\n2345.678;1\n", 1234),
        ("time_ns;channel\n1.234;1\n2.345.678;1\n", 1_234_000),
        ("time_ns\tchannel\n1,234\t1\n2345,678\t1\n", 1234),
        ("time_ps;channel\n1.234;1\n", 1234),
    ],
)
def test_other_cells_tell_decimals_from_thousands(text, first):
    assert read(text)[0] == (first, 1)


@pytest.mark.parametrize("most", [5, 1000])
@pytest.mark.parametrize(
    ("data", "columns"),
    [
        ("Run 7\nChannels,4\n5,1\n7,2\n", "time,channel"),
        ("\ufeff1 5\r\n2   7\r\n", "Channel Time"),
        ("Run 7\n# 1,2,3\n\n1;a;5;\n2;b;7;\n", ["channel", "skip", "time"]),
        ("arrival\tdet\n5\t1\n7\t2\n".encode("utf-16"), "time,channel"),
        ("9,5,1,\n9,7,2,\n", ",time,ch,-"),
        (gzip.compress(b"5,1\n7,2\n", mtime=0), "time,channel"),
    ],
)
def test_columns_are_named_where_there_is_no_header(data, columns, most):
    assert read(data, most, columns=columns, time_unit="ns") == [(5000, 1), (7000, 2)]


def test_a_unit_that_nobody_states_is_warned_of():
    reader = TagReader(io.BytesIO(b"5,1\n"), "bob", columns="time,channel")
    assert (pairs(reader), "taken as picoseconds" in reader.warnings[0]) == ([(5, 1)], True)
    assert read("5,1\n", columns="time_ns,channel") == [(5000, 1)]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time_ns,channel\n5,1\n", {"time_unit": "ps"}, "says 1 ps, but the heading 'time_ns'"),
        ("Arrival (ns),n\n5,1\n", {"columns": "time_ps,channel"}, "unit is in doubt"),
        ("channel,time\n1,5\n", {"columns": "time,channel"}, "calls column 1 'channel'"),
        ("1,9,5\n", {"columns": "channel,time"}, "line 1 has 3 cells, but --columns names 2"),
        ("5,1\n6,x\n", {"columns": "time,channel"}, "line 2: channel = 'x'"),
        ("NaN,1\n6,1\n", {"columns": "time,channel"}, "line 1: time = 'NaN'"),
        ("5,\n6,1\n", {"columns": "time,channel"}, "line 1: channel is empty"),
        ("#REF!,1\n6,1\n", {"columns": "time,channel"}, "line 1 starts with '#REF!'"),
        ("a,b\n", {"columns": "time,channel"}, "has the 2 cells time, channel"),
        ("5,1\n", {"columns": "time,chanel"}, "must name each column"),
        ("5,1\n", {"time_unit": "81"}, "--time-unit '81': must be fs"),
        ("5,1\n", {"time_unit": "0ps"}, "from 1 fs to 1 s"),
        ("time_s,channel\n1700000000.5,1\n", {}, r"line 2: time_s = .* beyond 2\^63 ps"),
        ("time_ns,channel\n-9223372036854776,1\n", {}, r"beyond 2\^63 ps"),
        ("time_ns,channel\n1.23457E+11,1\n", {}, "was rounded"),
        ("time_ps,channel\n9007199254740994.0,1\n", {}, "floating-point"),
        ("time_ns;channel\n1.234;1\n", {}, "could mean 1234 or 1.234"),
        ("time_ns,channel\n1.2.3,1\n", {}, "must be a number"),
        ("time_ns,time_us,channel\n1,1,1\n", {}, "the header has both"),
        (bytes(16), {"format": "swabian", "time_unit": "ns"}, "has its own unit"),
    ],
)
def test_doubtful_text_is_refused(text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


def test_a_workbook_gives_tags_while_it_can_hold_their_picoseconds():
    def book(*rows):
        made = openpyxl.Workbook()
        for row in rows:
            made.active.append(row)
        made.save(file := io.BytesIO())
        return file.getvalue()

    assert read(book([20.653, 1]), columns="time_ns,channel") == [(20_653, 1)]
    with pytest.raises(InputError, match="15 digits cannot hold its picoseconds"):
        read(book(["Time (ns)", "Channel"], [12345678901234.567, 1]))


@pytest.mark.parametrize("most", [7, 1000])
@pytest.mark.parametrize(
    ("array", "columns"),
    [
        (np.column_stack([TIMES, CHANNELS]), None),
        (np.array([TIMES, CHANNELS]), None),
        (np.array([TIMES, CHANNELS], ">u8").T, None),
        (np.column_stack([TIMES, CHANNELS]).T, None),
        (np.array([TIMES * 0, CHANNELS, TIMES * 0, TIMES]).T, "skip,channel,skip,time"),
        (np.column_stack([CHANNELS, TIMES]), "channel,time"),
        (np.rec.fromarrays([CHANNELS, TIMES], names="Channel,timestamp"), None),
        (np.rec.fromarrays([CHANNELS, TIMES]), "channel,time"),
    ],
)
def test_npy_in_the_shapes_that_people_save(array, columns, most):
    assert read(saved(array), most, columns=columns) == PAIRS


def test_a_cut_npy_gives_its_whole_records_and_a_warning():
    reader = TagReader(io.BytesIO(saved(np.column_stack([TIMES, CHANNELS]))[:-3]), "bob")
    assert pairs(reader) == PAIRS[:2]
    assert reader.warnings == ["the file is cut: its header counts 3 records, it holds 2"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (saved(np.array([[1, None]])), "plain numbers"),
        (saved(TIMES), r"holds shape \(3,\)"),
        (saved(np.column_stack([TIMES, CHANNELS])) * 2, "goes on after the 3 records"),
        (saved(np.column_stack([TIMES, CHANNELS]).astype(float)), "lost its last digits"),
        (saved(np.column_stack([CHANNELS, TIMES])), "--columns channel,time"),
        (saved(np.rec.fromarrays([TIMES, CHANNELS])), r"fields \['f0', 'f1'\]"),
        (saved(TIMES)[:30], "header is damaged"),
    ],
    ids=range(7),
)
def test_a_doubtful_npy_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        read(data)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_npy_is_never_loaded_whole(tmp_path, order):
    rows = np.ones((3_000_000, 2), np.int64, order)
    rows[:, 0] = np.arange(len(rows)) * 10**6
    np.save(tmp_path / "bob.npy", rows)
    tracemalloc.start()
    with open_tags(tmp_path / "bob.npy") as reader:
        count = sum(map(len, reader))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak < rows.nbytes / 2) == (len(rows), True)


@pytest.mark.parametrize(
    "given",
    [
        (TIMES, CHANNELS),
        [TIMES, CHANNELS],
        [(TIMES[:1], CHANNELS[:1]), ([], []), [TIMES[1:], CHANNELS[1:]]],
        [(TIMES.tolist(), CHANNELS.tolist())],
        np.column_stack([TIMES, CHANNELS]),
        np.array_split(np.rec.fromarrays([TIMES, CHANNELS], names="time,channel"), 2),
        {"timestamps": TIMES, "channels": CHANNELS},
        pd.DataFrame({"note": "a", "channel": CHANNELS, "Time (ps)": TIMES}),
        (pd.Series(TIMES), pd.Series(CHANNELS, dtype="Int64")),
        [Tags(TIMES, CHANNELS)],
    ],
    ids=range(10),
)
def test_arrays_as_programs_hand_them_over(given):
    assert from_arrays(given) == PAIRS


def test_arrays_in_other_units():
    assert from_arrays({"time_ns": [20.653], "channel": [1.0]}) == [(20_653, 1)]
    assert from_arrays([([1], [3])], columns="channel,time", time_unit="81ps") == [(243, 1)]


@pytest.mark.parametrize("columns", [None, "skip,skip,channel,time"])
def test_an_overflow_among_swabians_records_is_a_gap(columns):
    records = np.array(
        [(0, 0, 1, 10), (2, 0, 0, 15), (0, 0, 1, 20), (3, 0, 0, 30), (0, 0, 2, 40)],
        [("type", "u1"), ("missed_events", "u2"), ("channel", "i4"), ("time", "i8")],
    )
    found = from_arrays([records[:2], records[2:]], columns=columns)
    assert found == [(10, 1), (10, LOST), (10, LOST), (40, 2)]


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (5, {}, "not int"),
        ([1, 2], {}, "tags must come as"),
        ([[[1, 2], [3]]], {}, "tags must come as"),
        ((TIMES, CHANNELS[1:]), {}, "3 times and 2 channels"),
        (np.array([TIMES, CHANNELS]), {}, r"shape \(2, 3\)"),
        ([([1, np.nan], [1, 1])], {}, "record 2: time = nan"),
        ([([1], [1.5])], {}, "channel must be a whole number"),
        ([(np.array([2**63], "u8"), [1])], {}, r"beyond 2\^63"),
        ([([10**7], [1])], {"time_unit": "s"}, r"beyond 2\^63"),
        ([([20_000.5], [1])], {"time_unit": "s"}, "lost its last digits"),
        ([(np.float32([0.5]), [1])], {"time_unit": "ms"}, "as float32"),
        ({"time_ns": [1], "channel": [1]}, {"time_unit": "ps"}, "in doubt"),
        ({"time_ns": [1], "channel": [1]}, {"columns": "time_ps,channel"}, "in doubt"),
        ({"time": [1], "channel": [1]}, {"columns": "channel,time"}, "calls its field 'time'"),
        ((TIMES, CHANNELS), {"format": "ptu"}, "arrays have no format"),
    ],
)
def test_doubtful_arrays_are_refused(given, options, words):
    with pytest.raises(InputError, match=words):
        from_arrays(given, **options)
