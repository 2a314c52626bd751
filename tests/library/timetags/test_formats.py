import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.timetags import FORMATS, LOST, Tags, open_tags, summarize
from support.tags import SWABIAN, decoded, reader_of, swabian_bytes

QUTAG_HEADER = bytes.fromhex("87B391FA") + bytes(36)


def dump(*records):
    return np.array([(kind, 0, 0, ch, time) for kind, ch, time in records], SWABIAN).tobytes()


def s15(*words):
    return np.array([ticks << 10 | flags for ticks, flags in words], "<u8").tobytes()


@pytest.mark.parametrize("most", [16, 40, 1000])
def test_a_swabian_overflow_is_marked_and_its_stray_tags_are_left_out(most):
    overflow = (2, 0, 15), (0, 1, 20), (4, 1, 25), (3, 0, 30)
    data = dump((0, -1, 10), *overflow, (0, 2, 2**60 + 1), (1, 0, 0))
    clicks = [tag for tag in decoded(data, "swabian", most) if tag[1] != LOST]
    marks = {time for time, channel in decoded(data, "swabian", most) if channel == LOST}
    assert (clicks, marks) == ([(10, -1), (2**60 + 1, 2)], {10, 2**60 + 1})
    summary = summarize(reader_of(data, "swabian", most))
    assert (summary["clicks"], summary["overflows"]) == ({"-1": 1, "2": 1}, 2)


def test_a_swabian_record_of_no_known_type_is_named():
    with pytest.raises(InputError, match="bob: record 2: type = 9"):
        decoded(dump((0, 1, 1), (9, 1, 2)), "swabian", 16)


@pytest.mark.parametrize("header", [QUTAG_HEADER, b""])
def test_qutag_markers_are_not_clicks(header):
    data = header + np.array([(5, 0), (6, 104), (7, 4)], "<i8,<u2").tobytes()
    assert decoded(data, None if header else "qutag") == [(5, 0), (7, 4)]


def test_s15_dummies_are_not_clicks_and_a_mask_may_name_several_detectors():
    data = s15((32, 0b0001), (64, 0b11000), (96, 0b1100), (128, 0), (160, 0b1000010))
    assert decoded(data, "s15") == [(125, 1), (375, 3), (375, 4), (625, 2)]


def test_s15_self_tests_are_not_clicks():
    data = s15((32, 0b100001), (64, 0b10), (96, 0b111000), (128, 0b101100))
    summary = summarize(reader_of(data, "s15"))
    assert (summary["clicks"], summary["self_tests"], summary["dummies"]) == ({"2": 1}, 2, 1)
    assert (summary["double_clicks"], "self-test" in summary["warnings"][0]) == (0, True)


@pytest.mark.parametrize("most", [8, 1000])
def test_s15_time_goes_on_when_its_counter_wraps(most):
    data = s15((2**54 - 64, 1), (32, 2), (2**54 - 32, 4), (64, 8))
    wrap = 2**49 * 125
    expected = [(wrap - 250, 1), (wrap - 125, 3), (wrap + 125, 2), (wrap + 250, 4)]
    assert decoded(data, "s15", most) == expected


@pytest.mark.parametrize(
    "data",
    [
        b"0000000100008001\n000000010001000a\n",
        b"00008001\n00000001\n0001000a\n00000001",
        "# run 7\r\n\r\n 0x0000000100008001 \r\n000000010001000A\r\n".encode("utf-16"),
        gzip.compress(b"\xef\xbb\xbf0000000100008001\n000000010001000a\n", mtime=0),
    ],
)
def test_hex_as_people_save_it(data):
    expected = [(16_384_125, 1), (16_384_250, 2), (16_384_250, 4)]
    assert decoded(data, "s15-hex") == decoded(data, "s15-hex", most=3) == expected


def test_a_bad_hex_line_is_named_without_its_detector():
    with pytest.raises(InputError, match=r"bob: line 3: 15 digits: every line"):
        decoded(b"0000000100008001\n\n000000010001001\n0000000100018001\n", "s15-hex")


@pytest.mark.parametrize(
    "text",
    [
        "time_ps,channel\n9007199254740993,1\n9007199254740995,-2\n",
        'Run 7\nChannel;note;"Time (ps)"\n1;a;9007199254740993\n\n-2,0;;9007199254740995\n',
        "# timestamp\tchannel\n9007199254740993\t1\n9007199254740995\t-2\n",
    ],
)
def test_csv_times_are_exact(text):
    assert decoded(text.encode("utf-16"), "csv") == [(2**53 + 1, 1), (2**53 + 3, -2)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,channel\n1.23457E+11,1\n", "was rounded"),
        ("time,channel\n0.000012,1\n", "whole number"),
        ("time_au,channel\n12,1\n", "column time_ps"),
        ("time,channel\n12,4294967297\n", "line 2: channel"),
    ],
)
def test_a_lossy_or_unclear_csv_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        decoded(text.encode(), "csv")


