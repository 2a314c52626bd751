import numpy as np
import pytest

from qkdpost.timetags import Tags
from qkdpost.timetags.order import by_time


@pytest.mark.parametrize("seed", range(4))
def test_sorting_by_time_is_a_stable_sort_and_leaves_its_input_alone(seed):
    random = np.random.default_rng(seed)
    for _ in range(300):
        count, reach = random.choice([1, 2, 40, 200, 2000]), random.choice([2, 5, 40])
        times = random.integers(3, size=count).cumsum()  # many are equal
        for start in random.choice([0, max(0, count - 2), *random.integers(count, size=6)], 4):
            moved = times[start : start + random.integers(1, 6)]
            moved += random.integers(-reach, reach + 1, len(moved))
        tags = Tags(times, np.arange(count, dtype=np.int32))
        tags.times.flags.writeable = tags.channels.flags.writeable = False
        found, order = by_time(tags), times.argsort(kind="stable")
        assert np.array_equal(found.channels, order)
        assert np.array_equal(found.times, times[order])
