"""A receiver that follows each photon: through a splitter or a basis switch, to a detector."""

from collections.abc import Iterator

import numpy as np

from qkdpost import Config, InputError
from qkdpost.bounds.terms import Floats
from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.states import BASIS, BIT, Slots, States, detector_states
from qkdpost.timetags.tags import Times
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.generator import LinkSimulator
from qkdpost_simulators.tags.detector import Afterpulses, ThresholdDetector
from qkdpost_simulators.tags.light import Arrivals, Light, measure, some_pulses
from qkdpost_simulators.tags.settings import LEAD_PULSES, Bench
from qkdpost_simulators.tags.stretch import (
    MOST_CLICKS,
    MOST_PULSES,
    Places,
    Stretch,
    Timing,
    chance_of_z,
    coins,
    detectors_for,
    random_bases,
)
from qkdpost_simulators.tags.truth import Fate, Flaws, Origins

_MOST_AFTERPULSES = 0.9
"""Afterpulses set off others, so at 1 a detector would never stop."""


class Receiver:
    """Passive with a detector for each basis and bit, or active with one for each bit."""

    def __init__(
        self,
        config: Config,
        simulator: LinkSimulator,
        settings: SiftSettings,
        bench: Bench,
        timing: Timing,
    ) -> None:
        channel = Channel.from_settings(config.channel)
        _check(bench, channel)
        self._link, self._bench, self._timing = config.link, bench, timing
        self._random = random = np.random.default_rng([simulator.seed, 2])
        self._light = Light(simulator, channel, random)
        self._active, self._meanings = settings.active, detector_states(settings.detectors)
        self._stray = channel.misalignment
        if channel.misalignment_term == "channel":
            self._stray /= channel.detector_efficiency
        self._gate = min(1, settings.gate_ps / timing.period_ps) if settings.gate_ps else 0.5
        # The channel's chance is that of a dark count within the gate. They come outside it too.
        self._dark_per_pulse = channel.dark_count_probability / self._gate
        dead_ps = round(1000 * bench.dead_time_ns)
        after = Afterpulses(channel.afterpulse_probability, 1000 * bench.afterpulse_ns, random)
        self._detectors = [ThresholdDetector(dead_ps, after) for _ in self._meanings]
        self._fading = self._fading_detector(settings)
        self._fade_pulse = self._light.pulse_after(bench.fade_after)
        self.flaws = Flaws(dead_ps / timing.period_ps, self._fade_pulse, self._active)
        self._next_pulse = self._detections = 0

    def stretches(self, detections: int) -> Iterator[Stretch]:
        """As many pulses as the link's formulas need for `detections`."""
        per_pulse = self._light.photons_per_pulse + self._bench.probes
        per_pulse += self._dark_per_pulse * len(self._detectors)
        size = int(np.clip(MOST_CLICKS / per_pulse, 1, MOST_PULSES))
        self._detections += detections
        stop = self._light.pulse_after(self._detections)
        while detections and (first := self._next_pulse) < stop:
            self._next_pulse = min(max(first, LEAD_PULSES) + size, stop)
            yield self._stretch(first, self._next_pulse, last=self._next_pulse == stop)

    def _stretch(self, first: int, end: int, *, last: bool) -> Stretch:
        random, timing, start = self._random, self._timing, max(first, LEAD_PULSES)
        pattern = self._light.unlit_pattern(end - first)
        if first < start:  # the tagger is not running yet, but Alice's pulses are as ever
            early = self._light.arrivals(first, start)
            pattern[early.pulses - first] = early.alice
        light = self._light.arrivals(start, end)
        pattern[light.pulses - first] = light.alice
        bases = random_bases(self._link, end - first, random) if self._active else None

        probes = some_pulses(start, end, self._bench.probes, random)
        probe_bits = coins(len(probes), random)
        probe_states = probe_bits | np.uint8(BASIS * self._link.key_basis_bit)
        photons = light.pulses.repeat(light.photons), light.states.repeat(light.photons)
        triggers = [
            self._detect(*photons, bases, first),
            self._detect(probes, probe_states, bases, first, late=0.5),
            self._dark_counts(start, end),
        ]
        moments, struck = map(np.concatenate, zip(*triggers, strict=True))
        until = int(timing.of(np.array([end - 0.5]))[0])
        clicks = [
            detector.clicks(moments[struck == index], until)
            for index, detector in enumerate(self._detectors)
        ]
        times = np.concatenate(clicks)
        detectors = np.arange(len(clicks)).repeat(list(map(len, clicks)))

        places = timing.in_pulses(times)
        nearest = np.rint(places).astype(np.int64).clip(first, end - 1)
        gated = np.flatnonzero(np.abs(places - nearest) <= self._gate / 2)
        gated = gated[nearest[gated].argsort(kind="stable")]
        pulses, outcomes = nearest[gated], self._meanings[detectors[gated]]
        if bases is not None:
            outcomes |= bases[pulses - first] * np.uint8(BASIS)
        clicked = _distinct(np.sort(nearest))
        alice = pattern[clicked - first]
        origins = Origins(clicked, alice, self._fates(clicked, alice, light), probes, probe_bits)
        return Stretch(pattern, times, detectors, pulses, outcomes, last, bases, origins)

    def _detect(
        self, pulses: Slots, states: States, bases: States | None, first: int, late: float = 0
    ) -> tuple[Times, Places]:
        """When and where these photons would make a live detector click."""
        random = self._random
        if bases is None:
            in_z = (random.random(len(pulses)) < chance_of_z(self._link, 1)).view(np.uint8)
        else:
            in_z = bases[pulses - first]
        found = measure(states, in_z * np.uint8(BASIS), self._stray, random)
        if self._active:
            found &= np.uint8(BIT)
        detectors = detectors_for(found, self._meanings, random)
        missed = (detectors == self._fading) & (pulses >= self._fade_pulse)
        missed[missed] = random.random(np.count_nonzero(missed)) >= self._bench.fade
        # A threshold detector clicks once, however many photons of a pulse it takes.
        count = len(self._detectors)
        pulses, detectors = np.divmod(
            _distinct(np.sort((pulses * count + detectors)[~missed])), count
        )
        return self._timing.with_jitter(np.add(pulses, late), random), detectors

    def _dark_counts(self, first: int, end: int) -> tuple[Times, Places]:
        random, detectors = self._random, len(self._detectors)
        count = random.poisson(self._dark_per_pulse * detectors * (end - first))
        places: Floats = random.uniform(first - 0.5, end - 0.5, count)
        return self._timing.of(places), random.integers(detectors, size=count)

    def _fates(self, pulses: Slots, alice: States, light: Arrivals) -> States:
        """What became of the photons that Alice sent in these pulses."""
        fates = np.where(self._light.empty(alice), Fate.VACUUM, Fate.EXPOSED).astype(np.uint8)
        phase_errors = self._random.random(len(light.pulses)) < self._stray
        arrived = np.select(
            [~light.single, light.measured, phase_errors],
            [Fate.EXPOSED, Fate.MEASURED, Fate.PHASE_ERROR],
            Fate.INTACT,
        )
        _, mine, theirs = np.intersect1d(pulses, light.pulses, True, return_indices=True)
        fates[mine] = arrived[theirs]
        return fates

    def _fading_detector(self, settings: SiftSettings) -> int:
        channels, wanted = [each.channel for each in settings.detectors], self._bench.fade_channel
        if wanted is None:
            key_zero = 0 if self._active else BASIS * self._link.key_basis_bit
            return int(np.argmax(self._meanings == key_zero))
        if wanted not in channels:
            raise InputError(f"fade_channel = {wanted}: must be a detector's, one of {channels}")
        return channels.index(wanted)


def _distinct(rising: Slots) -> Slots:
    return rising[np.diff(rising, prepend=-1) > 0]


def _check(bench: Bench, channel: Channel) -> None:
    if bench.double_clicks not in (0, Bench().double_clicks):
        raise InputError(
            f"double_clicks = {bench.double_clicks:g}: goes without a receiver that follows "
            "photons, whose double clicks come from the photons and dark counts themselves"
        )
    if bench.fade == 1 and (bench.fade_after or bench.fade_channel is not None):
        raise InputError(
            "fade_after and fade_channel need fade, the share of its efficiency that the detector "
            "keeps, as in 0.25"
        )
    if channel.afterpulse_probability > _MOST_AFTERPULSES:
        raise InputError(
            f"channel.afterpulse_probability = {channel.afterpulse_probability:g}: must be at "
            f"most {_MOST_AFTERPULSES} in a receiver whose afterpulses set off others"
        )
