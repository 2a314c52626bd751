"""Alice's pattern, as her site answers from it: each pulse once, and only if it is random."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost.protocol.memory import Memory
from qkdpost.records import MISFIT
from qkdpost.sifting.matching import MAX_ERROR_RATE, Matcher
from qkdpost.sifting.pattern import Pattern, Sent
from qkdpost.sifting.pattern_checks import NOT_SECRET, check_protocol, find_repeat, is_random
from qkdpost.sifting.probe import NoMatch, Probe
from qkdpost.sifting.states import BASIS, BIT, Slots, States

REPEATS = MISFIT + NOT_SECRET
_WITNESS_PULSES = 256


class Sender:
    """A pattern is known again by a witness: the intensities and bases of some answered pulses."""

    def __init__(self, memory: Memory, pattern: Sent, link: Link) -> None:
        self._memory, self.pattern, self._link = memory, pattern, link
        if isinstance(pattern, Pattern) and not find_repeat(pattern, len(pattern) // 4):
            check_protocol(pattern, link)
        self._matchers = [
            Matcher(sent, link, "Bob's tags", discreet=True) for sent in (pattern, _Blind(pattern))
        ]
        self._random: bool | None = None
        self._untried = [] if pattern.repeats else list(range(memory.get("patterns", 0)))
        self._known_as: int | None = None
        self._answered_to = -1

    @property
    def warnings(self) -> tuple[str, ...]:
        return (REPEATS,) if self._random is False else ()

    def known_as(self) -> int | None:
        """Its number among the patterns that this site has answered from."""
        for number in list(self._untried):
            saved = self._memory.get(f"pattern/{number}")
            if (digest := self._digest(saved["first"])) is not None:  # else it may yet grow
                self._untried.remove(number)
                if digest == saved["digest"] and saved["answered_to"] > self._answered_to:
                    self._known_as, self._answered_to = number, saved["answered_to"]
        return self._known_as

    def holds(self, pulse: int) -> bool:
        return bool(self.pattern.holds(np.array([pulse]))[0])

    def locate(self, probe: Probe) -> int:
        """The offset. The probe's pulses are then used up."""
        self.known_as()
        self.holds(0)  # measures a file that grows
        try:
            offset = self._offset(probe)
        except NoMatch as failure:
            # After a restart of Bob's tagger, his clicks follow those that were answered.
            if probe.last_pulse >= 0 or self._answered_to <= probe.expected + probe.reach // 2:
                raise
            try:
                offset = self._offset(replace(probe, expected=self._answered_to + 1))
            except NoMatch:
                raise failure from None
        last = offset + int(probe.slots.max())
        self._admit(last)
        self.use_up_to(last)
        return offset

    def states(self, pulses: Slots) -> States:
        """Of as many of them as the pattern holds. Call `use_up_to` before they are told."""
        self._admit(int(pulses[0]))
        if not self.holds(int(pulses[-1])):
            pulses = pulses[: pulses.searchsorted(len(self.pattern))]
        return self.pattern.take(pulses)

    def use_up_to(self, pulse: int) -> None:
        if self.pattern.repeats:
            return
        saved: dict[str, Any]
        if self._known_as is None:
            self._known_as = self._memory.get("patterns", 0)
            self._memory.put("patterns", self._memory.get("patterns", 0) + 1)
            first = max(0, min(pulse + 1, len(self.pattern)) - _WITNESS_PULSES)
            saved = {"first": first, "digest": self._digest(first)}
        else:
            saved = self._memory.get(f"pattern/{self._known_as}")
        self._answered_to = pulse
        self._memory.put(f"pattern/{self._known_as}", saved | {"answered_to": pulse})

    def _offset(self, probe: Probe) -> int:
        if probe.detectors[0].basis:
            return self._matchers[0].match(probe).offset
        # An active receiver learns its own bases only with the offset. Other bases give coins.
        alice, bob = self._link.key_basis_probability
        same = alice * bob + (1 - alice) * (1 - bob)
        return self._matchers[1].match(probe, same * MAX_ERROR_RATE + (1 - same) / 2).offset

    def _admit(self, pulse: int) -> None:
        self.known_as()
        if pulse <= self._answered_to:
            raise InputError(
                f"{self.pattern.name}: Alice has answered for its pulses up to "
                f"{self._answered_to:,}, and Bob now comes with pulse {pulse:,}. No pulse may be "
                "used twice: send a new pattern, or give Bob only later detections"
            )
        if self._random is None:
            first = max(0, min(pulse, len(self.pattern) // 2))
            self._random = is_random(self.pattern, self._link, first)

    def _digest(self, first: int) -> bytes | None:
        pulses = np.arange(first, first + _WITNESS_PULSES)
        with suppress(InputError):  # an object need not remember old pulses
            if self.holds(int(pulses[-1])):
                return hashlib.sha256((self.pattern.take(pulses) & ~np.uint8(BIT)).data).digest()
        return None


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
