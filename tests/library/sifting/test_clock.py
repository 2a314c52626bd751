import numpy as np
import pytest

from qkdpost.sifting.clock import Clock, before_silence, read_clock


@pytest.mark.parametrize("ppm", [-3, 3])
def test_a_rate_that_is_a_little_off_is_followed_from_the_first_click_to_the_last(ppm):
    pulses = 200 * np.arange(1, 2001)
    times = np.rint(pulses * 10**6 * (1 + ppm * 1e-6)).astype(np.int64)
    reading = read_clock(times, Clock(0, 0, 0, 1e-6, 100, 1, 2e8), 5e5)
    assert np.array_equal(reading.slots, pulses)
    assert np.abs(reading.offsets).max() < 1e-5


def test_a_silence_is_found_wherever_it_lies():
    clock = Clock(0, 0, 0, 1e-3, 100, 1, 1000)
    for count in range(1, 71):  # the last has no silence
        times = 1000 * np.arange(70) + 256_000 * (np.arange(70) >= count)
        assert before_silence(times, clock) == count
