"""Waiting for light: the next stretch of clicks that has a steady pulse clock."""

from dataclasses import dataclass, replace

import numpy as np

from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.clock import (
    Clock,
    Reading,
    before_silence,
    find_clock,
    mean_phase,
    read_clock,
)
from qkdpost.timetags.tags import LOST, Tags, Times

LOCK_CLICKS = 2048
MAX_CLICKS_BEFORE_CLOCK = 2**21

_FAINT_FACTOR = 16
"""Every so many failures, as many times more clicks are tried: the light may be faint."""


@dataclass(frozen=True, eq=False, repr=False)
class Window:
    """Clicks with a steady clock. Its pulses count from the first of them."""

    clicks: Tags
    reading: Reading
    shifts_ps: Times
    """Per detector: what was taken off its times, beyond its delay, to make it meet the others."""


def next_window(
    queue: Clicks, settings: SiftSettings, not_before: float, *, patient: bool
) -> Window | None:
    """Take clicks off the queue, up to the end of the first window from `not_before` on."""
    tries, dark_spans = 0, [0, 0]
    while patient or tries * LOCK_CLICKS < MAX_CLICKS_BEFORE_CLOCK:
        if len(clicks := queue.peek(LOCK_CLICKS)) < LOCK_CLICKS:
            break
        if (lost := np.flatnonzero(clicks.channels == LOST)).size:
            queue.drop(int(lost[-1]) + 1)
            continue
        span = int(clicks.times[-1]) - int(clicks.times[0])
        tries += int(clicks.times[0]) >= not_before
        faint = tries % _FAINT_FACTOR == 0
        # Searching dark counts is slow, and light that is not faint would raise their rate.
        still_dark = all(abs(span - dark) < dark / 8 for dark in dark_spans)
        if tries and (faint or not still_dark):
            clicks, clock = queue.peek(LOCK_CLICKS * (_FAINT_FACTOR if faint else 1)), None
            if LOST not in clicks.channels:
                clock = find_clock(clicks, queue.period_ps, settings.max_drift_ppm)
            if window := clock and _if_steady(clicks, clock, settings, queue.gate_ps):
                queue.drop(len(window.clicks))
                return window
            dark_spans = [dark_spans[1], 0 if clock else span]
        queue.drop(LOCK_CLICKS)
    return None


def _if_steady(clicks: Tags, clock: Clock, settings: SiftSettings, gate_ps: float) -> Window | None:
    if 4 * clock.group > len(clicks) or before_silence(clicks.times, clock) < len(clicks):
        return None
    shifts = _shifts(clicks, clock, len(settings.detectors))
    times = clicks.times - shifts[clicks.channels]
    clock = replace(clock, phase=-mean_phase(clock.periods(times[: clock.group]))[0])
    reading = read_clock(times, clock, gate_ps)
    if reading is None or len(clicks) - len(reading.slots) >= clock.group:
        return None
    return Window(clicks[: len(reading.slots)], reading, shifts)


def _shifts(clicks: Tags, clock: Clock, detectors: int) -> Times:
    """For each detector whose delay is clearly wrong, what makes it meet the busiest."""
    periods = clock.periods(clicks.times)
    found = [mean_phase(periods[clicks.channels == index]) for index in range(detectors)]
    phases, powers = np.transpose(found)
    late = (phases - phases[powers.argmax()] + 0.5) % 1 - 0.5
    clear = (np.abs(late) > 0.1) & (late**2 * powers > 0.5)  # over 6 standard deviations
    shifts: Times = np.rint(late * clear / clock.rate).astype(np.int64)
    return shifts
