"""Two recordings of a free-running 320 MHz laser. They have no pattern, but they have a clock."""

from collections import Counter

import pytest

from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.frames import Frames
from qkdpost.sifting.lock import Lock
from qkdpost.sifting.offset import Match
from qkdpost.sifting.window import next_window
from qkdpost.timetags import open_tags
from support.tags import simulate

FILTERED_SYNC = {"sync_channel": 5, "pulses_per_sync": 4}


@pytest.mark.parametrize(
    ("name", "channel", "delay_ps", "sync"),
    [("*_T2_*", 0, 1080, {}), ("*.qutag", 1, -1080, {}), ("*.qutag", 1, -1080, FILTERED_SYNC)],
)
def test_a_real_lasers_clock_is_found_and_held(shared, name, channel, delay_ps, sync):
    run = simulate().with_detectors(channel=[channel, channel + 1, 20, 21], delay_ps=[0] * 4)
    with open_tags(path := next((shared / "timetags/eta").glob(name))) as reader:
        settings = run.with_settings(**sync).config.sift
        window = next_window(Clicks(reader, settings, 319.678e6), settings, 0, patient=False)
    assert window.shifts_ps[0] == pytest.approx(delay_ps, abs=20)

    settings = run.with_detectors(delay_ps=[delay_ps, 0, 0, 0]).with_settings(**sync).config.sift
    with open_tags(path) as reader:
        clicks = Clicks(reader, settings, 319.678e6)
        reading = next_window(clicks, settings, 0, patient=False).reading
        lock = Lock(reading.clock, 0, int(reading.slots[-1]), None, Match(0, 0, 0), 0, {})
        frames = Frames(clicks, lock, Counter())
        in_gate = sum(len(frame.slots) for frame in frames)
    assert frames.trouble is None
    assert in_gate > 0.97 * clicks.seen > 100_000
