"""Bob's half of sifting: from the clicks of a locked clock to his detections.

Nothing here knows what Alice sent.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.balance import Balance
from qkdpost.sifting.bob_bases import BobBases
from qkdpost.sifting.clicks import Clicks
from qkdpost.sifting.dead_time import DeadTime
from qkdpost.sifting.gate import Detectors, Frame
from qkdpost.sifting.pairing import Outcomes, one_per_pulse
from qkdpost.sifting.states import BASIS, Slots, detector_states
from qkdpost.sifting.stray import Stray

TOO_SHORT = (
    "sift.dead_time_ns is shorter than the detectors take to recover, so sift holds off for the "
    "time that it measures in the tags."
)


class Receiver:
    """Applies the receiver's rules to each frame, in order. `tell` gets what is worth a note.

    Set `balance` to None if Alice's bits are not random.
    """

    def __init__(
        self,
        clicks: Clicks,
        settings: SiftSettings,
        link: Link,
        bases: BobBases | None,
        tell: Callable[[str], object],
    ) -> None:
        self._link, self._bases, self._tell = link, bases, tell
        self._states = detector_states(settings.detectors)
        self._unset, self._announced = settings.dead_time_ns is None, False
        self._stray = Stray(clicks.gate_ps, clicks.period_ps)
        self.balance: Balance | None = Balance()
        self.dead_time = DeadTime(settings, link)
        self.held_off = 0

    def learn(self, frame: Frame) -> None:
        """Take the clicks of a lock, which give no detections."""
        self._measure(frame)
        self._stray.add(frame, self.dead_time.ps)
        self._outcomes(frame.slots, frame.detectors)

    def detect(self, frame: Frame) -> Outcomes:
        """A pulse counts only if every detector was alive when its gate opened.

        Within a dead time only another detector can click, so Eve would know the bits to differ.
        """
        rested = (frame.rests_ps >= self.dead_time.hold_off_ps).nonzero()[0]
        self.held_off += len(frame.slots) - len(rested)
        slots = frame.slots.take(rested, mode="wrap")
        outcomes = self._outcomes(slots, frame.detectors.take(rested, mode="wrap"))
        self._stray.add(frame, self.dead_time.ps)
        self._measure(frame)
        warnings = self._stray.warnings + (TOO_SHORT,) * self.dead_time.overruled
        if self.balance is None:
            return replace(outcomes, warnings=warnings)
        return replace(outcomes, warnings=self.balance.warnings + warnings, dead=self.balance.dead)

    def _outcomes(self, slots: Slots, detectors: Detectors) -> Outcomes:
        """Those outside Bob's file of bases get basis X: the caller must not use them."""
        states = np.zeros(len(detectors), np.uint8)
        for detector, state in enumerate(self._states):  # on bytes, quicker than a look-up
            states |= (detectors == detector).view(np.uint8) * state
        outcomes = one_per_pulse(slots, states, self._link)
        held: slice | NDArray[np.bool_] = slice(None)
        if self._bases is not None:
            held = self._bases.holds(outcomes.pulses)
            outcomes.bob[held] |= self._bases.take(outcomes.pulses[held]) * np.uint8(BASIS)
        if self.balance:
            self.balance.add(outcomes.bob[held])
        return outcomes

    def _measure(self, frame: Frame) -> None:
        self.dead_time.observe(frame)
        if (self._unset or self.dead_time.overruled) and not self._announced:
            self._announced = True
            self._tell(
                f"sift.dead_time_ns is {'not set' if self._unset else 'too short'}: holding off "
                f"for {self.dead_time.ps / 1000:,.1f} ns, as measured in the tags so far."
            )
