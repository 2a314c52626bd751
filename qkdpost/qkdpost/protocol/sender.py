"""Alice's pattern, as her site answers from it: each pulse once, and only if it is random."""

import hashlib
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

import numpy as np

from qkdpost.config.link import Link, same_basis_share
from qkdpost.errors import InputError
from qkdpost.protocol.memory import Memory
from qkdpost.records import MISFIT
from qkdpost.sifting.bob_bases import are_no_coins
from qkdpost.sifting.matching import MAX_ERROR_RATE, Matcher
from qkdpost.sifting.offset import Match
from qkdpost.sifting.pattern import Pattern, Sent
from qkdpost.sifting.pattern_checks import (
    NOT_SECRET,
    check_protocol,
    find_repeat,
    is_random,
)
from qkdpost.sifting.probe import NoMatch, Probe
from qkdpost.sifting.repeats import RepeatWatch
from qkdpost.sifting.states import BASIS, BIT, Slots, States

REPEATS = f"{MISFIT}{NOT_SECRET} Nor are any that it gave before: pair the sites anew."
_NO_COINS = (
    f"{MISFIT}Bob's bits agree with Alice's even where he names another basis. His list of bases "
    "must be what he really chose, in this run."
)
_IDLE = f"{MISFIT}Bob has detections of pulses whose bits stand still, as in a preamble."
_WITNESS_PULSES = 256
_HEADER_PULSES = 2**16
"""Patterns may start alike for so long. Fewer pulses than these give no key."""


@dataclass
class _Record:
    """A pattern is known again by the intensities and bases of some of the first pulses used."""

    origin: int
    first: int
    digest: bytes | None
    answered_to: int = -1
    repeats: bool = False


