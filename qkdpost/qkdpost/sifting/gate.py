"""Which of a frame's clicks are in the gate, and how long the detectors had rested before each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.sifting.clock import Offsets, Reading
from qkdpost.sifting.states import Slots
from qkdpost.timetags.tags import Tags, Times

Detectors = NDArray[np.uint8]
"""Places in the config's list."""


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """Consecutive clicks. The arrays from `slots` on describe only those in the gate."""

    clicks: Tags
    offsets: Offsets
    """From the nearest pulse, in periods."""
    slots: Slots
    detectors: Detectors
    previous: Detectors
    """The detector of the click before, in the gate or not."""
    rests_ps: NDArray[np.float32]
    """From the last click before its gate opened, to that moment. A pulse's clicks share it."""
    later: NDArray[np.intp]
    """The places of the clicks that are not their pulse's first."""


def apply_gate(
    clicks: Tags, before: Tags, reading: Reading, gate_ps: float, after: int, unseen: Times
) -> Frame:
    """`before` is the tag ahead of `clicks`. The gate is shut for the pulses up to `after`.

    At the times `unseen`, too, a detector was set off.
    """
    slots, offsets = reading.slots[: len(clicks)], reading.offsets[: len(clicks)]
    rests = np.empty(len(clicks), np.float32)
    rests[0] = int(clicks.times[0]) - int(before.times[0])
    np.subtract(clicks.times[1:], clicks.times[:-1], out=rests[1:], casting="unsafe")
    since_opening = offsets * np.float32(1 / reading.clock.rate)
    since_opening += np.float32(gate_ps / 2)
    rests -= since_opening
    if len(unseen):
        openings = clicks.times - since_opening.astype(np.int64)
        latest = unseen.searchsorted(openings) - 1
        np.minimum(rests, openings - unseen[latest], out=rests, where=latest >= 0)
    channels = np.concatenate([before.channels, clicks.channels], dtype=np.uint8, casting="unsafe")
    detectors, previous = channels[1:], channels[:-1]

    inside = np.abs(offsets) <= gate_ps * reading.clock.rate / 2
    inside &= slots > after
    if not inside.all():
        places = inside.nonzero()[0]
        slots, rests = slots.take(places, mode="wrap"), rests.take(places, mode="wrap")
        detectors = detectors.take(places, mode="wrap")
        previous = previous.take(places, mode="wrap")

    later = (slots[1:] <= slots[:-1]).nonzero()[0] + 1
    firsts = later - 1
    firsts[1:] *= firsts[1:] != later[:-1]  # a third click looks further back
    rests[later] = rests[np.maximum.accumulate(firsts)]
    rests.clip(0, np.inf, out=rests)  # numpy's maximum is four times slower
    return Frame(clicks, offsets, slots, detectors, previous, rests, later)
