import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost import Batch, Engine, InputError, blocks, engine
from support import make_config, rounds
from support.blocks import batch, batches, fed, records

RULES = [{"key_detections": 7}, {"key_detections": 1}, {"pulses": 100}, {"seconds": 64e-9}]


def small_engine(**rule):
    return Engine(make_config(block=rule or {"key_detections": 100}))


def one_by_one(config, pulses, codes, gaps):
    """The block rules, a record at a time: each block's segments and its key detections."""
    width = config.block.pulses_at(config.link.pulse_rate_hz)
    found, full, previous = [], True, None
    for pulse, code in zip(pulses, codes, strict=True):
        if full or (width and pulse // width != previous // width):
            found.append(([[pulse, pulse]], [0, 0, 0]))
        elif any(previous < first < pulse for first, _ in gaps):
            found[-1][0].append([pulse, pulse])
        segments, key = found[-1]
        segments[-1][1] = previous = pulse
        key[code & 15] += code & 0x30 == 0x30 * config.link.key_basis_bit
        full = sum(key) == config.block.key_detections
    return found


@settings(max_examples=rounds(120))
@given(st.sampled_from(RULES), st.sampled_from("XZ"), st.integers(0, 2**32), st.data())
def test_however_a_stream_is_cut_the_blocks_are_those_of_counting_one_by_one(
    rule, basis, seed, data
):
    config, random = make_config(block=rule, link={"key_basis": basis}), np.random.default_rng(seed)
    count = data.draw(st.integers(1, 40))
    start = data.draw(st.sampled_from([0, 2**53, 2**64 - 2000]))
    pulses = np.uint64(start) + np.cumsum(random.integers(1, 40, count), dtype=np.uint64)
    codes = (random.integers(0, 3, count) + 16 * random.integers(0, 16, count)).astype(np.uint8)
    numbers = pulses.tolist()
    gaps = [(a + 1, b - 1) for a, b in pairwise(numbers) if b - a > 1 and random.random() < 0.2]

    def results(cuts, announce_at_start):
        counter, found = Engine(config), []
        for seq, (begin, end) in enumerate(pairwise([0, *sorted(cuts), count])):
            own = [gap for gap in gaps if gap[1] + 1 in numbers[begin:end]]
            told = ([] if seq else gaps) if announce_at_start else own
            found += counter.feed(Batch("s", seq, pulses[begin:end], codes[begin:end], tuple(told)))
        return found + list(filter(None, [counter.close()]))

    whole = results([], False)
    cuts = data.draw(st.lists(st.integers(0, count), max_size=12))
    assert results(cuts, data.draw(st.booleans())) == whole
    summary = [(result["segments"], result["counts"]["key"]["detections"]) for result in whole]
    assert summary == one_by_one(config, numbers, codes.tolist(), gaps)
    assert sum(result["records"] for result in whole) == count


def test_each_code_is_counted_in_its_place():
    counter = small_engine()
    key, test, mixed = [0x80, 0x81, 0x81], [0x30, 0x70, 0x72, 0xB1, 0xF1], [0x10, 0x62]
    counter.feed(batch("s", 0, range(10), key + test + mixed))
    result = counter.close()
    assert result["counts"]["key"] == {"detections": [1, 2, 0]}
    assert result["counts"]["test"] == {"detections": [2, 2, 1], "errors": [1, 0, 1], "unknown": 2}
    assert (result["records"], result["closed_by"]) == (10, "request")


def test_key_errors_are_published_only_if_every_one_is_known():
    counter = small_engine()
    counter.feed(batch("s", 0, [1, 2], [0x00, 0x41]))
    assert counter.open_block.counts().key.errors == (0, 1, 0)
    counter.feed(batch("s", 1, [3], [0x80]))
    assert counter.open_block.counts().key.errors is None


def test_the_open_block_gives_its_w_sequence_at_any_moment():
    config = make_config()
    counter = Engine(config)
    fed(counter, *batches("s", *records(config, 200_000), 50_000))
    runs = counter.open_block.w_sequence()
    assert [w for w, _ in runs] == sorted((w for w, _ in runs), reverse=True)
    assert sum(count for _, count in runs) == sum(counter.open_block.counts().test.errors) > 0
    assert counter.close()["w_sequence"] == runs


def test_a_pulses_block_closes_on_its_last_pulse_and_an_empty_stretch_makes_none():
    counter = small_engine(pulses=10)
    [first] = counter.feed(batch("s", 0, [3, 9]))
    [second] = counter.feed(batch("s", 1, [10, 95]))
    assert (first["segments"], second["segments"], second["block"]) == ([[3, 9]], [[10, 10]], 2)


def test_a_new_stream_closes_the_block_and_an_old_one_goes_on_where_it_was():
    counter = small_engine()
    [closed] = fed(counter, batch("a", 0, [5, 6]), batch("b", 0, [1]))
    assert (closed["stream"], closed["closed_by"]) == ("a", "new stream")
    with pytest.raises(InputError, match="repeated or late"):
        counter.feed(batch("a", 0, [5, 6]))
    assert counter.open_block.stream == "b"
    assert [result["stream"] for result in counter.feed(batch("a", 1, [7]))] == ["b"]


def test_lost_batches_become_a_gap_and_a_warning_also_across_an_empty_batch():
    counter = small_engine()
    fed(counter, batch("s", 0, [1, 2]), batch("s", 3, []), batch("s", 4, [50, 60]))
    result = counter.close()
    assert result["segments"] == [[1, 2], [50, 60]]
    assert result["warnings"] == ["2 batches were lost. Their pulses are left out of the segments."]


def test_a_batch_carries_its_warnings_into_every_block_that_it_adds_to():
    counter = small_engine(key_detections=2)
    results = fed(counter, batch("s", 0, [1, 2, 3], warnings=("bench",)), batch("s", 1, [4, 5, 6]))
    assert [result["warnings"] for result in results] == [["bench"], ["bench"], []]


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (batch("s", 0, [30]), "repeated or late"),
        (batch("s", 1, [20, 30]), "record 0: pulse = 20 is not after"),
        (batch("s", 1, [30, 30]), "record 1: pulse = 30 follows pulse 30"),
        (batch("s", 1, [2**63 + 5, 40]), "record 1: pulse = 40 follows"),
        (
            batch("new", 0, [30, 31], [0, 3]),
            "record 1: intensity = 3: must be an index from 0 to 2",
        ),
        (batch("s", 1, [30], gaps=((25, 30),)), "lies in the gap"),
        (batch("s", 1, [30], gaps=((15, 16),)), "must lie after"),
        (batch("s", 1, [30], link=make_config(link={"key_basis": "Z"}).link), "key_basis = 'Z'"),
    ],
)
def test_a_bad_batch_is_refused_and_changes_nothing(bad, words):
    counter = small_engine()
    counter.feed(batch("s", 0, [10, 20]))
    before = counter.open_block.to_map(), dict(counter.progress.positions), counter.progress.records
    with pytest.raises(InputError, match=words):
        counter.feed(bad)
    assert (counter.open_block.to_map(), counter.progress.positions, 2) == before


