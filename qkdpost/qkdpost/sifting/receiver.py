"""Bob's half of sifting: from the clicks of a locked clock to his detections.

Nothing here knows what Alice sent.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from qkdpost.config.link import Link
from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.bob_bases import BobBases
from qkdpost.sifting.dead_time import DeadTime
from qkdpost.sifting.gate import Frame
from qkdpost.sifting.pairing import Outcomes, one_per_pulse
from qkdpost.sifting.states import BASIS, Slots, detector_states
from qkdpost.timetags.tags import Channels

TOO_SHORT = (
    "sift.dead_time_ns is shorter than the detectors take to recover, so sift holds off for the "
    "time that it measures in the tags."
)


class Receiver:
    """Applies the receiver's rules to each frame, in order. `tell` gets what is worth a note."""

    def __init__(
        self,
        settings: SiftSettings,
        link: Link,
        bases: BobBases | None,
        tally: Counter[str],
        tell: Callable[[str], object],
    ) -> None:
        self._link, self._tally, self._tell = link, tally, tell
        self._bases = bases
        self._states = detector_states(settings)
        self._stated = settings.dead_time_ns is not None
        self.dead_time = DeadTime(settings, link)
        self._announced = False

    def learn(self, frame: Frame) -> None:
        """Take the clicks of a lock, which give no detections."""
        self._measure(frame)

    def detect(self, frame: Frame) -> Outcomes:
        """A pulse counts only if every detector was alive when its gate opened.

        Within a dead time only another detector can click, so Eve would know the bits to differ.
        """
        rested = (frame.rests_ps >= self.dead_time.ps).nonzero()[0]
        self._tally["held_off"] += len(frame.slots) - len(rested)
        slots = frame.slots.take(rested, mode="wrap")
        outcomes = self._outcomes(slots, frame.detectors.take(rested, mode="wrap"))
        self._measure(frame)
        return outcomes

    @property
    def warnings(self) -> tuple[str, ...]:
        """For the detections that were given last."""
        return (TOO_SHORT,) * (self._stated and self.dead_time.measured)

    def _outcomes(self, slots: Slots, detectors: Channels) -> Outcomes:
        """Those beyond the end of Bob's bases get basis X: the caller must stop before them."""
        outcomes = one_per_pulse(slots, self._states.take(detectors), self._link)
        if self._bases is not None:
            held = self._bases.holds(outcomes.pulses)
            outcomes.bob[held] |= self._bases.take(outcomes.pulses[held]) * np.uint8(BASIS)
        return outcomes

    def _measure(self, frame: Frame) -> None:
        self.dead_time.observe(frame)
        if self.dead_time.measured and not self._announced:
            self._announced = True
            self._tell(
                f"sift.dead_time_ns is {'too short' if self._stated else 'not set'}: holding off "
                f"for {self.dead_time.ps / 1000:,.1f} ns, as measured in the tags so far."
            )
