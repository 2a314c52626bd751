"""Replaying a log as a what-if: with no config, in a window, and with other intensities."""

import tomllib
import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost import Engine, InputError, key_length, replay
from qkdpost.config.link import understatement
from qkdpost.formats.qkdlog import Checkpoint, Close, encode_entry, write_log
from qkdpost.records import MAX_WARNINGS, with_warning
from qkdpost.window import Window
from support import CONFIG_TEXT, make_config, rounds
from support.blocks import batch, batches, records

CONFIG = make_config()
PULSES, CODES = records(CONFIG, 300_000)
PARTS = batches("a", PULSES, CODES, 50_000)


def write(path, *entries):
    with path.open("wb") as file:
        write_log(file, [], CONFIG.link)
        for entry in entries:
            file.writelines(encode_entry(entry))
    return path


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return write(tmp_path_factory.mktemp("logs") / "run.qkdlog", *PARTS)


def as_one_block(start, end):
    engine, inside = Engine(CONFIG), (start <= PULSES) & (end > PULSES)
    engine.feed(batch("a", 0, PULSES[inside], CODES[inside]))
    return engine.close()


def test_with_no_block_rule_each_stream_is_one_block(tmp_path):
    other = batch("b", 0, *records(CONFIG, 1000, seed=2))
    closed = Close("a", int(PARTS[0].pulses[-1]))
    path = write(tmp_path / "two.qkdlog", PARTS[0], closed, *PARTS[1:], other)
    for config in None, {"link": CONFIG.link}:
        found = [(each["stream"], each["records"]) for each in replay(path, config=config)]
        assert found == [("a", 300_000), ("b", 1000)]
    assert [each["records"] for each in replay(path, config=CONFIG)] == [50_000, 250_000]


def test_a_rule_that_was_given_never_closes_a_partial_block(log):
    assert list(replay(log, changes={"block.key_detections": 1e15})) == []


def test_a_config_may_be_a_path_or_its_tables(log, config_path):
    expected = list(replay(log, config=CONFIG, flush=True))
    for config in config_path, str(config_path), tomllib.loads(CONFIG_TEXT):
        assert list(replay([log], config=config, flush=True)) == expected
    for logs, config in ([log], 5), ([5], CONFIG), ([], None), ([config_path], None):
        with pytest.raises(InputError):
            list(replay(*logs, config=config))


@settings(max_examples=rounds(20))
@given(st.integers(0, 299_000), st.integers(1, 299_000), st.sampled_from([0, 1]))
def test_a_window_counts_exactly_its_records(log, first, count, shift):
    start, end = (int(PULSES[min(n, 299_999)]) + shift for n in (first, first + count))
    [result] = replay(log, window=(start / 1e9, end / 1e9))
    expected = as_one_block(start, end)
    assert (result["counts"], result["segments"]) == (expected["counts"], expected["segments"])
    [said] = set(result["warnings"]) - set(expected["warnings"])
    assert said.startswith("What-if: only the records from")


def test_a_window_keeps_only_the_gaps_that_begin_in_it():
    whole = batch("a", 0, [1, 50, 90], gaps=((10, 19), (60, 69)))
    assert Window(0, 55, "").part(whole).gaps == ((10, 19),)


def test_a_window_marks_every_block_and_closes_the_last(log):
    found = list(replay(log, changes={"block.seconds": 0.01}, window=(0.01, 0.04)))
    assert [len(each["warnings"]) for each in found] == [1, 1, 1]


def test_a_window_tells_lost_batches_from_those_that_it_leaves_out(tmp_path):
    start = int(PARTS[2].pulses[9]) / 1e9
    files = write(tmp_path / "1.qkdlog", *PARTS[:3]), write(tmp_path / "2.qkdlog", *PARTS[3:])
    [result] = replay(*files, window=(start, None))
    assert len(result["segments"]) == len(result["warnings"]) == 1
    holed = write(tmp_path / "3.qkdlog", PARTS[0], PARTS[2], *PARTS[4:])
    [result] = replay(holed, window=(start, None))
    assert result["warnings"][1].startswith("1 batch was lost")


@pytest.mark.parametrize(
    ("first", "last", "spoilt"), [(0, 1, False), (0, 2, True), (3, 4, True), (4, 5, False)]
)
def test_a_misfit_between_batches_reaches_a_window_that_touches_it(tmp_path, first, last, spoilt):
    parts = [batch("a", None, part.pulses, part.codes) for part in PARTS]
    parts.insert(3, batch("a", None, [], warnings=("Misfit: bad",)))
    window = int(PARTS[first].pulses[0]) / 1e9, (int(PARTS[last].pulses[-1]) + 1) / 1e9
    [result] = replay(write(tmp_path / "run.qkdlog", *parts), window=window)
    assert ("misfit" in result) == spoilt


