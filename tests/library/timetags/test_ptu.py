from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.timetags import SYNC, summarize
from qkdpost_simulators.tags.files import ptu_header
from support.tags import decoded, reader_of

T2, T3 = 0x01010204, 0x01010304
WRAP = 127 << 25


def ptu(kind, words, unit_s=1e-12, stated=None, **entries):
    header = ptu_header(kind, len(words) if stated is None else stated, unit_s, **entries)
    return header + np.array(words, "<u4").tobytes()


@pytest.mark.parametrize("kind", [T2, 0x00010205, 0x00010206, 0x00010207])
def test_t2_tells_clicks_from_syncs_markers_and_wraps(kind):
    words = [5, 64 << 25 | 6, 67 << 25 | 7, WRAP | 3, 63 << 25 | 8, WRAP, 1 << 25 | 9]
    data = ptu(kind, words, 25e-12)
    late = [(25 * (3 * 2**25 + 8), 63), (25 * (4 * 2**25 + 9), 1)]
    assert decoded(data) == [(125, 0), (150, SYNC), *late]
    summary = summarize(reader_of(data))
    assert summary["clicks"] == {"0": 1, "1": 1, "63": 1}
    assert (summary["sync"], summary["markers"], summary["overflows"]) == (1, 1, 0)


def test_a_first_hydraharp_wraps_once_a_record():
    assert decoded(ptu(0x00010204, [WRAP | 3, 8])) == [(33_552_008, 0)]
    assert decoded(ptu(0x00010304, [WRAP | 3, 8], 1e-8)) == [(10_320_000, 0)]


def test_picoharp_300():
    words = [7, 15 << 28 | 0x100, 15 << 28 | 0x102, 1 << 28 | 9]
    assert decoded(ptu(0x00010203, words, 4e-12)) == [(28, 0), (4 * 210_698_249, 1)]
    words = [1 << 28 | 5 << 16 | 2, 15 << 28 | 9, 15 << 28 | 1 << 16, 4 << 28 | 4095 << 16 | 3]
    assert decoded(ptu(0x00010303, words, 1e-7)) == [(200_005, 1), (65_539 * 10**5 + 4095, 4)]


@pytest.mark.parametrize("rate_hz", [79_919_520, 1_234_567, 3001])
@given(st.lists(st.tuples(*(st.integers(0, top) for top in (1023, 1023, 12_000, 63))), max_size=20))
def test_t3_times_are_exact_to_2_ps_in_any_chunks(rate_hz, events):
    words, exact, wraps = [], [], 0
    for count, syncs, delay, channel in events:
        words += [WRAP | count, channel << 25 | delay << 10 | syncs]
        wraps += max(count, 1)
        exact.append((1024 * wraps + syncs, delay))
    data = ptu(T3, words, 1 / rate_hz)
    reader = reader_of(data)
    assert summarize(reader)["sync"] == (exact[-1][0] if exact else 0)
    period = Fraction(reader.source.sync_period_ps)
    assert float(period) == pytest.approx(1e12 / rate_hz, rel=1e-10)
    tags = decoded(data)
    assert tags == decoded(data, most=7)
    for (time, _), true in zip(tags, sorted(n * period + d for n, d in exact), strict=True):
        assert -2 < time - true <= 0


def test_t2_times_beyond_a_floats_reach_are_exact():
    assert decoded(ptu(T2, [WRAP | 2**24] * 4000 + [1])) == [(4000 * 2**49 + 1, 0)]


def test_times_beyond_64_bits_are_refused():
    with pytest.raises(InputError, match="106 days"):
        decoded(ptu(T2, [WRAP | 2**24] * 20_000 + [1]))


