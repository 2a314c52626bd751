from dataclasses import replace

import numpy as np
import pytest

from qkdpost.sifting import dead_time
from qkdpost.sifting.clock import Clock, Reading
from qkdpost.sifting.dead_time import DeadTime
from qkdpost.sifting.gate import apply_gate
from support.clicks import bench, with_dead_time


def observe(meter, tags, size=2048):
    """Frames at 1 GHz, on a perfect clock."""
    tags = replace(tags, channels=tags.channels - 1)
    for first in range(1, len(tags), size):
        clicks = tags[first : first + size]
        slots = (clicks.times + 500) // 1000
        offsets = (clicks.times / 1000 - slots).astype(np.float32)
        reading = Reading(slots, offsets, Clock(0, 0, 0, 1e-3, 1, 1, 1))
        meter.observe(apply_gate(clicks, tags[first - 1 : first], reading, 500, -1, slots[:0]))
    return meter


def measure(run):
    return observe(DeadTime(run.config.sift, run.config.link), run.tags)


@pytest.mark.parametrize(("clicks", "least"), [(2048, 0.9), (8000, 0.9), (30_000, 0.97)])
def test_detectors_have_mostly_recovered_at_the_measured_time(clicks, least):
    runs = (bench(clicks, gain=0.02, seed=seed)[0] for seed in range(12))
    times = np.array([measure(with_dead_time(run, 10, recovery_ns=40)).ps for run in runs])
    efficiencies = np.minimum((times - 10_000) / 40_000, 1)
    assert efficiencies.mean() > least


def test_a_blind_spell_long_after_a_click_is_found():
    run = bench(gain=0.02)[0]
    gaps, same = np.diff(run.tags.times), np.diff(run.tags.channels) == 0
    blind = np.append(False, same & (gaps > 40_000) & (gaps < 60_000))
    assert 60_000 <= measure(replace(run, tags=run.tags[~blind])).ps < 100_000


def test_a_stated_time_is_doubted_before_it_is_overruled():
    run = with_dead_time(bench(20_000, gain=0.01, dead_time_ns=10)[0], 12)
    meter, states = DeadTime(run.config.sift, run.config.link), []
    for first in range(0, 16_000, 1000):
        observe(meter, run.tags[first : first + 1000])
        states.append((meter.ps >= 12_000, meter.overruled))
    assert list(dict.fromkeys(states)) == [(False, False), (True, False), (True, True)]


def test_a_long_healthy_past_does_not_hide_a_new_dead_time(monkeypatch):
    monkeypatch.setattr(dead_time, "_MEMORY", 2**12)
    run = bench(300_000, gain=0.1, dead_time_ns=0)[0]
    meter = observe(DeadTime(run.config.sift, run.config.link), run.tags[:294_000], 8192)
    assert meter.ps == 0
    meter._next_look = 0
    slow = with_dead_time(replace(run, tags=run.tags[294_000:]), 8)
    assert observe(meter, slow.tags, 8192).ps >= 8000


def lack_within(pairs):
    """A G-test for each detector, on counts by the detector before and the one after."""
    evidence = []
    for mine in np.eye(len(pairs), dtype=bool):
        sides = mine, ~mine
        table = np.array([[pairs[before][:, after].sum() for after in sides] for before in sides])
        own, others = table.sum(axis=1)
        rare = table[0, 0] * others < 0.97 * table[1, 0] * own
        expected = np.outer([own, others], table.sum(axis=0))[table > 0] / table.sum()
        evidence.append(rare * (table[table > 0] * np.log(table[table > 0] / expected)).sum())
    return max(*evidence, sum(evidence) - len(pairs))


@pytest.mark.parametrize(("detectors", "first"), [(2, 0), (4, 100), (9, dead_time._BINS - 20)])
def test_the_lack_of_pairs_is_a_g_test_of_each_range_of_rests(detectors, first):
    random = np.random.default_rng(detectors)
    pairs = np.zeros((dead_time._BINS, detectors, detectors))
    pairs[first : first + 20] = random.poisson(random.uniform(0, 30, (20, detectors, detectors)))
    pairs[first : first + 5] *= 1 - np.eye(detectors)
    lack = dead_time._lack_of_pairs(pairs)
    for start in range(max(0, first - 70), first + 20, 4):
        due = [lack_within(pairs[start:][:width].sum(axis=0)) for width in dead_time._WIDTHS]
        assert lack[start] == pytest.approx(due, abs=1e-6)