@pytest.mark.parametrize(
    ("format", "data"),
    [
        ("swabian", dump((0, 1, 125), (0, 1, 250))[:-3]),
        ("qutag", QUTAG_HEADER + np.array([(125, 1), (250, 1)], "<i8,<u2").tobytes()[:-1]),
        ("s15", s15((32, 1), (64, 1))[:-4]),
        ("s15-hex", b"0000000000008001\n00000000000"),
        ("s15-hex", b"00008001\n00000000\n00010001\n"),
        ("csv", b"time,channel\n125,1\n25"),
        ("csv", b"channel,time\n1,125\n1,25"),
    ],
)
def test_a_cut_file_gives_its_whole_records_and_a_warning(format, data):
    summary = summarize(reader_of(data, format))
    assert (summary["clicks"], summary["last_ps"]) == ({"1": 1}, 125)
    assert summary["warnings"][0].startswith("the file is cut")


@given(st.lists(st.integers(0, 4 * 10**8), max_size=150), st.integers(1, 200), st.randoms())
def test_steps_back_of_up_to_a_millisecond_are_sorted_out(steps, most, random):
    times = np.cumsum([0, *steps]) - [random.choice([0, 10**9, 7]) for _ in range(len(steps) + 1)]
    tags = Tags(times, np.arange(len(times), dtype=np.int32))
    expected = sorted(zip(times.tolist(), range(len(times)), strict=True))
    assert decoded(swabian_bytes(tags), "swabian", most) == expected


@pytest.mark.parametrize("most", [16, 1000])
@pytest.mark.parametrize("times", [(10**9 + 1, 0), (2**63 - 1, -(2**63) + 5)])
def test_a_longer_step_back_is_refused(times, most):
    with pytest.raises(InputError, match="may step back by 1 ms at most"):
        decoded(dump(*((0, 1, time) for time in times)), "swabian", most)


def test_a_file_of_zeros_is_refused_before_it_fills_the_memory():
    with pytest.raises(InputError, match="no tagger is that fast"):
        decoded(bytes(10 * 5_000_000), "qutag")


@given(st.binary(min_size=1, max_size=200), st.sampled_from(FORMATS))
def test_any_bytes_give_tags_in_order_or_a_message(data, format):
    with contextlib.suppress(InputError):
        times = [time for time, _ in decoded(data, format)]
        assert times == sorted(times)


@pytest.mark.parametrize(
    ("data", "format", "message"),
    [
        (s15((32, 1)), None, "pass --format, one of ptu, swabian"),
        (QUTAG_HEADER, "s15", "starts as a qutag file does"),
        (b"", "s15", "is empty"),
        (b"x", "swabien", "did you mean 'swabian'"),
    ],
)
def test_the_format_must_be_clear(data, format, message):
    with pytest.raises(InputError, match=message):
        decoded(data, format)


def test_a_tables_name_tells_its_format(tmp_path):
    (path := tmp_path / "Bob.CSV.gz").write_bytes(gzip.compress(b"time,channel\n5,1\n"))
    with open_tags(path) as reader:
        assert summarize(reader)["clicks"] == {"1": 1}


@pytest.mark.parametrize("format", [None, "ptu", "swabian", "qutag", "s15", "s15-legacy"])
def test_a_gzipped_binary_file_is_named_as_such(tmp_path, format):
    (path := tmp_path / "bob.gz").write_bytes(gzip.compress(QUTAG_HEADER))
    with pytest.raises(InputError, match=r"is gzipped.*unpack it"), open_tags(path, format):
        pass


def test_a_first_time_that_looks_like_gzip_is_still_a_time():
    assert decoded(b"\x1f\x8b\x08" + bytes(5) + b"\1\0", "qutag") == [(0x088B1F, 1)]


@pytest.mark.parametrize("header", [b"Time (ticks),channel", b"100,1"])
def test_a_csv_with_no_known_header_is_told_the_options(header):
    with pytest.raises(InputError, match=r"^.{,200}[.?] Or name .* --columns .* --time-unit"):
        decoded(header + b"\n200,2\n", "csv")


@pytest.mark.parametrize("header", [b"time,timestamp", b"Time (ps),timestamp_ps"])
def test_a_csv_with_two_columns_that_could_be_the_times_is_refused(header):
    with pytest.raises(InputError, match="the header has both"):
        decoded(header + b",channel\n5,100,1\n", "csv")


def test_the_column_that_states_picoseconds_holds_the_times():
    assert decoded(b"time,timestamp_ps,channel\n12:30,100,1\n", "csv") == [(100, 1)]
