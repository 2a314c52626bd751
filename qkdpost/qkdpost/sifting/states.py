"""One byte for what Alice sent, or Bob found. It is also a pulse of a packed pattern.

Bits 0 to 3 are the intensity's index and bit 4 is the basis, as in a record. Bit 5 is the bit.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.sift import Detector

States = NDArray[np.uint8]
Slots = NDArray[np.int64]
"""Pulse numbers while they are signed: until the lock, they count from an arbitrary pulse."""

BASIS_PLACE, BIT_PLACE = 4, 5
BASIS, BIT = 1 << BASIS_PLACE, 1 << BIT_PLACE


def pack(intensity: States, basis: States, bit: States) -> States:
    states: States = intensity | basis * np.uint8(BASIS) | bit * np.uint8(BIT)
    return states


def detector_states(detectors: Iterable[Detector]) -> States:
    """What each detector's click means."""
    states = [(each.basis == "Z") * BASIS | each.bit * BIT for each in detectors]
    return np.array(states, np.uint8)


def count_errors(alice: States, bob: States) -> tuple[int, int]:
    """How many pulses have equal bases, and how many of those have different bits."""
    difference = (alice ^ bob) & (BASIS | BIT)
    errors = int(np.count_nonzero(difference == BIT))
    return int(np.count_nonzero(difference == 0)) + errors, errors