@pytest.mark.parametrize(("start", "counted"), [(0, 300_000), (int(PULSES[10]), 250_000)])
def test_a_window_takes_the_block_that_a_log_begins_with_only_whole(tmp_path, start, counted):
    engine = Engine(CONFIG)
    engine.feed(PARTS[0])
    begun = Checkpoint("a", engine.position("a"), engine.open_block.to_map())
    [result] = replay(write(tmp_path / "run.qkdlog", begun, *PARTS[1:]), window=(start / 1e9, 9))
    assert (result["records"], len(result["warnings"])) == (counted, 1)


def test_an_empty_window_says_what_the_log_spans(log):
    with pytest.warns(UserWarning, match=r"no record from 60 s on.* to 0\.04"):
        assert list(replay(log, window=(60, None))) == []


@pytest.mark.parametrize("window", [(2, 1), (-1, 1), (np.nan, 1), 5, (1, 2, 3), ("a", "b")])
def test_a_window_must_be_two_times_in_order(log, window):
    with pytest.raises(InputError, match="window"):
        list(replay(log, window=window))


def test_a_window_needs_the_links_clock(log):
    with pytest.raises(InputError, match=r"link\.pulse_rate_hz"):
        list(replay(log, window=(0, 1), changes={"link.pulse_rate_hz": None}))


def test_other_intensities_must_be_given_as_measured_again(log):
    measured = [0.41, 0.16, 0.0002]
    with pytest.raises(InputError, match="--measured-intensities"):
        list(replay(log, changes={"link.intensities": measured}))
    [before], [after] = replay(log), replay(log, measured_intensities=np.array(measured))
    expected = key_length(before["counts"] | {"intensities": measured})
    assert after["length_bits"] == expected["length_bits"] < before["length_bits"]
    assert "measured again as [0.41, 0.16, 0.0002]" in after["warnings"][0]
    for wrong in [0.15, 0.4, 0.0002], [0.4, 0.15]:
        with pytest.raises(InputError, match="3 numbers, in the order"):
            list(replay(log, measured_intensities=wrong))


def test_a_config_with_less_tolerance_than_the_log_gets_a_warning(tmp_path):
    path, wide = tmp_path / "run.qkdlog", {"link.intensity_tolerance": 0.03}
    with path.open("wb") as file:
        write_log(file, PARTS, CONFIG.link.replace(intensity_tolerance=[0, 0.02, 0]))
    with pytest.warns(UserWarning, match="run.qkdlog: .* lengths are too long unless") as told:
        blocks = list(replay(path, config=CONFIG, flush=True))
    assert len(told) == 1
    assert {"too long unless" in "".join(block["warnings"]) for block in blocks} == {True}
    with warnings.catch_warnings(action="error"):
        assert next(replay(path, changes=wide))["counts"]["intensity_tolerance"] == 0.03
        assert next(replay(path))["counts"]["intensity_tolerance"] == [0, 0.02, 0]


@pytest.mark.filterwarnings("ignore:.*too long unless")
@pytest.mark.parametrize("tolerance", [0, 0.02, 0.05])
@pytest.mark.parametrize("stated_by", ["the block that the log began with", "a producer"])
def test_a_replay_weighs_each_stated_tolerance_against_its_own(tmp_path, stated_by, tolerance):
    wide = (0.05, 1e-05, 0.0)
    if stated_by == "a producer":
        entry = with_warning(PARTS[0], understatement(CONFIG.link, wide))
    else:
        engine = Engine(CONFIG.replace(link=CONFIG.link.replace(intensity_tolerance=wide)))
        engine.feed(PARTS[0])
        entry = Checkpoint("a", engine.position("a"), engine.open_block.to_map())
    path = write(tmp_path / "run.qkdlog", entry)
    [result] = replay(path, changes={"link.intensity_tolerance": tolerance})
    figures = f"= [0.05, 1e-05, 0.0], but are counted with {[float(tolerance)] * 3}"
    assert [figures in text for text in result["warnings"]] == [True] * (tolerance < 0.05)


def test_a_batch_that_is_full_of_warnings_makes_room_for_the_tolerance(tmp_path):
    path, full = tmp_path / "run.qkdlog", ("Misfit: bad", *map(str, range(MAX_WARNINGS - 1)))
    with path.open("wb") as file:
        link = CONFIG.link.replace(intensity_tolerance=0.02)
        write_log(file, [batch("a", 0, [1], warnings=full)], link)
    with pytest.warns(UserWarning, match="too long unless"):
        [result] = replay(path, config=CONFIG, flush=True)
    assert result["misfit"] == "bad"
    assert "too long unless" in "".join(result["warnings"])


@pytest.mark.parametrize(
    "window",
    [
        (timedelta(milliseconds=10), pd.Timedelta("30ms")),
        (np.timedelta64(10**7, "ns"), np.timedelta64(30, "ms")),
        np.array([10**7, 3 * 10**7], "timedelta64[ns]"),
        pd.to_timedelta(["10ms", "30ms"]),
    ],
)
def test_a_window_may_be_two_durations(log, window):
    assert list(replay(log, window=window)) == list(replay(log, window=(0.01, 0.03)))


def test_a_dataframe_is_named_as_no_log():
    with pytest.raises(InputError, match="log is a DataFrame"):
        list(replay(pd.DataFrame({"pulse": [1]}), config=CONFIG))
