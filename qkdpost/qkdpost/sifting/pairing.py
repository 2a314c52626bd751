"""From clicks to one outcome a pulse, and from both sides' states to records."""

import os
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.records import ALICE_Z, BOB_Z, ERROR, INTENSITY, UNKNOWN, Codes
from qkdpost.sifting.states import BASIS, BIT, Slots, States

Places = NDArray[np.intp]


@dataclass(frozen=True, eq=False, repr=False)
class Outcomes:
    """Each pulse with a click, and Bob's state for it."""

    pulses: Slots
    bob: States
    doubles: Places
    warnings: tuple[str, ...] = ()
    """What the receiver noticed during these pulses."""
    dead: str | None = None
    """Why they cannot be used, if a detector seems to have died."""

    def __getitem__(self, first: slice) -> "Outcomes":
        """The first so many."""
        pulses = self.pulses[first]
        doubles = self.doubles[self.doubles < len(pulses)]
        return replace(self, pulses=pulses, bob=self.bob[first], doubles=doubles)


@dataclass(frozen=True, eq=False, repr=False)
class Paired:
    """Records, and the states behind them, which hold key bits."""

    outcomes: Outcomes
    alice: States
    codes: Codes


def one_per_pulse(slots: Slots, states: States, link: Link) -> Outcomes:
    """A double click gets a random bit, and if it spans both bases it is in the test basis.

    Dropping it would let Eve choose which pulses count. Drawing its basis at Bob's odds would let
    her hide from the weak arm of a splitter, by resending two photons.
    """
    later = (slots[1:] <= slots[:-1]).nonzero()[0] + 1
    if not len(later):
        return Outcomes(slots, states, later)
    if (slots[later] < slots[later - 1]).any():  # two readings of the phase at a period's edge
        return one_per_pulse(np.maximum.accumulate(slots), states, link)
    firsts = np.ones(len(slots), np.bool_)
    firsts[later] = False
    bob = states[firsts]
    owners = later - np.arange(1, len(later) + 1)
    differences = states[later] ^ bob[owners]
    doubles = _distinct(owners[differences != 0])
    both_bases = _distinct(owners[differences & BASIS != 0])

    bob[doubles] = bob[doubles] & BASIS | np.frombuffer(os.urandom(len(doubles)), np.uint8) & BIT
    bob[both_bases] = bob[both_bases] & BIT | BASIS * (1 - link.key_basis_bit)
    return Outcomes(slots[firsts], bob, doubles)


def _distinct(rising: Places) -> Places:
    return np.append(rising[:1], rising[1:][rising[1:] != rising[:-1]])


def pair(alice: States, bob: States, link: Link) -> Codes:
    """Only a pulse with both sides in the test basis tells whether their bits differ."""
    codes: Codes = alice & (INTENSITY | ALICE_Z) | (bob & BASIS) * np.uint8(BOB_Z // BASIS)
    tested = codes & (ALICE_Z | BOB_Z) == (ALICE_Z | BOB_Z) * (1 - link.key_basis_bit)
    codes |= ((alice ^ bob) & BIT) * np.uint8(ERROR // BIT) * tested
    codes |= ~tested * np.uint8(UNKNOWN)
    return codes
