"""Whether each detector is what the config says, judged on the lock's pulses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.sift import Detector, SiftSettings
from qkdpost.sifting.offset import Match, candidates, compare
from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.states import Slots, States, detector_states
from qkdpost.sifting.window import Window

_NEARBY_PULSES = 2**15
_LEAST_CLICKS = 16
_CLEAR_BITS = 12
_POOR_ERROR_RATE = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class DetectorClicks:
    """One detector's share of the lock's clicks."""

    detector: Detector
    slots: Slots
    states: States
    offsets_ps: NDArray[np.float64]
    """From each click's pulse."""
    gate_ps: float

    @property
    def in_gate(self) -> NDArray[np.bool_]:
        return np.abs(self.offsets_ps) <= self.gate_ps / 2

    @property
    def centre_ps(self) -> float:
        """How late its peak is: the median of the gate's width that holds the most clicks."""
        ranked = np.sort(self.offsets_ps)
        if not len(ranked):
            return 0.0
        ends = ranked.searchsorted(ranked + self.gate_ps, side="right")
        start = int((ends - np.arange(len(ranked))).argmax())
        return float(np.median(ranked[start : ends[start]]))

    def match(self, pattern: Sent, offset: int) -> Match:
        """At `offset`, unless the detector clearly belongs to another one nearby."""
        near = np.abs(self.offsets_ps - self.centre_ps) <= self.gate_ps / 2
        slots, states = self.slots[near], self.states[near]
        here = compare(pattern, slots, states, offset)
        if here.error_rate < _POOR_ERROR_RATE:
            return here
        reach = min(_NEARBY_PULSES, len(pattern) // 2) if pattern.repeats else _NEARBY_PULSES
        nearby = range(offset - reach, offset + reach + 1)
        other = compare(
            pattern, slots, states, *next(candidates(pattern, slots, states, nearby, offset))
        )
        return other if other.bits > max(_CLEAR_BITS, here.bits) else here


def by_detector(window: Window, settings: SiftSettings, gate_ps: float) -> list[DetectorClicks]:
    reading, found = window.reading, []
    for index, state in enumerate(detector_states(settings)):
        mine = window.clicks.channels == index
        slots = np.maximum.accumulate(reading.slots[mine])
        offsets_ps = reading.offsets[mine].astype(np.float64) / reading.clock.rate
        offsets_ps += window.shifts_ps[index]
        states = np.full(len(slots), state)
        found.append(DetectorClicks(settings.detectors[index], slots, states, offsets_ps, gate_ps))
    return found


def faults(
    detectors: list[DetectorClicks], pattern: Sent, offset: int, period_ps: float
) -> Iterator[str]:
    """What to change in the config, detector by detector."""
    matches = [each.match(pattern, offset) for each in detectors]
    lateness = [
        each.centre_ps + (offset - match.offset) * period_ps
        for each, match in zip(detectors, matches, strict=True)
    ]
    surest = max(range(len(matches)), key=lambda index: matches[index].bits)
    busy = [len(each.slots) >= _LEAST_CLICKS for each in detectors]
    spread = np.ptp(np.compress(busy, lateness))
    for each, match, late, is_busy in zip(detectors, matches, lateness, busy, strict=True):
        name, late = f"channel {each.detector.channel}", late - lateness[surest]
        if match.error_rate > 0.5 and match.bits > _CLEAR_BITS:
            yield f"{name} has the opposite bit: set bit = {1 - each.detector.bit}"
        elif _unrelated(match):
            basis = "its basis" if each.detector.basis else "--bob-bases"
            yield f"{name} errs on {match.errors} of {match.compared} bits: check {basis}"
            continue
        if is_busy and spread > each.gate_ps / 2 and abs(late) > each.gate_ps / 8:
            delay = round(each.detector.delay_ps + late)
            yield f"{name} is {late:+,.0f} ps off the others: set delay_ps = {delay}"


def _unrelated(match: Match) -> bool:
    """Whether half errors explain the bits a million times better than a poor detector does."""
    poor = match.errors * math.log2(_POOR_ERROR_RATE)
    poor += (match.compared - match.errors) * math.log2(1 - _POOR_ERROR_RATE)
    return -match.compared - poor > 20
