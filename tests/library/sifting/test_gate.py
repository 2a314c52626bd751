import numpy as np

from qkdpost.sifting.clock import Clock, Reading
from qkdpost.sifting.gate import apply_gate
from qkdpost.timetags import Tags


def test_all_clicks_of_a_pulse_share_the_rest_before_its_gate_opened():
    random = np.random.default_rng(1)
    times = np.unique(random.integers(2000, 2_000_000, 6000))
    tags = Tags(np.append(0, times), random.integers(64, size=len(times) + 1, dtype=np.int32))
    slots = (times + 500) // 1000
    offsets = (times / 1000 - slots).astype(np.float32)
    reading = Reading(slots, offsets, Clock(0, 0, 0, 1e-3, 1, 1, 1))
    frame = apply_gate(tags[1:], tags[:1], reading, 501, -1, times[:0])

    inside = np.flatnonzero(np.abs(times - 1000 * slots) < 250.5)
    openings = 1000 * slots[inside] - 250.5
    assert np.bincount(frame.slots).max() > 4
    assert np.array_equal(frame.slots, slots[inside])
    assert np.array_equal(frame.detectors, tags.channels[inside + 1])
    assert np.array_equal(frame.previous, tags.channels[inside])
    rests = openings - tags.times[tags.times.searchsorted(openings) - 1]
    assert np.allclose(frame.rests_ps, rests, atol=0.01)
