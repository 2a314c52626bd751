"""A link's detections as a bench would record them: clicks with times, and every pulse sent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from qkdpost import Config, InputError
from qkdpost.config.schema import Number, Settings
from qkdpost.config.sift import Detector, SiftSettings
from qkdpost.records import ALICE_Z, BOB_Z, ERROR, INTENSITY, UNKNOWN
from qkdpost.sifting.states import BASIS, BIT, Slots, States, detector_states
from qkdpost.timetags.tags import NO_TAGS, SYNC, Tags, Times, join
from qkdpost_simulators.generator import LinkSimulator

LEAD_PULSES = 12_345
"""Alice starts this much before the tagger, so that there is an offset to find."""

_PIECE_PULSES = 2**23
_PIECE_DETECTIONS = 2**16
_JITTER_REACH = 8


class Bench(Settings):
    """What a bench adds to a link's statistics."""

    jitter_ps: Annotated[Number, Field(ge=0, le=1e6)] = 40.0
    """The standard deviation of a click's time."""
    drift_ppm: Annotated[Number, Field(ge=-1e4, le=1e4)] = 10.0
    """How much faster Alice's clock runs than the tagger's."""
    dead_time_ns: Annotated[Number, Field(ge=0, le=1e6)] = 20.0
    double_clicks: Annotated[Number, Field(ge=0, le=1)] = 0.001
    """The share of detections at which a second detector clicks too."""


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A stretch of both sides' files, and the truth about each pulse that left a click."""

    pattern: States
    tags: Tags
    pulses: Slots
    bob: States
    """His basis and bit, in a pattern's layout. For a double click, those of either detector."""
    double: NDArray[np.bool_]


def usual_sift_settings() -> SiftSettings:
    """Four detectors on channels 1 to 4, behind cables of different lengths."""
    outcomes = ("X", 0, 0), ("X", 1, 350), ("Z", 0, 2100), ("Z", 1, 2600)
    return SiftSettings(
        detectors=tuple(
            Detector(channel=channel, basis=basis, bit=bit, delay_ps=delay_ps)
            for channel, (basis, bit, delay_ps) in enumerate(outcomes, start=1)
        )
    )


