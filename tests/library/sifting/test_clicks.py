import numpy as np
import pytest

from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.clicks import Clicks
from qkdpost.timetags import LOST, Tags
from support.tags import reader_of, swabian_bytes


@pytest.mark.parametrize("channels", [(1, 2, 3, 4), (-1, 0, 1, 2), (1, 3, 2, 4), (1, 2, 4, 5)])
@pytest.mark.parametrize("most", [2**30, 4000])
def test_clicks_are_the_detectors_tags_in_order_once_delays_are_off(channels, most):
    random = np.random.default_rng(1)
    delays = [700, -300, 2600, 0]
    detectors = [
        {"channel": channel, "basis": "XXZZ"[n], "bit": n % 2, "delay_ps": delays[n]}
        for n, channel in enumerate(channels)
    ]
    times, found = random.integers(400, size=20_000).cumsum() * 100, random.choice(channels, 20_000)
    others = [LOST, *(each for each in range(-2, 7) if each not in channels)]
    found[random.integers(len(found), size=60)] = np.resize(others, 60)
    times[found == LOST] = times[np.flatnonzero(found == LOST) - 1]  # as the reader times them

    roles = {channel: (n, delays[n]) for n, channel in enumerate(channels)} | {LOST: (LOST, 2600)}
    pairs = zip(times.tolist(), found.tolist(), strict=True)
    due = [(time - roles[each][1], roles[each][0]) for time, each in pairs if each in roles]
    reader = reader_of(swabian_bytes(Tags(times, found)), "swabian", most)
    clicks = Clicks(reader, SiftSettings(detectors=detectors), 1e9).peek(len(times))
    given = list(zip(clicks.times.tolist(), clicks.channels.tolist(), strict=True))
    assert given == sorted(due, key=lambda click: click[0])