class Sender:
    def __init__(self, memory: Memory, pattern: Sent, link: Link) -> None:
        self._memory, self.pattern, self._link = memory, pattern, link
        if isinstance(pattern, Pattern) and not find_repeat(pattern, len(pattern) // 4):
            check_protocol(pattern, link)
        self._matchers = [
            Matcher(sent, link, "Bob's tags", discreet=True) for sent in (pattern, _Blind(pattern))
        ]
        self._untried, self._others = list(range(memory.get("patterns", 0))), set[int]()
        self._known_as: int | None = None
        self._record = _Record(0, 0, None)
        self._watch: RepeatWatch | None = None
        self._repeats = self._mix_is_checked = False

    @property
    def warnings(self) -> tuple[str, ...]:
        return (REPEATS,) * self._repeats + (_IDLE,) * bool(self._watch and self._watch.idle)

    def known_as(self) -> int | None:
        """Its number among the patterns that this site has answered from."""
        for number in list(self._untried):
            record = _Record(**self._memory.get(f"pattern/{number}"))
            if (digest := self._digest(record.first)) is None:
                continue  # it may yet grow
            self._untried.remove(number)
            if digest != record.digest:
                self._others |= {number} if record.digest else set()
                continue
            self._repeats |= record.repeats
            if record.answered_to > self._record.answered_to:
                self._known_as, self._record = number, record
        return self._known_as

    def holds(self, pulse: int) -> bool:
        return bool(self.pattern.holds(np.array([pulse]))[0])

    def too_short(self, pulse: int) -> InputError:
        return InputError(
            f"{self.pattern.name}: the pattern ends after {len(self.pattern):,} pulses, but Bob's "
            f"run goes on to pulse {pulse:,}. If Alice's hardware began it again, the keys of this "
            "run are not secret: do not use the stock, and pair the sites anew"
        )

    def locate(self, stream: str, probe: Probe) -> int:
        """The offset. The probe's pulses are then used up."""
        self._check_stream(stream)
        self.holds(0)  # measures a file that grows
        answered_to = self._record.answered_to
        try:
            offset = self._offset(probe)
        except NoMatch as failure:
            # After a restart of Bob's tagger, his clicks follow those that were answered.
            if probe.last_pulse >= 0 or answered_to <= probe.expected + probe.reach // 2:
                raise
            try:
                offset = self._offset(replace(probe, expected=answered_to + 1))
            except NoMatch:
                raise failure from None
        last = offset + int(probe.slots.max())
        self._admit(last, last)
        self.use(stream, last + 1 - _WITNESS_PULSES, last)
        return offset

    def states(self, stream: str, pulses: Slots) -> States:
        """Of as many of them as the pattern holds. Call `use` before they are told."""
        self._check_stream(stream)
        if not self.holds(last := int(pulses[-1])):
            pulses = pulses[: pulses.searchsorted(len(self.pattern))]
        if not len(pulses):
            raise self.too_short(last)
        self._admit(int(pulses[0]), int(pulses[-1]))
        return self.pattern.take(pulses)

    def use(self, stream: str, first: int, last: int) -> None:
        if self._known_as is None:
            self._known_as = number = self._memory.get("patterns", 0)
            self._memory.put("patterns", number + 1)
            origin = first
            first = min(first + _HEADER_PULSES, max(first, last + 1 - _WITNESS_PULSES))
            first = max(0, min(first, len(self.pattern) - _WITNESS_PULSES))
            self._record = _Record(origin, first, self._digest(first))
        self._record.answered_to = max(self._record.answered_to, last)
        self._record.repeats = self._repeats
        self._memory.put(f"pattern/{self._known_as}", asdict(self._record))
        self._memory.put(f"pattern of/{stream}", self._known_as)

    def _check_stream(self, stream: str) -> None:
        self.known_as()
        if self._memory.get(f"pattern of/{stream}") in self._others:
            raise InputError(
                f"{self.pattern.name}: is not the pattern with which Bob's stream {stream} began. "
                "Give Alice that one again, or give Bob the recording of this one"
            )

    def _offset(self, probe: Probe) -> int:
        if probe.detectors[0].basis:
            return self._matchers[0].match(probe).offset
        # An active receiver learns its own bases only with the offset. Other bases give coins.
        same = same_basis_share(self._link.key_basis_probability)
        return self._matchers[1].match(probe, same * MAX_ERROR_RATE + (1 - same) / 2).offset

    def _admit(self, first: int, last: int) -> None:
        pattern, record = self.pattern, self._record
        if first <= record.answered_to and not pattern.repeats:
            raise InputError(
                f"{pattern.name}: Alice has answered for its pulses up to {record.answered_to:,}, "
                f"and Bob now comes with pulse {first:,}. No pulse may be used twice: send a new "
                "pattern, or give Bob only later detections. She knows this pattern by its "
                f"{_WITNESS_PULSES} pulses from {record.first:,} on"
            )
        if self._watch is None:
            origin = first if self._known_as is None else record.origin
            self._watch = RepeatWatch(pattern, max(0, origin), record.answered_to - _WITNESS_PULSES)
        with suppress(InputError):  # as in `_digest`
            self._watch.look(first, last)
        if not (self._mix_is_checked or self._watch.idle):
            self._repeats |= not is_random(pattern, self._link, max(0, first))
            self._mix_is_checked = True
        self._repeats |= self._watch.repeats or pattern.repeats

    def _digest(self, first: int) -> bytes | None:
        pulses = np.arange(first, first + _WITNESS_PULSES)
        with suppress(InputError):  # an object need not remember old pulses
            if self.holds(int(pulses[-1])):
                return hashlib.sha256((self.pattern.take(pulses) & ~np.uint8(BIT)).data).digest()
        return None


def doubt_bases(alice: States, bob: States, link: Link) -> tuple[str, ...]:
    """Where only Bob chose the test basis, the bits that he announced must be coin tosses."""
    difference = (alice ^ bob) & (BASIS | BIT)
    difference *= alice & BASIS == BASIS * link.key_basis_bit
    same, other = (int(np.count_nonzero(difference == each)) for each in (BASIS, BASIS | BIT))
    return (_NO_COINS,) * are_no_coins(Match(0, same + other, other))


class _Blind:
    """A pattern with every basis read as X."""

    def __init__(self, pattern: Sent) -> None:
        self._pattern, self.name, self.repeats = pattern, pattern.name, pattern.repeats
        self.holds, self.too_short = pattern.holds, pattern.too_short

    def __len__(self) -> int:
        return len(self._pattern)

    def take(self, pulses: Slots) -> States:
        return self._pattern.take(pulses) & ~np.uint8(BASIS)

    def read(self, first: int, count: int) -> States:
        return self._pattern.read(first, count) & ~np.uint8(BASIS)
