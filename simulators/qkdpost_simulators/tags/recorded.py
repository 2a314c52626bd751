"""Clicks made from a LinkSimulator's records. Bob's basis is given, so no photon is followed."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from qkdpost import InputError
from qkdpost.config.sift import SiftSettings
from qkdpost.records import ALICE_Z, BOB_Z, ERROR, INTENSITY, UNKNOWN, Codes
from qkdpost.sifting.states import BASIS, BIT, Slots, States, detector_states
from qkdpost.timetags.tags import Times
from qkdpost_simulators.generator import LinkSimulator
from qkdpost_simulators.tags.detector import ThresholdDetector
from qkdpost_simulators.tags.settings import LEAD_PULSES, Bench
from qkdpost_simulators.tags.stretch import (
    MOST_CLICKS,
    MOST_PULSES,
    Places,
    Stretch,
    Timing,
    coins,
    detectors_for,
    random_pattern,
)


class RecordedClicks:
    """Each record is a click, unless its detector is dead."""

    def __init__(
        self, simulator: LinkSimulator, settings: SiftSettings, bench: Bench, timing: Timing
    ) -> None:
        self._simulator, self._bench, self._timing = simulator, bench, timing
        self._random = np.random.default_rng([simulator.seed, 1])
        self._meanings = detector_states(settings.detectors)
        dead_ps = round(1000 * bench.dead_time_ns)
        self._detectors = [ThresholdDetector(dead_ps) for _ in self._meanings]
        self._next_pulse = 0

    def stretches(self, detections: int) -> Iterator[Stretch]:
        for records, following in pairwise(chain(self._records(detections), [None])):
            if records:
                yield self._stretch(*records, last=following is None)

    def _records(self, detections: int) -> Iterator[tuple[Slots, Codes]]:
        size = int(np.clip(MOST_PULSES * self._simulator.gain, 1, MOST_CLICKS))
        for done in range(0, detections, size):
            if not len(drawn := self._simulator.draw(min(size, detections - done))):
                return
            pulses, cuts = drawn.pulses.astype(np.int64) + LEAD_PULSES, []
            if self._simulator.pass_pulses:  # at its dim ends, so many records span too many pulses
                cuts = (np.flatnonzero(np.diff((pulses - pulses[0]) // MOST_PULSES)) + 1).tolist()
            yield from zip(np.split(pulses, cuts), np.split(drawn.codes, cuts), strict=True)

    def _stretch(self, pulses: Slots, codes: Codes, *, last: bool) -> Stretch:
        count, link, random = len(pulses), self._simulator.link, self._random
        hidden_key = UNKNOWN | (ALICE_Z | BOB_Z) * link.key_basis_bit
        if (codes & (UNKNOWN | ALICE_Z | BOB_Z) == hidden_key).any():
            raise InputError("time tags need a LinkSimulator with key_errors=True")
        alice = codes & np.uint8(INTENSITY | ALICE_Z) | coins(count, random)
        flips = np.where(codes & UNKNOWN, coins(count, random), (codes & ERROR) // (ERROR // BIT))
        bob = (codes & BOB_Z) // (BOB_Z // BASIS) | (alice ^ flips) & BIT

        first, self._next_pulse = self._next_pulse, int(pulses[-1]) + 1
        length = self._next_pulse - first
        # The undetected pulses are a little dimmer than usual.
        seen = np.bincount(alice & INTENSITY, minlength=len(link.intensities))
        left = np.maximum(np.multiply(link.probabilities, length) - seen, 1e-9)
        pattern = random_pattern(link, left, length, random)
        pattern[pulses - first] = alice
        pulses, detectors, times = self._clicks(pulses, bob)
        return Stretch(pattern, times, detectors, pulses, self._meanings[detectors], last)

    def _clicks(self, pulses: Slots, bob: States) -> tuple[Slots, Places, Times]:
        """The pulse, detector and time of each click, in order of pulses."""
        random, count = self._random, len(self._meanings)
        detectors = detectors_for(bob, self._meanings, random)
        twice = np.flatnonzero(random.random(len(pulses)) < self._bench.double_clicks)
        others = (detectors[twice] + random.integers(1, count, len(twice))) % count
        pulses = np.insert(pulses, twice, pulses[twice])
        detectors = np.insert(detectors, twice, others)

        times = self._timing.with_jitter(pulses, random)
        alive = np.zeros(len(pulses), np.bool_)
        for index, detector in enumerate(self._detectors):
            mine = np.flatnonzero(detectors == index)
            mine = mine[times[mine].argsort(kind="stable")]
            alive[mine[times[mine].searchsorted(detector.clicks(times[mine]))]] = True
        return pulses[alive], detectors[alive], times[alive]
