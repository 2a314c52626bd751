"""The whole way from time tags to batches of records: both halves, joined in one process."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from qkdpost.config.file import AnyConfig, config_of
from qkdpost.errors import InputError
from qkdpost.records import MISFIT, Batch, PulseRange, check_stream, in_key_basis
from qkdpost.sifting.bob_bases import Agreement
from qkdpost.sifting.lock import Lock
from qkdpost.sifting.matching import Matcher
from qkdpost.sifting.pairing import Outcomes, Paired, pair
from qkdpost.sifting.pattern import Pattern, Sent
from qkdpost.sifting.pattern_checks import NOT_SECRET, check_protocol, find_repeat, is_random
from qkdpost.sifting.raw_key import RawKeyWriter
from qkdpost.sifting.states import BIT, detector_states
from qkdpost.sifting.tracker import Tracker
from qkdpost.sifting.watch import Hold, Watch
from qkdpost.timetags import TagReader
from qkdpost.timetags.arrays import ArrayReader


class Sifter:
    """Iterating gives the batches of one stream, and writes the raw keys that go with them.

    The same tags give the same pulse numbers however they arrive. `tell` gets a sentence whenever
    the lock is found or lost, and for each warning. Batches before an InputError are good.
    An active receiver needs `bob_bases`, the file with his basis for each pulse. `tags` is a
    reader from `open_tags`, or the arrays that it takes.
    """

    def __init__(
        self,
        tags: TagReader | Iterable[Any],
        pattern: Pattern,
        config: AnyConfig,
        *,
        stream: str | None = None,
        alice_key: RawKeyWriter | None = None,
        bob_key: RawKeyWriter | None = None,
        bob_bases: str | os.PathLike[str] | None = None,
        tell: Callable[[str], object] = lambda sentence: None,
    ) -> None:
        config = config_of(config)
        tags = tags if isinstance(tags, TagReader) else ArrayReader(tags)
        self._tags, self._pattern, self._link = tags, pattern, config.link
        self._alice_key, self._bob_key, self._tell = alice_key, bob_key, tell
        self._name = tags.source.name
        self._bob = bob = Tracker(tags, config, bob_bases, repeats=pattern.repeats, tell=tell)
        self._agreement = None if bob.bases is None else Agreement(pattern, bob.bases)
        self._sent: Sent = pattern if self._agreement is None else self._agreement
        self._match = Matcher(self._sent, config.link, self._name, tell=tell).match
        self.tags_digest = bob.clicks.stream
        self.stream = self.tags_digest if stream is None else check_stream(stream)
        self._tally, self._receiver = bob.tally, bob.receiver
        self._lock: Lock | None = None
        self._warnings: tuple[str, ...] = ()
        self._noted: list[str] = []
        self._gaps: tuple[PulseRange, ...] = ()
        self._last_record: int | None = None

    def __iter__(self) -> Iterator[Batch]:
        lock: Lock | None = self._first_lock()
        while lock:
            self._begin(lock)
            yield from self._follow(lock)
            if self._bob.ended:
                return
            lock = self._bob.lock(self._match)
        self._warn("The tags end before the lock is found again.")

    def summary(self) -> dict[str, Any]:
        """The map that `qkdpost sift --json` prints."""
        tally, clicks = self._tally, self._bob.clicks.seen
        counted = ("outside_gate", "records", "double_clicks", "key_bits", "locks")
        return {
            "stream": self.stream,
            "clicks": clicks,
            "left_out": clicks - tally["locked_clicks"],
            **{name: tally[name] for name in counted},
            "held_off": self._receiver.held_off,
            "dead_time_ns": self._receiver.dead_time.ps / 1000,
            "dead_time_measured": self._receiver.dead_time.measured,
            "lock": self._lock and self._lock.to_map(),
            "warnings": [*self._tags.warnings, *self._noted],
        }

    def _first_lock(self) -> Lock | None:
        pattern, uncovered = self._pattern, None
        try:
            check_protocol(pattern, self._link)
        except InputError as error:
            # A short cycle, written out again and again, has an uneven mix by mere chance.
            if not find_repeat(pattern, len(pattern) // 4):
                raise
            uncovered = error
        try:
            lock = self._bob.lock(self._match)
        except InputError as error:  # these causes say more than the lock's advice
            if self._agreement is not None and not pattern.repeats:
                self._agreement.check_odds(self._link, len(self._agreement) // 2)
            raise uncovered or error from None
        if uncovered:
            self._warn(MISFIT + str(uncovered).removeprefix(f"{pattern.name}: "))
        return lock

    def _begin(self, lock: Lock) -> None:
        if self._lock is None:
            self._check_pattern(lock.last_pulse + 1)
        if self._agreement is not None:
            bits = detector_states(self._bob.settings.detectors).take(lock.frame.detectors)
            self._agreement.check_clicks(np.maximum.accumulate(lock.frame.slots), bits)
        self._lock = lock
        if self._last_record is not None:
            self._gaps = ((self._last_record + 1, lock.last_pulse),)

    def _warn(self, warning: str) -> None:
        """In every batch from now on."""
        if warning not in self._warnings:
            self._warnings += (warning,)
            self._note(warning)

    def _note(self, warning: str) -> None:
        if warning not in self._noted:
            self._noted.append(warning)
            self._tell(f"Warning: {warning}")

    def _check_pattern(self, first: int) -> None:
        if not is_random(self._pattern, self._link, first):
            self._warn(NOT_SECRET)
            self._receiver.balance = None
        elif self._agreement is not None:
            self._agreement.check_odds(self._link, first)

    def _follow(self, lock: Lock) -> Iterator[Batch]:
        """Batches until the clicks end or the clock is lost."""
        watch, pattern = Watch(self._link, random=NOT_SECRET not in self._warnings), self._sent
        hold = Hold(watch)
        for outcomes in self._bob.follow(lock):
            for warning in outcomes.warnings:
                self._note(warning)
            slots = outcomes.pulses
            described = len(slots)
            if not pattern.holds(slots[-1:]).all():
                described = int(slots.searchsorted(len(pattern)))
            if described:
                paired = self._pair(outcomes[:described])
                yield from map(self._release, hold.add(paired))
            if watch.alarm:
                raise self._stop(watch.alarm)
            if described < len(slots):
                yield from map(self._release, hold.rest())
                raise pattern.too_short(int(slots[-1]))
        yield from map(self._release, hold.rest())

    def _pair(self, outcomes: Outcomes) -> Paired:
        link = self._link
        if self._agreement is not None:
            self._agreement.check_clicks(outcomes.pulses, outcomes.bob)
        alice = self._pattern.take(outcomes.pulses)
        paired = Paired(outcomes, alice, pair(alice, outcomes.bob, link))
        for key in filter(None, (self._alice_key, self._bob_key)):
            key.as_before(outcomes.pulses, in_key_basis(paired.codes, link), np.empty(0, np.intp))
        return paired

    def _stop(self, alarm: str) -> InputError:
        after = self._last_record or (self._lock.last_pulse if self._lock else 0)
        return InputError(
            f"{self._name}: the lock is lost after pulse {after:,}: {alarm}. Records up to that "
            "pulse are good; what follows needs a new recording"
        )

    def _release(self, paired: Paired) -> Batch:
        """Write the raw keys first, so that whatever is counted can be cut from them."""
        outcomes, tally = paired.outcomes, self._tally
        in_key = in_key_basis(paired.codes, self._link)
        for key, states in (self._alice_key, paired.alice), (self._bob_key, outcomes.bob):
            if key:
                key.write(outcomes.pulses.compress(in_key), states.compress(in_key) & BIT)
        batch = Batch(
            self.stream,
            tally["batches"],
            outcomes.pulses.view(np.uint64),
            paired.codes,
            self._gaps,
            self._warnings + outcomes.warnings,
            self._link,
        )
        self._gaps, self._last_record = (), int(outcomes.pulses[-1])
        tally.update(batches=1, records=len(batch), double_clicks=len(outcomes.doubles))
        tally["key_bits"] += int(np.count_nonzero(in_key))
        return batch
