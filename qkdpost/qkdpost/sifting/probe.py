"""What Bob shows Alice to find the offset: some clicks, which are then left out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.sift import Detector
from qkdpost.errors import InputError
from qkdpost.sifting.offset import Match
from qkdpost.sifting.states import Slots, States, detector_states

ATTEMPTS = 3


class LockFault(InputError):
    """These clicks give no lock."""


class NoMatch(LockFault):
    """They fit no clock, or the pattern nowhere. Later ones may."""


@dataclass(frozen=True, eq=False, repr=False)
class Probe:
    slots: Slots
    """Each click's pulse, counted from the first click's."""
    which: NDArray[np.uint8]
    """Its detector."""
    in_gate: NDArray[np.bool_]
    in_peak: NDArray[np.bool_]
    """Whether it would be in the gate if that were centred on its own detector's peak."""
    detectors: tuple[Detector, ...]
    centres_ps: tuple[float, ...]
    """How late each detector's peak is."""
    period_ps: float
    gate_ps: float
    expected: int
    """The offset is sought within `reach` of this."""
    reach: int
    last_pulse: int
    """Of the lock before; −1 if there was none."""
    attempt: int

    @property
    def states(self) -> States:
        return detector_states(self.detectors)


AskAlice = Callable[[Probe], Match]
"""Raises LockFault."""