class TagSimulator:
    """Records `simulator`'s detections with the config's [sift] detectors and sync.

    `config` is afterwards one that `sift` takes: without a [sift] table it gets the usual one.
    Build `simulator` with `key_errors=True`, since Bob's detectors know his bits.
    """

    def __init__(self, config: Config, simulator: LinkSimulator, bench: Bench) -> None:
        self._settings = settings = config.sift or usual_sift_settings()
        self.config = config.replace(sift=settings)
        rate_hz = config.link.pulse_rate_hz
        if not (period_ps := settings.period_ps or (rate_hz and 1e12 / rate_hz)):
            raise InputError("time tags need link.pulse_rate_hz in the config")
        self._period_ps = period_ps / (1 + 1e-6 * bench.drift_ppm)
        self._simulator, self._bench = simulator, bench
        self._random = np.random.default_rng([simulator.seed, 1])
        self._states = detector_states(settings)
        self._delays = np.array([each.delay_ps for each in settings.detectors])
        self._channels = np.array([each.channel for each in settings.detectors], np.int32)
        self._early_ps = _JITTER_REACH * bench.jitter_ps - min(0, self._delays.min()) + 1
        self._last_clicks = np.full(len(self._states), -(2**62))
        self._next_pulse, self._held = 0, NO_TAGS

    def recordings(self, detections: int) -> Iterator[Recording]:
        """The stretches of one run, in order. Dead time swallows some of its `detections`."""
        size = int(np.clip(_PIECE_PULSES * self._simulator.gain, 1, _PIECE_DETECTIONS))
        for done in range(0, detections, size):
            yield self._record(min(size, detections - done), last=done + size >= detections)

    def _record(self, count: int, *, last: bool) -> Recording:
        drawn = self._simulator.draw(count)
        pulses, codes = drawn.pulses.astype(np.int64) + LEAD_PULSES, drawn.codes
        if (codes & (UNKNOWN | ALICE_Z | BOB_Z) == self._hidden_key_code()).any():
            raise InputError("time tags need a LinkSimulator with key_errors=True")
        alice = codes & np.uint8(INTENSITY | ALICE_Z) | self._coins(count)
        flips = np.where(codes & UNKNOWN, self._coins(count), (codes & ERROR) // (ERROR // BIT))
        bob = (codes & BOB_Z) // (BOB_Z // BASIS) | (alice ^ flips) & BIT

        first, self._next_pulse = self._next_pulse, int(pulses[-1]) + 1
        pattern = self._undetected(self._next_pulse - first, alice)
        pattern[pulses - first] = alice
        clicked, detectors, times = self._clicks(pulses, bob)
        tags = join([self._held, Tags(times, self._channels[detectors]), self._syncs(first)])
        tags = tags.take(tags.times.argsort(kind="stable"))
        # The next stretch's clicks may come before this one's last.
        settled = self._times(np.array([self._next_pulse]))[0] - self._early_ps
        ready = len(tags) if last else int(tags.times.searchsorted(int(settled)))
        self._held = tags[ready:]

        pulses, firsts, clicks = np.unique(clicked, return_index=True, return_counts=True)
        states = self._states[detectors]
        double = states[firsts] != states[firsts + clicks - 1]
        return Recording(pattern, tags[:ready], pulses, states[firsts], double)

    def _hidden_key_code(self) -> int:
        return UNKNOWN | (ALICE_Z | BOB_Z) * self.config.link.key_basis_bit

    def _coins(self, count: int) -> States:
        return self._random.integers(2, size=count, dtype=np.uint8) * np.uint8(BIT)

    def _undetected(self, length: int, detected: States) -> States:
        """Random pulses, a little dimmer than usual: the bright ones are detected more often."""
        link = self.config.link
        seen = np.bincount(detected & INTENSITY, minlength=len(link.intensities))
        left = np.maximum(np.multiply(link.probabilities, length) - seen, 1e-9)
        z = abs(1 - link.key_basis_bit - link.key_basis_probability[0])
        chances = np.outer([1 - z, z], left / left.sum()).ravel()
        states = np.add.outer([0, BASIS], np.arange(len(left))).ravel().astype(np.uint8)
        table = states[chances.cumsum()[:-1].searchsorted((np.arange(2**15) + 0.5) / 2**15)]
        draws = self._random.bit_generator.random_raw(length // 4 + 1).view(np.uint16)[:length]
        pattern: States = np.append(table, table | BIT)[draws]
        return pattern

    def _clicks(self, pulses: Slots, bob: States) -> tuple[Slots, NDArray[np.intp], Times]:
        """The pulse, detector and time of each click, in order of pulses."""
        random, count = self._random, len(self._states)
        detectors = np.empty(len(pulses), np.intp)
        for state in np.unique(self._states):
            mine = bob == state
            detectors[mine] = random.choice(np.flatnonzero(self._states == state), mine.sum())
        twice = np.flatnonzero(random.random(len(pulses)) < self._bench.double_clicks)
        others = (detectors[twice] + random.integers(1, count, len(twice))) % count
        pulses = np.insert(pulses, twice, pulses[twice])
        detectors = np.insert(detectors, twice, others)

        jitter = random.standard_normal(len(pulses)).clip(-_JITTER_REACH, _JITTER_REACH)
        times = self._times(pulses, jitter * self._bench.jitter_ps) + self._delays[detectors]
        alive = np.zeros(len(pulses), np.bool_)
        for detector in range(count):
            mine = np.flatnonzero(detectors == detector)
            alive[mine[self._outside_dead_time(detector, times[mine])]] = True
        return pulses[alive], detectors[alive], times[alive]

    def _outside_dead_time(self, detector: int, times: Times) -> NDArray[np.intp]:
        """A click makes its detector blind for a while; one that it misses does not."""
        dead_ps = round(1000 * self._bench.dead_time_ns)
        times = np.append(self._last_clicks[detector], times)
        following = times.searchsorted(times + dead_ps).clip(np.arange(len(times)) + 1).tolist()
        seen, index = [], 0
        while (index := following[index]) < len(times):
            seen.append(index - 1)
        if seen:
            self._last_clicks[detector] = times[seen[-1] + 1]
        return np.array(seen, np.intp)

    def _syncs(self, first: int) -> Tags:
        """Those of the pulses from `first` on, and one more, so that the last click has one."""
        channel, every = self._settings.sync_channel, self._settings.pulses_per_sync or 1
        if channel is None:
            return NO_TAGS
        start = -(-first // every) + 1 if first else LEAD_PULSES // every
        times = self._times(np.arange(start, -(-self._next_pulse // every) + 1) * every)
        return Tags(times, np.full(len(times), SYNC if channel == "sync" else channel, np.int32))

    def _times(self, pulses: Slots, jitter_ps: NDArray[np.float64] | float = 0) -> Times:
        times: Times = np.rint(pulses * self._period_ps + self._early_ps + jitter_ps).astype(
            np.int64
        )
        return times
