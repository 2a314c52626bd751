"""Following a locked clock, frame by frame, for as long as the times of the clicks allow."""

from collections import Counter
from collections.abc import Iterator

from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.clock import Reading, before_silence, read_clock
from qkdpost.sifting.gate import Frame, apply_gate
from qkdpost.sifting.lock import Lock
from qkdpost.timetags.tags import LOST, Tags, Times

_FRAME_CLICKS = 2**17
_FRAME_PS = 2 * 10**11
"""About the longest that a frame lasts, so that a slow link's records are not kept waiting."""

_LEAST_GROUPS = 12
_FRESH_START_GROUPS = 8


class Frames:
    """Iterating gives the clicks, with the pulse of each one in the gate.

    Frames are cut by counting clicks, so the same tags give the same pulses however they arrive.
    Afterwards, `trouble` tells why the clock was lost, or is None if the clicks ended.
    """

    def __init__(self, clicks: Clicks, lock: Lock, tally: Counter[str]) -> None:
        self._clicks, self._tally = clicks, tally
        self.clock, self.last_pulse = lock.clock, lock.last_pulse
        self.trouble: str | None = None

    def __iter__(self) -> Iterator[Frame]:
        group, size, at_end = self.clock.group, 0, False
        while not (at_end or self.trouble):
            # The first frames are short, so that the first records come soon.
            size = min(2 * size, _FRAME_CLICKS, int(_FRAME_PS / self.clock.spacing_ps))
            size = max(size, _LEAST_GROUPS * group)
            clicks = self._clicks.peek(size)
            at_end = len(clicks) < size
            times = self._unbroken(clicks)
            reading = read_clock(times, self.clock, self._clicks.gate_ps)
            steady, spoilt, end = len(reading.slots) if reading else 0, len(times), 0
            if spoilt - steady >= group and steady >= _FRESH_START_GROUPS * group:
                self.trouble, at_end, size = None, False, 0  # the rate may only have gone stale
            elif spoilt - steady >= (group if reading else 2 * group):
                self.trouble, spoilt = "the pulse clock faded or jumped", steady + 2 * group
            if reading:
                # The last groups' phases depend on what follows, so they wait for the next frame.
                # Before trouble or the end they are left out: a longer file gives the same records.
                edge = reading.slots[steady - 2 * group]
                end = int(reading.slots.searchsorted(edge, side="right"))
                self.clock = reading.clock
                yield self._frame(clicks[:end], reading)
            self._clicks.drop(min(spoilt, len(times)) if self.trouble else end)

    def _unbroken(self, clicks: Tags) -> Times:
        """The times up to the first overflow or silence."""
        times = clicks.times
        if clicks.channels.min(initial=0) == LOST:
            times, self.trouble = times[: clicks.channels.argmin()], "the tagger overflowed"
        if (before := before_silence(times, self.clock)) < len(times):
            times, self.trouble = times[:before], "the detectors fell silent"
        return times

    def _frame(self, clicks: Tags, reading: Reading) -> Frame:
        queue, after = self._clicks, self.last_pulse  # no pulse may count twice
        frame = apply_gate(clicks, queue.last, reading, queue.gate_ps, after, queue.self_tests)
        self._tally.update(locked_clicks=len(clicks), outside_gate=len(clicks) - len(frame.slots))
        self.last_pulse = int(frame.slots.max(initial=after))
        return frame
