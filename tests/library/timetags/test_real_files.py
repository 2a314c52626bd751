import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.timetags import open_tags, summarize
from qkdpost.timetags.tags import join
from support.tags import decoded


@pytest.fixture
def real(shared):
    return lambda pattern: next((shared / "timetags").glob(f"*/{pattern}"))


def summary_of(path, format=None):
    with open_tags(path, format) as reader:
        return summarize(reader)


def test_hydraharp_t2(real):
    summary = summary_of(real("*_T2_*"))
    assert summary["clicks"] == {"0": 159_298, "1": 224_721}
    assert (summary["last_ps"], summary["warnings"]) == (999_986_166_686, [])


def test_hydraharp_t2_times_are_tttrlibs(real):
    theirs = pytest.importorskip("tttrlib").TTTR(str(real("*_T2_*")), "PTU")
    with open_tags(real("*_T2_*")) as reader:
        ours = join(list(reader))
    assert np.array_equal(ours.times, theirs.macro_times)
    assert np.array_equal(ours.channels, theirs.routing_channels)


def test_hydraharp_t3_whose_header_understates_the_sync_period(real):
    summary = summary_of(real("*_T3_*"))
    assert (summary["clicks"], summary["sync"]) == ({"0": 186_647, "1": 266_616}, 3_634_264)
    assert "not to scale" in summary["warnings"][0]


def test_qutag_keeps_times_beyond_a_floats_reach(real):
    summary = summary_of(real("*.qutag"))
    assert summary["clicks"] == {"1": 43_736, "2": 62_437, "5": 105_600}
    assert summary["first_ps"] == 342_342_429_999_871_629


def test_s15_counts_a_double_click_on_each_detector(real):
    summary = summary_of(real("*c1234*"), "s15")
    assert (summary["records"], summary["double_clicks"]) == (2000, 6)
    assert summary["self_tests"] == 750
    assert summary["clicks"] == {"1": 374 + 3, "2": 299 + 3, "3": 304 + 1, "4": 267 + 5}


def test_one_s15_capture_in_three_encodings(real):
    files = {"*Aa1fX.ts": "s15-legacy", "*Aa0f.ts": "s15-hex", "*Aa2f.ts": "s15-hex"}
    for pattern, format in files.items():
        summary = summary_of(real(pattern), format)
        assert summary["clicks"] == {"1": 214, "4": 225}
        assert (summary["dummies"], summary["steps_back"]) == (138, 4)
    first, *others = (decoded(real(name).read_bytes(), form, 100) for name, form in files.items())
    assert others == [first, first]
    assert [time for time, _ in first] == sorted(time for time, _ in first)


@pytest.mark.parametrize("format", ["s15-legacy", "s15-hex", "swabian", "qutag", "ptu", "csv"])
def test_a_wrong_format_is_refused(real, format):
    with pytest.raises(InputError, match="c1234"):
        summary_of(real("*c1234*"), format)
