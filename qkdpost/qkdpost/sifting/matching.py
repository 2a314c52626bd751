"""Alice's half of a lock: where a probe's clicks lie in her pattern."""

from collections.abc import Callable
from dataclasses import replace

from qkdpost.config.link import Link
from qkdpost.sifting.offset import LONG_SEARCH, SURE_BITS, Match, candidates, compare
from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.probe import LockFault, NoMatch, Probe
from qkdpost.sifting.wiring import faults

MAX_ERROR_RATE = 0.3

_NOMINATING_CLICKS = (256, 512, 1024)
"""One entry for each attempt. More clicks find a noisier signal, and take longer."""


class Matcher:
    """Messages call the tags `name`. A `discreet` one does not tell how well an offset fits."""

    def __init__(
        self,
        pattern: Sent,
        link: Link,
        name: str,
        *,
        discreet: bool = False,
        tell: Callable[[str], object] = lambda sentence: None,
    ) -> None:
        self._tell = tell
        self._pattern, self._link, self._name, self._discreet = pattern, link, name, discreet
        self._best, self._origin = Match(0, 0, 0), 0

    def match(self, probe: Probe, max_error_rate: float = MAX_ERROR_RATE) -> Match:
        match = self._best_match(probe)
        if match.bits >= SURE_BITS and match.error_rate <= max_error_rate:
            return self._named(match, probe)
        if not probe.attempt or match.bits > self._best.bits:
            self._best = match
        if not probe.attempt or probe.last_pulse >= 0:
            self._origin = probe.expected
        raise NoMatch(self._complaint(probe))

    def _offsets(self, probe: Probe) -> range:
        expected, reach, length = probe.expected, probe.reach, len(self._pattern)
        if self._pattern.repeats:
            reach = min(reach, length // 2)
            return range(expected - reach, expected + reach + 1)
        lowest = expected - reach
        if probe.last_pulse >= 0:
            lowest = max(lowest, probe.last_pulse - 1)
        return range(lowest, min(expected + reach + 1, length))

    def _best_match(self, probe: Probe) -> Match:
        """The first match that is sure, or else the best. Wrong wiring is refused on the way."""
        pattern, offsets, expected = self._pattern, self._offsets(probe), probe.expected
        order = probe.slots[probe.in_gate].argsort(kind="stable")
        slots, detectors = probe.slots[probe.in_gate][order], probe.which[probe.in_gate][order]
        states = probe.states[detectors]
        best = Match(expected, 0, 0)
        if not len(slots):
            return best
        if not pattern.repeats:  # the pattern may begin within the window, but not after it
            offsets = range(max(offsets.start, -int(slots[len(slots) // 2])), offsets.stop)
        told = 0
        last = slice(-_NOMINATING_CLICKS[probe.attempt], None)
        for offset, tried in candidates(pattern, slots[last], states[last], offsets, expected):
            match = compare(pattern, slots, states, offset, tried)
            each = (detectors == index for index in range(len(probe.detectors)))
            alone = (compare(pattern, slots[mine], states[mine], offset, tried) for mine in each)
            if match.bits >= SURE_BITS or any(one.bits >= SURE_BITS for one in alone):
                if found := "; ".join(faults(probe, pattern, offset, self._link)):
                    raise LockFault(f"{self._name}: sift.detectors does not fit: {found}")
                return match
            best = match if not best.compared or match.bits > best.bits else best
            if tried - told >= LONG_SEARCH:
                self._tell(f"Seeking the offset: {(told := tried):,} of {len(offsets):,} tried.")
        return best

    def _named(self, match: Match, probe: Probe) -> Match:
        """Whole cycles of a pattern that repeats are a matter of naming: pulses need only rise."""
        if not self._pattern.repeats:
            return match
        early, cycle = probe.last_pulse + 1 - match.offset - int(probe.slots[0]), len(self._pattern)
        return replace(match, offset=match.offset + max(0, -(-early // cycle)) * cycle)

    def _complaint(self, probe: Probe) -> str:
        pattern, best, expected, reach = self._pattern, self._best, self._origin, probe.reach
        if not best.compared and not pattern.repeats and expected >= len(pattern):
            return str(pattern.too_short(expected))
        bases = "the detectors' bases" if probe.detectors[0].basis else "Bob's bases"
        short = not pattern.repeats and len(pattern) < expected + reach
        fit = f" The best offset leaves {best.errors} errors in {best.compared} bits."
        return (
            f"{self._name}: no lock: the clicks have a pulse clock, but within {reach:,} pulses of "
            f"pulse {expected:,} they do not match {pattern.name}.{fit * (not self._discreet)} "
            f"Check the pattern, {bases}, sift.first_pulse and sift.search_pulses"
            + (f". If Alice repeats its {len(pattern):,} pulses, pass --repeating" if short else "")
        )
