"""Bob's half of a lock: a window of clicks with a steady clock, which Alice places."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.clock import Clock
from qkdpost.sifting.gate import apply_gate
from qkdpost.sifting.lock import Lock
from qkdpost.sifting.offset import LONG_SEARCH, Match
from qkdpost.sifting.probe import ATTEMPTS, AskAlice, NoMatch, Probe
from qkdpost.sifting.window import LOCK_CLICKS, Window, next_window
from qkdpost.timetags.tags import NO_TAGS

_LONGEST_WINDOW = 6 * 10**8
"""In pulses. The clock's search is not made for fainter light."""


class Locker:
    """Takes clicks off the queue until they give a lock. `clock` is the latest that is known.

    Before the first lock that is a guess, from sift.first_pulse.
    """

    def __init__(
        self, clicks: Clicks, settings: SiftSettings, name: str, tell: Callable[[str], object]
    ) -> None:
        self._clicks, self._settings, self._name, self._tell = clicks, settings, name, tell
        self.clock: Clock | None = None
        self.window: Window | None = None

    def search(self, ask: AskAlice, last_pulse: int, earliest: int | None = None) -> Lock | None:
        """A lock beyond `last_pulse`, or None if the clicks end first. Alice's faults are raised.

        No probe is made of clicks before the pulse `earliest`.
        """
        settings, failure = self._settings, None
        not_before = -math.inf if earliest is None else self._time_of(earliest)
        for attempt in range(ATTEMPTS):
            window = next_window(self._clicks, settings, not_before, patient=last_pulse >= 0)
            if window is None:
                break
            self.window, probe = window, self._probe(window, last_pulse, attempt)
            if probe.reach >= LONG_SEARCH:
                self._tell(
                    f"Seeking the offset within {probe.reach:,} pulses of pulse "
                    f"{probe.expected:,}, which may take long; sift.search_pulses sets a limit."
                )
            try:
                return self._lock(window, probe, ask(probe))
            except NoMatch as error:
                failure = error
            if attempt and last_pulse < 0:  # Alice may send idle pulses before her pattern
                not_before = self._time_of(settings.search_pulses)
        if failure:
            raise failure
        return None

    def no_clock(self) -> NoMatch:
        """Why the first search found no window."""
        seen, period = self._clicks.seen, self._clicks.period_ps
        if seen < LOCK_CLICKS:
            return NoMatch(
                f"{self._name}: no lock: the channels of sift.detectors have {seen:,} clicks, and "
                f"a lock takes {LOCK_CLICKS:,}. `qkdpost tags` lists the file's channels"
            )
        return NoMatch(
            f"{self._name}: no lock: {seen:,} clicks show no steady pulse clock within "
            f"{self._settings.max_drift_ppm:g} ppm of a period of {period:,.9g} ps. Check the "
            "pulse rate, sift.max_drift_ppm and, with a sync, sift.pulses_per_sync"
        )

    def _time_of(self, pulse: int) -> float:
        clock = self.clock
        return clock.time + (pulse - clock.pulse) / clock.rate if clock else -math.inf

    def _probe(self, window: Window, last_pulse: int, attempt: int) -> Probe:
        settings, reading, gate_ps = self._settings, window.reading, self._clicks.gate_ps
        start, which = window.clicks.times[:1], window.clicks.channels
        first = replace(reading.clock, time=int(start[0]), pulse=settings.first_pulse)
        known = self.clock = self.clock or first
        elapsed = round(float(known.periods(start)[0]))
        reach = settings.search_pulses
        if "search_pulses" not in settings.model_fields_set:
            # Light may have begun a window before the one in which the clock was found.
            reach += 2 * min(int(reading.slots[-1]), _LONGEST_WINDOW)
        reach += math.ceil(2e-6 * settings.max_drift_ppm * abs(elapsed))
        late_ps = _lateness_ps(window)
        centres = [_peak(late_ps[which == n], gate_ps) for n in range(len(settings.detectors))]
        return Probe(
            slots=reading.slots,
            which=which.astype(np.uint8),
            in_gate=np.abs(reading.offsets) <= gate_ps * reading.clock.rate / 2,
            in_peak=np.abs(late_ps - np.take(centres, which)) <= gate_ps / 2,
            detectors=settings.detectors,
            centres_ps=tuple(centres),
            period_ps=1 / reading.clock.rate,
            gate_ps=gate_ps,
            expected=known.pulse + elapsed,
            reach=reach,
            last_pulse=last_pulse,
            attempt=attempt,
        )

    def _lock(self, window: Window, probe: Probe, match: Match) -> Lock:
        slots, clock, offset = window.reading.slots, window.reading.clock, match.offset
        gated = np.abs(_lateness_ps(window)) <= probe.gate_ps / 2
        # What came before the first click is not known.
        rest = replace(window.reading, slots=slots[1:] + offset, offsets=window.reading.offsets[1:])
        return Lock(
            clock=replace(clock, pulse=clock.pulse + offset),
            first_pulse=max(0, int(slots[0]) + offset),
            last_pulse=int(slots.max()) + offset,
            frame=apply_gate(
                window.clicks[1:], window.clicks[:1], rest, probe.gate_ps, -1, NO_TAGS.times
            ),
            match=match,
            drift_ppm=(clock.rate * self._clicks.period_ps - 1) * 1e6,
            timing={
                each.channel: (probe.centres_ps[n], float(gated[probe.which == n].mean()))
                for n, each in enumerate(probe.detectors)
                if n in probe.which
            },
        )


def _lateness_ps(window: Window) -> NDArray[np.float64]:
    """Of each click, from its pulse."""
    reading, shifts = window.reading, window.shifts_ps[window.clicks.channels]
    return reading.offsets.astype(np.float64) / reading.clock.rate + shifts


def _peak(lateness_ps: NDArray[np.float64], gate_ps: float) -> float:
    """The median of the gate's width that holds the most clicks."""
    ranked = np.sort(lateness_ps)
    if not len(ranked):
        return 0.0
    ends = ranked.searchsorted(ranked + gate_ps, side="right")
    start = int((ends - np.arange(len(ranked))).argmax())
    return float(np.median(ranked[start : ends[start]]))
