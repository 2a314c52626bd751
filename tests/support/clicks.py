"""Receivers made click by click, with faults that the tests choose."""

from dataclasses import replace

import numpy as np

from qkdpost.sifting.states import BASIS, BIT
from qkdpost.timetags import Tags
from support import make_config
from support.tags import Run


def bench(clicks=30_000, *, gain=0.05, odds=0.7, period_ps=1000, active=False, seed=1, **sift):
    """A run with 1% errors, no delays and no dead time; and Bob's basis for every pulse.

    Behind a splitter, the channels 1 to 4 are X0, X1, Z0 and Z1.
    """
    random, length = np.random.default_rng(seed), int(clicks / gain)
    detectors = [{"channel": 1 + bit, "bit": bit} for bit in (0, 1)]
    if not active:
        detectors = [{"channel": 1 + i, "basis": "XXZZ"[i], "bit": i % 2} for i in range(4)]
    link = {"key_basis_probability": [0.7, odds], "pulse_rate_hz": 1e12 / period_ps}
    config = make_config(link=link, sift={"detectors": detectors} | sift)
    intensities = np.repeat(np.arange(3, dtype=np.uint8), [6, 9, 5])  # the config's mix
    states = np.add.outer(intensities, np.uint8([0] * 7 + [BASIS] * 3)).ravel()
    pattern = np.append(states, states | BIT)[random.integers(400, size=length, dtype=np.uint16)]
    bases = (random.random(length, np.float32) > odds).view(np.uint8)

    pulses = random.geometric(gain, clicks).cumsum()
    pulses = pulses[pulses < length]
    alice, basis = pattern[pulses], bases[pulses] * np.uint8(BASIS)
    flips = random.random(len(pulses)) < np.where(alice & BASIS == basis, 0.01, 0.5)
    bob = basis | (alice ^ flips * np.uint8(BIT)) & BIT
    times = pulses * period_ps + random.normal(0, 30, len(pulses)).astype(np.int64)
    channels = 1 + (bob & BIT > 0) + 2 * (basis > 0) * (not active)
    tags = Tags(times, channels.astype(np.int32))
    return Run(config, pattern, tags, pulses, bob, np.zeros(len(pulses), bool)), bases


def with_clicks(run, times, channels):
    return run.with_tags(np.append(run.tags.times, times), np.append(run.tags.channels, channels))


def with_dead_time(run, dead_ns, *, recovery_ns=0, afterpulses=0.0, seed=1):
    """Each detector is blind for its `dead_ns`, then recovers evenly over `recovery_ns`."""
    random = np.random.default_rng(seed)
    dead_ps = 1000 * np.broadcast_to(dead_ns, 4)
    echoed = run.tags[random.random(len(run.tags)) < afterpulses]
    delays = dead_ps[echoed.channels - 1] + random.exponential(30_000, len(echoed))
    run = with_clicks(run, echoed.times + delays.astype(np.int64), echoed.channels)
    waits = dead_ps[run.tags.channels - 1] + 1000 * recovery_ns * random.random(len(run.tags))
    last, seen = dict.fromkeys(range(1, 5), -np.inf), []
    columns = run.tags.times.tolist(), run.tags.channels.tolist(), waits.tolist()
    for time, channel, wait in zip(*columns, strict=True):
        seen.append(time - last[channel] >= wait)
        if seen[-1]:
            last[channel] = time
    return replace(run, tags=run.tags[np.array(seen)])
