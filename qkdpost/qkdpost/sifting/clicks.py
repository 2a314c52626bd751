"""From a file's tags to Bob's clicks: in order, by Alice's clock, with delays taken off.

A click's channel is its detector's place in the config. LOST tags stay among the clicks.
A self-test's tags go along with MAX_DETECTORS added, until their times are set aside.
"""

import hashlib
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from qkdpost.config.sift import MAX_DETECTORS, SiftSettings
from qkdpost.errors import InputError
from qkdpost.sifting.sync import SyncClock
from qkdpost.timetags.order import MAX_HELD_TAGS, in_order
from qkdpost.timetags.reader import TagReader
from qkdpost.timetags.tags import LOST, NO_TAGS, SELF_TEST, SYNC, Tags, Times, join

NAMING_TAGS = 1024
"""The first lock takes more than these, so the stream's id tells nothing about the key."""

_IGNORED = -1
_PERIOD_TOLERANCE = 0.02
_NARROWEST_GATE = 1e-5
"""In periods. The clock's phase is not read finely enough for less."""


class Queue:
    """Tags by number, whatever the size of the chunks that they arrive in."""

    def __init__(self, chunks: Iterable[Tags]) -> None:
        self._chunks, self._head, self._spare = iter(chunks), NO_TAGS, NO_TAGS
        self.seen = 0
        self.last = NO_TAGS
        """The latest tag that was dropped."""

    def peek(self, count: int) -> Tags:
        """The next `count` tags; fewer only at the end."""
        pieces, missing = [self._head], count - len(self._head)
        while missing > 0:
            if not len(self._spare):
                if (tags := next(self._chunks, None)) is None:
                    break
                self._spare = tags
                self.seen += len(tags)
            pieces.append(self._spare[:missing])
            self._spare = self._spare[missing:]
            missing -= len(pieces[-1])
        self._head = join(pieces)
        return self._head[:count]

    def drop(self, count: int) -> None:
        """Forget the first `count` of the tags that were peeked at."""
        if len(dropped := self._head[:count]):
            self.last = dropped[-1:]
        self._head = self._head[count:]

    def drop_until(self, time: int) -> None:
        """Forget the tags up to this time. It waits for no more than one beyond it."""
        while True:
            times = self.peek(len(self._head) + len(self._spare) or 1).times
            if not (used := int(times.searchsorted(time, side="right"))):
                return
            self.drop(used)

    def rest(self) -> Iterator[Tags]:
        return itertools.chain([self._head, self._spare], self._chunks)


