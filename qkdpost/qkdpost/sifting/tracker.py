"""Bob's half of sifting: from his tags to his detections. Of Alice it needs only each offset."""

import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qkdpost.config import Config
from qkdpost.errors import InputError
from qkdpost.sifting.bob_bases import open_bob_bases
from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.clock import Clock
from qkdpost.sifting.frames import Frames
from qkdpost.sifting.lock import Lock
from qkdpost.sifting.locking import Locker
from qkdpost.sifting.pairing import Outcomes
from qkdpost.sifting.probe import AskAlice
from qkdpost.sifting.receiver import Receiver
from qkdpost.timetags import TagReader


class Bookmark(NamedTuple):
    """How far a stream's clicks are used up."""

    time: int
    last_pulse: int
    clock: Clock


class Tracker:
    """Call `lock` and `follow` in turn, until it has `ended`."""

    def __init__(
        self,
        tags: TagReader,
        config: Config,
        bob_bases: str | os.PathLike[str] | None,
        *,
        repeats: bool,
        tell: Callable[[str], object],
    ) -> None:
        if (settings := config.sift) is None:
            raise InputError(
                "the config has no [sift] table: it must list Bob's detectors, as in "
                'detectors = [{channel = 1, basis = "X", bit = 0}, …]'
            )
        self.settings, self._tell = settings, tell
        self.bases = open_bob_bases(bob_bases, settings, config.link, repeats=repeats)
        if self.bases is not None:
            weakref.finalize(self, self.bases.close)
        self.clicks = Clicks(tags, settings, config.link.pulse_rate_hz)
        self.receiver = Receiver(self.clicks, settings, config.link, self.bases, tell)
        self.tally: Counter[str] = Counter()
        self.last_pulse, self.ended = -1, False
        self._locker = Locker(self.clicks, settings, tags.source.name, tell)
        self._time = 0

    def lock(self, ask: AskAlice, earliest: int | None = None) -> Lock | None:
        """None if the clicks end before a later lock. A first one that fails raises InputError."""
        if self.last_pulse >= 0:  # a frame may have been left half way, or a bookmark set
            self.clicks.drop_until(self._time)
        if lock := self._locker.search(ask, self.last_pulse, earliest):
            self._tell(lock.describe())
            self.tally["locks"] += 1
            self._advance(lock.clock, lock.last_pulse, int(lock.frame.clicks.times[-1]))
        elif self.last_pulse < 0:
            raise self._locker.no_clock()
        self.ended = lock is None
        return lock

    def follow(self, lock: Lock) -> Iterator[Outcomes]:
        """Detections, until the clicks end or the clock is lost."""
        self.receiver.learn(lock.frame)
        frames = Frames(self.clicks, lock, self.tally)
        for frame in frames:
            self._advance(frames.clock, frames.last_pulse, int(frame.clicks.times[-1]))
            yield self.receiver.detect(frame)
        self.ended = not frames.trouble
        if frames.trouble:
            self._tell(f"Lost the lock after pulse {frames.last_pulse:,}: {frames.trouble}.")

    def bookmark(self) -> Bookmark | None:
        """Beyond all that it has given. None before the first lock."""
        clock = self._locker.clock
        return (
            Bookmark(self._time, self.last_pulse, clock) if clock and self.last_pulse >= 0 else None
        )

    @property
    def probed(self) -> Bookmark:
        """Beyond the latest probe's clicks, with pulses counted as it counts them."""
        window = self._locker.window
        assert window is not None
        last_pulse = int(window.reading.slots.max())
        return Bookmark(int(window.clicks.times[-1]), last_pulse, window.reading.clock)

    def skip(self, mark: Bookmark) -> None:
        """Go on from a bookmark, with a new lock."""
        self._advance(mark.clock, mark.last_pulse, mark.time)

    def _advance(self, clock: Clock, last_pulse: int, time: int) -> None:
        self._locker.clock, self.last_pulse, self._time = clock, last_pulse, time