@pytest.mark.parametrize(
    ("kind", "channel_shift", "time_bits", "wrap"),
    [
        (0x00010203, 28, 27, 15 << 28),
        (0x00010303, 28, 16, 15 << 28),
        (0x00010204, 25, 24, WRAP),
        (0x00010304, 25, 10, WRAP),
        (T2, 25, 25, WRAP | 2),
        (T3, 25, 10, WRAP | 2),
    ],
)
def test_tttrlib_agrees_on_random_records(tmp_path, kind, channel_shift, time_bits, wrap):
    random, t3 = np.random.default_rng(1), time_bits < 20
    words = np.full((200, 6), wrap)
    words[:, :5] = np.sort(random.integers(2**time_bits, size=(200, 5)))
    words[:, :5] |= random.integers(1, 4, (200, 5)) << channel_shift
    words[:, :5] |= t3 * random.integers(1, 1000, (200, 5)) << time_bits
    (path := tmp_path / "made.ptu").write_bytes(ptu(kind, words.ravel(), 1e-9 if t3 else 1e-12))
    theirs = pytest.importorskip("tttrlib").TTTR(str(path), "PTU")
    times = theirs.macro_times * 1000 + theirs.micro_times if t3 else theirs.macro_times
    expected = zip(times.tolist(), theirs.routing_channels.tolist(), strict=True)
    assert sorted(decoded(path.read_bytes())) == sorted(expected)
    assert len(times) == 1000


def test_a_header_that_says_no_records_is_not_believed():
    summary = summarize(reader_of(ptu(T2, [1, 2, 3], stated=0)))
    assert (summary["clicks"], summary["warnings"]) == ({"0": 3}, [])


def test_a_cut_file_gives_its_whole_records_and_says_so():
    summary = summarize(reader_of(ptu(T2, [1, 2, 3])[:-1]))
    assert summary["clicks"] == {"0": 2}
    assert summary["warnings"] == [
        "the file is cut: its last record has 3 of 4 bytes",
        "the file is cut: its header counts 3 records, it holds 2",
    ]


@pytest.mark.parametrize(
    ("reason", "overflows", "words"),
    [(-13, 0, "sync was lost"), (-9, 1, "buffer"), (3, 0, "an error"), (-99, 0, "Reason = -99")],
)
def test_a_recording_that_a_fault_stopped_gets_a_warning(reason, overflows, words):
    summary = summarize(reader_of(ptu(T2, [1], TTResult_StopReason=reason)))
    (warning,) = summary["warnings"]
    assert (summary["overflows"], words in warning) == (overflows, True)


@pytest.mark.parametrize("reason", [0, 1, -1])
def test_a_recording_that_ended_as_usual_gets_none(reason):
    assert not summarize(reader_of(ptu(T2, [1], TTResult_StopReason=reason)))["warnings"]


def test_losses_that_the_header_notes_are_passed_on():
    data = ptu(T2, [1], TTResult_StopReason=-2, TTResult_MDescWarningFlags=0x80)
    summary = summarize(reader_of(data))
    assert (summary["overflows"], len(summary["warnings"])) == (1, 2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (ptu(T2, [1])[:100], "ends inside its header"),
        (ptu(0x00010208, [1]), "TTTRRecType = 66056"),
        (ptu(T2, [1], 0.0), "MeasDesc_GlobalResolution = 0.0"),
        (ptu(T2, [1], float("nan")), "MeasDesc_GlobalResolution = nan"),
        (ptu(T2, [])[:16] + b"x" * 36 + b"\xff" * 12, "header is damaged"),
    ],
)
def test_a_bad_header_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        decoded(data)


@pytest.mark.parametrize("clicks_per_wrap", [2, 40, 60, 500])
@pytest.mark.parametrize(("kind", "time_bits", "unit_ps"), [(T2, 25, 1), (T3, 10, 10_000)])
def test_short_and_long_runs_between_wraps(kind, time_bits, unit_ps, clicks_per_wrap):
    random = np.random.default_rng(clicks_per_wrap)
    words, due, wraps = [], [], 0
    for _ in range(30):
        for count in random.integers(4, size=random.integers(1, 3)).tolist():
            words.append(WRAP | count)
            wraps += max(count, 1)
        ticks = np.unique(random.integers(2**time_bits, size=random.integers(3 * clicks_per_wrap)))
        for tick, channel in zip(ticks.tolist(), random.integers(4, size=len(ticks)), strict=True):
            words.append(channel << 25 | tick)
            due.append((((wraps << time_bits) + tick) * unit_ps, channel))
    data = ptu(kind, [*words, WRAP | 1], unit_ps * 1e-12)
    assert decoded(data) == decoded(data, most=1001) == due
    assert summarize(reader_of(data))["sync"] == (due[-1][0] // unit_ps if kind == T3 else 0)
