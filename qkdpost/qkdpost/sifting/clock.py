"""The pulse clock, from the times of the clicks themselves.

A click at x periods is the unit vector exp(2πix). The vectors of Alice's photons point one way,
and those of background clicks cancel, so the sum over a group of clicks gives the clock's phase.
Nothing here knows Alice's settings.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.sifting.states import Slots
from qkdpost.timetags.tags import Tags, Times

Periods = NDArray[np.float64]
Offsets = NDArray[np.float32]

_GROUP_POWER = 64
"""Groups are sized for |sum|² / clicks to reach this. Without a clock it is about 1."""

_LEAST_GROUP_POWER = 12
_LARGEST_STEP = 0.25
"""In periods, from one group to the next. A step of ½ could not be told from one of −½."""

_LONGEST_SILENCE = 256
"""In mean spacings between clicks."""

_SHORT_GROUP_PS = 3e7
"""Clocks barely wander in 30 µs. Where clicks come faster than that needs, some are skipped."""

_LARGEST_STRIDE = 4
_RATE_GROUPS = 32
_MAX_BINS = 2**20


@dataclass(frozen=True)
class Clock:
    """At `time` the clock stood at `pulse` + `phase`, and it advances by `rate` a picosecond."""

    time: int
    pulse: int
    phase: float
    rate: float
    group: int
    """How many clicks share one reading of the phase."""
    stride: int
    """The reading takes every so many of them."""
    spacing_ps: float
    """The mean time between clicks."""

    def periods(self, times: Times) -> Periods:
        """Where the clock expects `times`, counted from `pulse`."""
        periods = (times - self.time).astype(np.float64)
        periods *= self.rate
        periods += self.phase
        return periods


@dataclass(frozen=True)
class Reading:
    """Each click's nearest pulse and its distance from it, and the clock at the last clicks."""

    slots: Slots
    offsets: Offsets
    """In periods."""
    clock: Clock


