"""A link's detections as a bench would record them: clicks with times, and every pulse sent."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost import Batch, InputError
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.states import Slots, States
from qkdpost.timetags.tags import NO_TAGS, SYNC, Tags, join
from qkdpost_simulators.attacks import needs_receiver
from qkdpost_simulators.generator import LinkSimulator
from qkdpost_simulators.tags.receiver import Receiver
from qkdpost_simulators.tags.recorded import RecordedClicks
from qkdpost_simulators.tags.settings import (
    JITTER_REACH,
    LEAD_PULSES,
    Bench,
    usual_sift_settings,
)
from qkdpost_simulators.tags.stretch import Stretch, Timing
from qkdpost_simulators.tags.truth import Origins, Truth


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """A stretch of both sides' files, and the truth about each pulse that left a click."""

    pattern: States
    tags: Tags
    pulses: Slots
    bob: States
    """His basis and bit, in a pattern's layout. For a double click, those of either detector."""
    double: NDArray[np.bool_]
    bob_bases: States | None = None
    """An active receiver's choice for each pulse of the pattern: 0 for X, and 1 for Z."""
    origins: Origins | None = None
    """From a receiver that follows photons, for `TagSimulator.truth`."""


class TagSimulator:
    """Records `simulator`'s link with the config's [sift] detectors and sync.

    `config` is afterwards one that `sift` takes: it gets the usual detectors if it had none of the
    receiver's kind. Without a receiver the clicks are `simulator`'s own detections. Build it with
    `key_errors=True` then, since Bob's detectors know his bits.
    """

    def __init__(self, config: AnyConfig, simulator: LinkSimulator, bench: Bench) -> None:
        config = config_of(config)
        self._settings = settings = _sift_settings(config.sift, bench.receiver)
        self.config = config.replace(sift=settings)
        rate_hz = config.link.pulse_rate_hz
        if not (period_ps := settings.period_ps or (rate_hz and 1e12 / rate_hz)):
            raise InputError("time tags need link.pulse_rate_hz in the config")
        self._delays = np.array([each.delay_ps for each in settings.detectors])
        self._channels = np.array([each.channel for each in settings.detectors], np.int32)
        early_ps = JITTER_REACH * bench.jitter_ps - min(0, self._delays.min()) + 1
        timing = Timing(period_ps / (1 + 1e-6 * bench.drift_ppm), early_ps, bench.jitter_ps)
        self._source = (
            Receiver(config, simulator, settings, bench, timing)
            if bench.needs_photons or needs_receiver(simulator.attack) or settings.active
            else RecordedClicks(simulator, settings, bench, timing)
        )
        self._timing, self._next_pulse, self._held = timing, 0, NO_TAGS

    def recordings(self, detections: int) -> Iterator[Recording]:
        """The stretches of one run, in order. Dead time swallows some of its `detections`."""
        return map(self._record, self._source.stretches(detections))

    def truth(self, origins: Iterable[Origins | None], batches: Sequence[Batch]) -> Truth:
        """The truth about what `sift` made of this run, given each recording's `origins`."""
        if not isinstance(self._source, Receiver):
            raise InputError(
                'the truth about tags needs a receiver, as in Bench(receiver="passive")'
            )
        if not batches:
            raise InputError("the truth about tags needs the batches that were sifted from them")
        return Truth(self.config, self._source.flaws, list(filter(None, origins)), batches)

    def _record(self, stretch: Stretch) -> Recording:
        first, detectors = self._next_pulse, stretch.detectors
        self._next_pulse += len(stretch.pattern)
        clicks = Tags(stretch.times + self._delays[detectors], self._channels[detectors])
        tags = join([self._held, clicks, self._syncs(first)])
        tags = tags.take(tags.times.argsort(kind="stable"))
        # The next stretch's clicks may come before this one's last.
        settled = self._timing.of(np.array([self._next_pulse - 1]))[0] - self._timing.start_ps
        ready = len(tags) if stretch.last else int(tags.times.searchsorted(int(settled)))
        self._held = tags[ready:]

        pulses, firsts, counts = np.unique(stretch.pulses, return_index=True, return_counts=True)
        bob = stretch.outcomes[firsts]
        double = np.zeros(len(pulses), np.bool_)
        double[np.arange(len(pulses)).repeat(counts)[stretch.outcomes != bob.repeat(counts)]] = True
        return Recording(
            stretch.pattern, tags[:ready], pulses, bob, double, stretch.bob_bases, stretch.origins
        )

    def _syncs(self, first: int) -> Tags:
        """Those of the pulses from `first` on, and one more, so that the last click has one."""
        channel, every = self._settings.sync_channel, self._settings.pulses_per_sync or 1
        if channel is None:
            return NO_TAGS
        start = -(-first // every) + 1 if first else LEAD_PULSES // every
        times = self._timing.of(np.arange(start, -(-self._next_pulse // every) + 1) * every)
        return Tags(times, np.full(len(times), SYNC if channel == "sync" else channel, np.int32))


def _sift_settings(stated: SiftSettings | None, receiver: str | None) -> SiftSettings:
    if stated and (receiver is None or stated.active == (receiver == "active")):
        return stated
    usual = usual_sift_settings(active=receiver == "active")
    return stated.replace(detectors=usual.detectors) if stated else usual
