"""Bob's input as stretches of detections, without those that he has announced before."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from qkdpost.config import Config
from qkdpost.errors import InputError
from qkdpost.protocol.backlog import Stretch
from qkdpost.protocol.bob import Bob
from qkdpost.records import BOB_Z, MISFIT, NAMING_RECORDS, check_stream, stream_from_records
from qkdpost.sifting.balance import Balance
from qkdpost.sifting.lock import Lock
from qkdpost.sifting.offset import Match
from qkdpost.sifting.pairing import Outcomes
from qkdpost.sifting.probe import LockFault, NoMatch, Probe
from qkdpost.sifting.states import BASIS, Slots, States
from qkdpost.sifting.tracker import Bookmark, Tracker
from qkdpost.sifting.window import LOCK_CLICKS
from qkdpost.timetags import TagReader

_STRETCH = 2**17
_REPEATS = f"{MISFIT}Bob runs with --repeating, so this key is not secret."


class Source(Protocol):
    """It may run in a thread of its own, if `Bob`'s methods are called through `ask`."""

    def stretches(self, bob: Bob, ask: Callable[..., Any]) -> Iterator[Stretch]: ...

    def bookmark(self) -> Bookmark | None: ...


class TagSource:
    """An `endless` one goes on trying if its first lock fails for want of light or of a match."""

    def __init__(
        self,
        tags: TagReader,
        config: Config,
        *,
        stream: str | None = None,
        bob_bases: str | os.PathLike[str] | None = None,
        repeats: bool = False,
        endless: bool = False,
        tell: Callable[[str], object],
    ) -> None:
        self._link, self._endless, self._tell = config.link, endless, tell
        self._warnings = (_REPEATS,) * repeats
        self.tracker = Tracker(tags, config, bob_bases, repeats=repeats, tell=tell)
        self.stream = self.tracker.clicks.stream if stream is None else check_stream(stream)

    def bookmark(self) -> Bookmark | None:
        """Once the clicks have ended, beyond them all."""
        mark, clicks = self.tracker.bookmark(), self.tracker.clicks
        if mark and self.tracker.ended and len(rest := clicks.peek(_STRETCH)):
            return mark._replace(time=int(rest.times[-1]))
        return mark

    def stretches(self, bob: Bob, ask: Callable[..., Any]) -> Iterator[Stretch]:
        tracker = self.tracker
        ask(bob.resume, self.stream)
        if mark := ask(bob.bookmark):
            self._tell(f"Stream {self.stream} goes on after pulse {mark.last_pulse:,}.")
            tracker.skip(mark)
        while not tracker.ended and (lock := self._lock(bob, ask)):
            number = tracker.tally["locks"]
            if not bob.random:
                tracker.receiver.balance = None
            elif tracker.bases is not None and number == 1:
                tracker.bases.check_odds(self._link, min(lock.last_pulse, len(tracker.bases) // 2))
            for outcomes in tracker.follow(lock):
                if bob.bad_lock == number:
                    break
                outcomes = replace(outcomes, warnings=self._warnings + outcomes.warnings)
                bases, pulses = tracker.bases, outcomes.pulses
                if bases is not None and not bases.holds(pulses[-1:]).all():
                    described = outcomes[: int(pulses.searchsorted(len(bases)))]
                    yield Stretch(described, number, tracker.bookmark())
                    raise bases.too_short(int(pulses[-1]))
                yield Stretch(outcomes, number, tracker.bookmark())

    def _lock(self, bob: Bob, ask: Callable[..., Any]) -> Lock | None:
        tracker = self.tracker

        def locate(probe: Probe) -> Match:
            match: Match = ask(bob.locate, probe, tracker.probed)
            return match

        while True:
            try:
                return tracker.lock(locate, bob.backoff.probe_from)
            except LockFault as fault:
                if tracker.last_pulse < 0:
                    hopeful = self._endless and isinstance(fault, NoMatch)
                    if not hopeful or len(tracker.clicks.peek(LOCK_CLICKS)) < LOCK_CLICKS:
                        raise
                self._tell(f"Warning: {fault}. Bob goes on trying.")


class DetectionSource:
    """From hardware that numbers its own pulses: rising pulses, and Bob's state for each."""

    def __init__(self, chunks: Iterable[tuple[Slots, States]], stream: str | None = None) -> None:
        self._chunks, head, count = iter(chunks), [], 0
        while count < NAMING_RECORDS and (chunk := next(self._chunks, None)):
            head.append(chunk)
            count += len(chunk[0])
        if not count:
            raise InputError("Bob's input holds no detections")
        pulses, states = map(np.concatenate, zip(*head, strict=True))
        self._chunks = itertools.chain([(pulses, states)], self._chunks)
        codes = (states[:NAMING_RECORDS] & BASIS) * np.uint8(BOB_Z // BASIS)
        named = stream_from_records(pulses.view(np.uint64), codes)
        self.stream = named if stream is None else check_stream(stream)

    def bookmark(self) -> None:
        return None

    def stretches(self, bob: Bob, ask: Callable[..., Any]) -> Iterator[Stretch]:
        ask(bob.resume, self.stream)
        counted_to = ask(bob.books.engine.position, self.stream).last_pulse
        if counted_to is not None:
            bob.tell(f"Stream {self.stream} goes on after pulse {counted_to:,}.")
        balance = Balance()
        for pulses, states in self._chunks:
            new = 0 if counted_to is None else int(pulses.searchsorted(counted_to, side="right"))
            for start in range(new, len(pulses), _STRETCH):
                part = slice(start, start + _STRETCH)
                balance.add(states[part])
                no_doubles = np.empty(0, np.intp)
                found = pulses[part], states[part], no_doubles, balance.warnings, balance.dead
                yield Stretch(Outcomes(*found))