def find_clock(clicks: Tags, period_ps: float, drift_ppm: float) -> Clock | None:
    """The clock within `drift_ppm` of the period, if the clicks have one.

    Each detector's spectrum is taken alone, so that wrong delays cannot cancel the peak.
    """
    periods = (clicks.times - clicks.times[0]) / period_ps
    span = float(periods[-1]) + 1
    reach = min(drift_ppm * 1e-6, _MAX_BINS / 16 / span)  # keeps the transform small
    bins = 2 ** max(6, math.ceil(math.log2(16 * reach * span)))
    # The transform covers 4 spans: its frequencies are a quarter of the peak's width apart.
    places = (periods * (bins / (4 * span))).astype(np.intp)
    vectors = np.exp(2j * np.pi * (periods % 1))
    detectors = [clicks.channels == channel for channel in np.unique(clicks.channels)]
    power = np.zeros(bins)
    for mine in detectors:
        samples = np.zeros(bins, np.complex64)
        np.add.at(samples, places[mine], vectors[mine].astype(np.complex64))
        power += np.abs(np.fft.fft(samples)) ** 2 / np.count_nonzero(mine)
    peak = int(power.argmax())
    if power[peak] < math.log(bins) + 25 + 3 * len(detectors):
        return None
    below, top, above = np.sqrt(power.take([peak - 1, peak, peak + 1], mode="wrap"))
    between = (above - below) / (2 * (2 * top - below - above))  # the vertex of a parabola
    shift = ((peak + bins // 2) % bins - bins // 2 + between) / (4 * span)

    vectors *= np.exp(-2j * np.pi * shift * periods)
    strength = sum(abs(vectors[mine].sum()) for mine in detectors) / len(clicks)
    needed, spacing_ps = math.ceil(_GROUP_POWER / strength**2), span * period_ps / len(clicks)
    room = min(_SHORT_GROUP_PS / spacing_ps / needed, len(clicks) / 6 / needed, _LARGEST_STRIDE)
    stride = max(1, int(room))
    return Clock(
        time=int(clicks.times[0]),
        pulse=0,
        phase=0.0,
        rate=float(1 - shift) / period_ps,
        group=needed * stride,
        stride=stride,
        spacing_ps=spacing_ps,
    )


def mean_phase(periods: Periods) -> tuple[float, float]:
    """The direction of the clicks' summed vectors, in periods, and its |sum|² / clicks."""
    total = np.exp(2j * np.pi * (periods % 1)).sum()
    return float(np.angle(total)) / math.tau, abs(total) ** 2 / max(1, len(periods))


def before_silence(times: Times, clock: Clock) -> int:
    """How many clicks come before a silence so long that pulses could be miscounted over it."""
    longest = int(_LONGEST_SILENCE * clock.spacing_ps)
    samples = np.concatenate([times[::32], times[-1:]])
    if (samples[1:] - samples[:-1]).max(initial=0) <= longest:  # the quick, usual case
        return len(times)
    silent = times[1:] - times[:-1] > longest
    return int(silent.argmax()) + 1 if silent.any() else len(times)


def read_clock(times: Times, clock: Clock, gate_ps: float) -> Reading | None:
    """Follow the clock through whole groups as far as it is steady, if that is for two or more."""
    if (groups := len(times) // clock.group) < 2:
        return None
    times = times[: groups * clock.group]
    periods = clock.periods(times).reshape(groups, -1)
    nearest = np.rint(periods)
    periods -= nearest
    offsets = periods.astype(np.float32)

    phases, power = _group_phases(offsets[:, :: clock.stride], harmonic=1)
    steps = phases.copy()
    steps[1:] -= phases[:-1]
    steps -= np.rint(steps)
    if (lost := (power < _LEAST_GROUP_POWER) | (np.abs(steps) > _LARGEST_STEP)).any():
        return read_clock(times[: lost.argmax() * clock.group], clock, gate_ps)
    phases = steps.cumsum()
    _subtract_line(offsets, phases)

    # A gate that is a small part of the period needs a finer phase: higher harmonics give it.
    harmonic = 4
    while 2 * harmonic * gate_ps * clock.rate <= 1:
        finer, finer_power = _group_phases(offsets[:, :: clock.stride], harmonic)
        if finer_power.mean() < power.mean() / 4:
            break
        _subtract_line(offsets, finer)
        phases += finer
        harmonic *= 4

    whole = np.rint(offsets)
    offsets -= whole
    nearest += whole
    slots = nearest.astype(np.int64).ravel()
    slots += clock.pulse
    return Reading(slots, offsets.ravel(), _advance(clock, times, phases))


def _group_phases(offsets: Offsets, harmonic: int) -> tuple[Periods, Periods]:
    angles = offsets * np.float32(math.tau * harmonic)
    x = np.einsum("ij->i", np.cos(angles)).astype(np.float64)
    y = np.einsum("ij->i", np.sin(angles, out=angles)).astype(np.float64)
    return np.arctan2(y, x) / (math.tau * harmonic), (x * x + y * y) / offsets.shape[1]


def _subtract_line(offsets: Offsets, phases: Periods) -> None:
    """The phase at a click is its group's, along the slope between the groups on either side."""
    size = offsets.shape[1]
    levers = (np.arange(size, dtype=np.float32) - (size - 1) / 2) / size
    slopes = np.empty(len(phases), np.float32)
    slopes[1:-1] = (phases[2:] - phases[:-2]) / 2
    slopes[0], slopes[-1] = phases[1] - phases[0], phases[-1] - phases[-2]
    line = slopes.repeat(size).reshape(offsets.shape)
    line *= levers
    offsets -= line
    offsets -= phases.astype(np.float32).repeat(size).reshape(offsets.shape)


def _advance(clock: Clock, times: Times, phases: Periods) -> Clock:
    """The clock as the last groups read it."""
    recent = min(len(phases), _RATE_GROUPS)
    periods = clock.periods(times[-recent * clock.group :])
    earlier, later = periods[: clock.group].mean(), periods[-clock.group :].mean()
    slope = (phases[-1] - phases[-recent]) / max(later - earlier, 1)
    end = float(periods[-1] - phases[-1] - slope * (periods[-1] - later))
    return replace(
        clock,
        time=int(times[-1]),
        pulse=clock.pulse + round(end),
        phase=end - round(end),
        rate=float(clock.rate * (1 - slope)),
        spacing_ps=max(1.0, (int(times[-1]) - int(times[0])) / len(times)),
    )
