import numpy as np
import pytest
from scipy import stats

from qkdpost_simulators.tags.detector import Afterpulses, ThresholdDetector


def in_pieces(detector, triggers, edges):
    pieces = np.split(triggers, triggers.searchsorted(edges[:-1]))
    return np.concatenate([detector.clicks(*each) for each in zip(pieces, edges, strict=True)])


@pytest.mark.parametrize("dead_ps", [0, 30, 100, 1000])
def test_it_clicks_whenever_it_is_alive_however_the_run_is_cut(dead_ps):
    triggers = np.sort(np.random.default_rng(dead_ps).integers(500_000, size=5000))
    expected = []
    for time in triggers:
        if not expected or time >= expected[-1] + dead_ps:
            expected.append(time)
    edges = np.arange(1, 1001) * 500
    assert in_pieces(ThresholdDetector(dead_ps), triggers, edges).tolist() == expected
    assert ThresholdDetector(dead_ps).clicks(triggers[::-1]).tolist() == expected


def test_afterpulses_follow_the_dead_time_and_set_off_others():
    detector = ThresholdDetector(500, Afterpulses(0.3, 2000, np.random.default_rng(1)))
    triggers = np.arange(20_000) * 10**6
    clicks = in_pieces(detector, triggers, triggers[99::100] + 1000)
    assert len(clicks) == pytest.approx(20_000 / (1 - 0.3), rel=0.015)
    waits = np.diff(clicks)[clicks[1:] % 10**6 > 0] - 500
    assert stats.kstest(waits, "expon", (0, 2000)).pvalue > 1e-3


def test_light_that_a_dead_detector_misses_sets_off_no_afterpulse():
    detector = ThresholdDetector(500, Afterpulses(0.3, 2000, np.random.default_rng(2)))
    bursts = np.add.outer(np.arange(2000) * 10**6, np.arange(10) * 40).ravel()
    clicks = in_pieces(detector, bursts, bursts[9::10] + 600)
    assert len(clicks) == pytest.approx(2000 / (1 - 0.3), rel=0.04)