class Clicks(Queue):
    """Bob's clicks. Building this reads the file's first tags, for its id and its period."""

    def __init__(self, reader: TagReader, settings: SiftSettings, rate_hz: float | None) -> None:
        self._source, self._settings = reader.source, settings
        self._source.keeps_self_tests = True
        self.self_tests: Times = NO_TAGS.times
        """The times at which the tagger's self-test set a detector off, since the last drop."""
        tags = Queue(reader)
        first_times = tags.peek(NAMING_TAGS).times.astype("<i8").tobytes()
        self.stream = f"tags-{hashlib.sha256(first_times).hexdigest()[:16]}"

        stated = settings.period_ps or (rate_hz and 1e12 / rate_hz)
        clicks: Iterable[Tags] = self._by_detector(tags.rest())
        if counted := self._source.sync_period_ps:
            self.period_ps = counted / self._pulses_per_sync(counted, stated)
        elif settings.sync_channel is not None:
            pulses = settings.pulses_per_sync or 1
            clicks = sync = SyncClock(clicks, stated and stated * pulses, self._source)
            self._pulses_per_sync(sync.spacing_ps, stated, some_missing=True)
            self.period_ps = sync.period_ps / pulses
        elif stated:
            self.period_ps = stated
        else:
            raise InputError(
                "the config gives no pulse clock: "
                "set link.pulse_rate_hz, sift.period_ps or sift.sync_channel"
            )
        self.gate_ps = settings.gate_ps or self.period_ps / 2
        if not _NARROWEST_GATE <= self.gate_ps / self.period_ps <= 1 + _PERIOD_TOLERANCE:
            raise InputError(
                f"sift.gate_ps = {self.gate_ps:g}: must be from "
                f"{_NARROWEST_GATE * self.period_ps:g} ps to the period, {self.period_ps:g} ps"
            )
        super().__init__(map(self._without_self_tests, self._without_delays(clicks)))

    def drop(self, count: int) -> None:
        super().drop(count)
        if len(self.self_tests) and len(self.last):
            self.self_tests = self.self_tests[self.self_tests.searchsorted(self.last.times[0]) :]

    def _pulses_per_sync(
        self, spacing_ps: float, period_ps: float | None, *, some_missing: bool = False
    ) -> int:
        """The configured or evident number, checked against the syncs' spacing."""
        pulses = self._settings.pulses_per_sync
        if period_ps is None and spacing_ps >= 1:
            return pulses or 1
        measured = spacing_ps / (period_ps or 1)
        pulses = pulses or max(1, round(measured))
        too_far = measured > pulses * (1 + _PERIOD_TOLERANCE) and not some_missing
        if too_far or measured < pulses * (1 - _PERIOD_TOLERANCE):
            raise self._source.error(
                f"its syncs are {spacing_ps:,.0f} ps apart, which is {measured:.6g} pulses and "
                f"not {pulses}: check sift.pulses_per_sync and the pulse rate"
            )
        return pulses

    def _by_detector(self, chunks: Iterable[Tags]) -> Iterator[Tags]:
        roles = {each.channel: index for index, each in enumerate(self._settings.detectors)}
        sync = None if self._source.sync_period_ps else self._settings.sync_channel
        if isinstance(sync, int):
            roles[sync] = SYNC
        below = min(roles) - 1
        table = np.full(max(roles) - below + 2, _IGNORED, np.int32)
        table[[channel - below for channel in roles]] = list(roles.values())
        first = self._settings.detectors[0].channel
        in_a_row = all(role == channel - first for channel, role in roles.items())
        for tags in filter(len, chunks):
            channels, tested = tags.channels, None
            if in_a_row and first <= channels.min() and channels.max() <= max(roles):
                yield Tags(tags.times, channels - first)  # the quick, usual case
                continue
            if self._source.tally["self_tests"]:
                tested = channels >= SELF_TEST
                channels = channels - tested * np.int32(SELF_TEST)
            found = table.take(np.subtract(channels, below, dtype=np.intp), mode="clip")
            if tested is not None:
                found[tested & (found >= 0)] += MAX_DETECTORS
            if tags.channels.min() <= SYNC:
                special = tags.channels <= (SYNC if sync == "sync" else LOST)
                found ^= (found ^ tags.channels) * special
            used = found != _IGNORED
            mapped = Tags(tags.times, found)
            yield mapped if used.all() else mapped.take(used.nonzero()[0])

    def _without_self_tests(self, tags: Tags) -> Tags:
        if not self._source.tally["self_tests"]:
            return tags
        tested = tags.channels >= MAX_DETECTORS
        self.self_tests = np.append(self.self_tests, tags.times[tested])[-MAX_HELD_TAGS:]
        return tags[~tested]

    def _without_delays(self, chunks: Iterable[Tags]) -> Iterable[Tags]:
        delays = np.array([each.delay_ps for each in self._settings.detectors], np.int64)
        table = np.concatenate([np.resize(delays, MAX_DETECTORS), delays])
        if not (spread := int(np.ptp(delays))):
            return chunks
        shifted = ((_earlier(tags, table), False) for tags in filter(len, chunks))
        return in_order(shifted, spread, self._source)


def _earlier(tags: Tags, delays: Times) -> Tags:
    """A LOST tag goes back as far as any click: none after it may pass for a whole pulse."""
    channels = tags.channels
    if channels.min() < 0:
        channels = np.where(channels < 0, delays.argmax(), channels)
    shifts = delays.take(channels, mode="wrap")
    return Tags(np.subtract(tags.times, shifts, out=shifts), tags.channels)