def test_a_leap_costs_nothing_splits_the_segment_and_explains_the_refusals_after_it():
    counter = small_engine(pulses=1000)
    assert len(counter.feed(batch("s", 0, [1, 2, 2**60]))) == 1
    with pytest.raises(InputError, match=r"leapt far ahead.*new stream id"):
        counter.feed(batch("s", 1, [3]))
    assert "leapt from 2 to" in counter.close()["warnings"][0]

    counter = small_engine()
    counter.feed(batch("s", 0, [1, 2, 2**60]))
    assert counter.close()["segments"] == [[1, 2], [2**60, 2**60]]


def test_a_block_closes_early_rather_than_grow_without_end(monkeypatch):
    monkeypatch.setattr(engine, "MAX_SEGMENTS", 3)
    lossy = fed(small_engine(), *(batch("s", 2 * n, [10 * n, 10 * n + 1]) for n in range(7)))
    gaps = tuple((10 * n + 5, 10 * n + 5) for n in range(6))
    pulses = [10 * n + step for n in range(7) for step in (0, 1)]
    declared = small_engine().feed(batch("s", 0, pulses, gaps=gaps))
    for results in lossy, declared:
        assert [result["closed_by"] for result in results] == ["segment limit"] * 2
        assert results[1]["segments"] == [[30, 31], [40, 41], [50, 51]]
        assert results[1]["records"] == 6


def test_a_block_keeps_a_bounded_number_of_warnings_and_the_first_ones():
    counter = small_engine(key_detections=1000)
    fed(counter, *(batch("s", n, [n], warnings=(f"note {n}",)) for n in range(200)))
    warnings = counter.close()["warnings"]
    assert (len(warnings), warnings[0]) == (blocks.MAX_BLOCK_WARNINGS + 1, "note 0")


@pytest.mark.parametrize("rule", [{"key_detections": 2}, {"pulses": 2}])
def test_a_batch_that_would_close_too_many_blocks_is_refused(rule):
    with pytest.raises(InputError, match="the limit is 10 a batch"):
        small_engine(**rule).feed(batch("s", 0, range(100)), max_blocks=10)


def test_memory_does_not_grow_with_the_block():
    counter, codes = small_engine(key_detections=10**12), np.zeros(10_000, np.uint8)
    tracemalloc.start()
    for seq in range(500):
        counter.feed(Batch("s", seq, np.arange(10_000, dtype=np.uint64) + seq * 10_000, codes))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert counter.open_block.key_detections == 5_000_000
    assert held < 100_000
