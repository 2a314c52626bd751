"""Finding the offset to Alice's pattern, on clicks that are then left out."""

import math
from dataclasses import replace

import numpy as np

from qkdpost.config.link import Link
from qkdpost.config.sift import SiftSettings
from qkdpost.errors import InputError
from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.clock import Clock
from qkdpost.sifting.gate import apply_gate
from qkdpost.sifting.lock import Lock
from qkdpost.sifting.offset import SURE_BITS, Match, candidates, compare
from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.states import detector_states
from qkdpost.sifting.window import LOCK_CLICKS, Window, next_window
from qkdpost.sifting.wiring import by_detector, faults
from qkdpost.timetags.tags import NO_TAGS

_MAX_ERROR_RATE = 0.3

_NOMINATING_CLICKS = (256, 512, 1024)
"""One entry for each search. More clicks find a noisier signal, and take longer."""


class Locker:
    """Takes clicks off the queue until they give a lock."""

    def __init__(
        self, clicks: Clicks, pattern: Sent, settings: SiftSettings, link: Link, name: str
    ) -> None:
        self._clicks, self._pattern, self._settings = clicks, pattern, settings
        self._link, self._name = link, name
        self._states = detector_states(settings)

    def first(self) -> Lock:
        if lock := self._search(None, -1):
            return lock
        seen, period = self._clicks.seen, self._clicks.period_ps
        if seen < LOCK_CLICKS:
            raise InputError(
                f"{self._name}: no lock: the channels of sift.detectors have {seen:,} clicks, and "
                f"a lock takes {LOCK_CLICKS:,}. `qkdpost tags` lists the file's channels"
            )
        raise InputError(
            f"{self._name}: no lock: {seen:,} clicks show no steady pulse clock within "
            f"{self._settings.max_drift_ppm:g} ppm of a period of {period:,.9g} ps. Check the "
            "pulse rate, sift.max_drift_ppm and, with a sync, sift.pulses_per_sync"
        )

    def again(self, lost: Clock, last_pulse: int) -> Lock | None:
        """A new lock beyond `last_pulse`, or None if the clicks end first."""
        return self._search(lost, last_pulse)

    def _search(self, known: Clock | None, last_pulse: int) -> Lock | None:
        settings, best, reach = self._settings, None, 0
        not_before = -math.inf
        for attempt, nominating in enumerate(_NOMINATING_CLICKS):
            window = next_window(self._clicks, settings, not_before, patient=last_pulse >= 0)
            if window is None:
                break
            clock, slots = window.reading.clock, window.reading.slots
            start = window.clicks.times[:1]
            known = known or replace(clock, time=int(start[0]), pulse=settings.first_pulse)
            elapsed = round(float(known.periods(start)[0]))
            expected = known.pulse + elapsed
            # Light may have begun a window before the one in which the clock was found.
            reach = settings.search_pulses + 2 * int(slots[-1])
            reach += math.ceil(2e-6 * settings.max_drift_ppm * abs(elapsed))
            offsets = self._offsets(expected, reach, last_pulse)
            match = self._best_match(window, offsets, expected, nominating)
            if match.bits >= SURE_BITS and match.error_rate <= _MAX_ERROR_RATE:
                return self._lock(window, match, last_pulse)
            best = match if best is None or match.bits > best.bits else best
            if attempt and last_pulse < 0:  # Alice may send idle pulses before her pattern
                not_before = known.time + (settings.search_pulses - known.pulse) / known.rate
        if best is None:
            return None
        raise self._no_match(best, known.pulse if known and last_pulse < 0 else expected, reach)

    def _offsets(self, expected: int, reach: int, last_pulse: int) -> range:
        length = len(self._pattern)
        if self._pattern.repeats:
            reach = min(reach, length // 2)
            return range(expected - reach, expected + reach + 1)
        lowest = expected - reach if last_pulse < 0 else max(expected - reach, last_pulse - 1)
        return range(lowest, min(expected + reach + 1, length))

    def _best_match(self, window: Window, offsets: range, expected: int, nominating: int) -> Match:
        """The first match that is sure, or else the best. Wrong wiring is refused on the way."""
        reading, pattern = window.reading, self._pattern
        in_gate = np.abs(reading.offsets) <= self._clicks.gate_ps * reading.clock.rate / 2
        order = reading.slots[in_gate].argsort(kind="stable")
        slots = reading.slots[in_gate][order]
        detectors = window.clicks.channels[in_gate][order]
        states = self._states[detectors]
        best = Match(expected, 0, 0)
        if not len(slots):
            return best
        if not pattern.repeats:  # the pattern may begin within the window, but not after it
            offsets = range(max(offsets.start, -int(slots[len(slots) // 2])), offsets.stop)
        last = slice(-nominating, None)
        for offset, tried in candidates(pattern, slots[last], states[last], offsets, expected):
            match = compare(pattern, slots, states, offset, tried)
            each = (detectors == index for index in range(len(self._states)))
            alone = (compare(pattern, slots[mine], states[mine], offset, tried) for mine in each)
            if match.bits >= SURE_BITS or any(one.bits >= SURE_BITS for one in alone):
                self._check_wiring(window, offset)
                return match
            best = match if not best.compared or match.bits > best.bits else best
        return best

    def _check_wiring(self, window: Window, offset: int) -> None:
        detectors = by_detector(window, self._settings, self._clicks.gate_ps)
        found = list(faults(detectors, self._pattern, offset, 1 / window.reading.clock.rate))
        bob = self._link.key_basis_probability[1]
        for each in detectors:
            share = bob if each.detector.basis == self._link.key_basis else 1 - bob
            share = share if each.detector.basis else 1
            peers = sum(other.detector.basis == each.detector.basis for other in detectors)
            due = len(window.clicks) * share / peers > 25 and not self._pattern.repeats
            if due and not len(each.slots):
                found.append(f"channel {each.detector.channel} has no clicks")
        if found:
            raise InputError(f"{self._name}: sift.detectors does not fit: {'; '.join(found)}")

    def _lock(self, window: Window, match: Match, last_pulse: int) -> Lock:
        slots, clock, offset = window.reading.slots, window.reading.clock, match.offset
        if self._pattern.repeats:  # whole cycles are a matter of naming: pulses need only rise
            early = last_pulse + 1 - (offset + int(slots[0]))
            offset += max(0, -(-early // len(self._pattern))) * len(self._pattern)
        detectors = by_detector(window, self._settings, self._clicks.gate_ps)
        # What came before the first click is not known.
        rest = replace(window.reading, slots=slots[1:] + offset, offsets=window.reading.offsets[1:])
        return Lock(
            clock=replace(clock, pulse=clock.pulse + offset),
            first_pulse=max(0, int(slots[0]) + offset),
            last_pulse=int(slots.max()) + offset,
            frame=apply_gate(
                window.clicks[1:], window.clicks[:1], rest, self._clicks.gate_ps, -1, NO_TAGS.times
            ),
            match=match,
            drift_ppm=(clock.rate * self._clicks.period_ps - 1) * 1e6,
            timing={
                each.detector.channel: (each.centre_ps, float(each.in_gate.mean()))
                for each in detectors
                if len(each.slots)
            },
        )

    def _no_match(self, best: Match, expected: int, reach: int) -> InputError:
        pattern = self._pattern
        if not best.compared and not pattern.repeats and expected >= len(pattern):
            return pattern.too_short(expected)
        bases = "Bob's bases" if self._settings.active else "the detectors' bases"
        short = not pattern.repeats and len(pattern) < expected + reach
        return InputError(
            f"{self._name}: no lock: the clicks have a pulse clock, but within {reach:,} pulses of "
            f"pulse {expected:,} they do not match {pattern.name}. The best offset leaves "
            f"{best.errors} errors in {best.compared} bits. Check the pattern, {bases}, "
            "sift.first_pulse and sift.search_pulses"
            + (f". If Alice repeats its {len(pattern):,} pulses, pass --repeating" if short else "")
        )
