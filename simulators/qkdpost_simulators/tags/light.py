"""The photons that reach Bob's detectors, and Eve's part in them.

Each photon is lost by itself, so those of a pulse that arrive and those that do not are two
independent Poisson numbers. Only the pulses with a photon that arrives are visited.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost import InputError
from qkdpost.bounds.terms import Floats, Mask
from qkdpost.records import INTENSITY
from qkdpost.sifting.states import BASIS, BIT, Slots, States
from qkdpost_simulators.attacks import InterceptResend
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.generator import LinkSimulator
from qkdpost_simulators.tags.settings import LEAD_PULSES
from qkdpost_simulators.tags.stretch import chance_of_z, coins, random_pattern

Numbers = NDArray[np.int64]


@dataclass(frozen=True, eq=False, repr=False)
class Arrivals:
    """The pulses of which Bob would detect a photon."""

    pulses: Slots
    alice: States
    photons: Numbers
    """How many reach his detectors."""
    states: States
    """Their basis and bit: Alice's, or what Eve found."""
    single: Mask
    """Whether one photon left Alice."""
    measured: Mask
    """Whether Eve measured the pulse in the key basis."""


class Light:
    """Alice's source, the loss up to Bob's detectors, and the simulator's attack."""

    def __init__(
        self, simulator: LinkSimulator, channel: Channel, random: np.random.Generator
    ) -> None:
        self._simulator, self._link, self._random = simulator, simulator.link, random
        mu, eta = np.array(simulator.true_intensities), channel.system_transmittance
        self._arriving = eta * mu
        self._none_lost: Floats = np.exp(-(1 - eta) * mu)
        sent = np.array(self._link.probabilities) / math.fsum(self._link.probabilities)
        self._lit, self._unlit = sent * -np.expm1(-self._arriving), sent * np.exp(-self._arriving)
        self.photons_per_pulse = float(sent @ self._arriving)
        if eve := self._eve():
            self.photons_per_pulse += eve.fraction * (eve.photons or 0) * float(self._lit.sum())

    def pulse_after(self, detections: int) -> int:
        """Where the link's formulas expect so many detections to have been made."""
        return LEAD_PULSES + math.ceil(detections / self._simulator.gain)

    def unlit_pattern(self, length: int) -> States:
        """Pulses of which no photon arrives. They are a little dimmer than usual."""
        return random_pattern(self._link, self._unlit, length, self._random)

    def empty(self, unlit: States) -> Mask:
        """Which of those held no photon at all."""
        chances: Floats = self._none_lost[unlit & INTENSITY]
        return self._random.random(len(unlit)) < chances

    def arrivals(self, first: int, end: int) -> Arrivals:
        random = self._random
        pulses = some_pulses(first, end, float(self._lit.sum()), random)
        edges = self._lit.cumsum()
        intensity = edges[:-1].searchsorted(random.random(len(pulses)) * edges[-1], side="right")
        in_z = random.random(len(pulses)) < chance_of_z(self._link, 0)
        alice = intensity.astype(np.uint8) | in_z * np.uint8(BASIS) | coins(len(pulses), random)
        photons = _at_least_one(self._arriving[intensity], random)
        single = (photons == 1) & self.empty(alice)
        states, measured = alice & np.uint8(BASIS | BIT), np.zeros(len(pulses), np.bool_)

        if eve := self._eve():
            taken = random.random(len(pulses)) < eve.fraction
            taken &= pulses >= self.pulse_after(eve.start)
            if eve.stop is not None:
                taken &= pulses < self.pulse_after(eve.stop)
            in_key = random.random(len(pulses)) < eve.chance_of_key_basis
            bases = (in_key == bool(self._link.key_basis_bit)) * np.uint8(BASIS)
            states = np.where(taken, measure(states, bases, 0.0, random), states)
            measured = taken & in_key
            if eve.photons:
                photons[taken] = eve.photons
        return Arrivals(pulses, alice, photons, states, single, measured)

    def _eve(self) -> InterceptResend | None:
        attack = self._simulator.attack
        if attack is None or (isinstance(attack, InterceptResend) and attack.when is None):
            return attack
        raise InputError(
            "a receiver that follows photons takes only the attack intercept-resend, without "
            "`below`. The others set rates of detections, and say nothing of the photons"
        )


def measure(states: States, bases: States, stray: float, random: np.random.Generator) -> States:
    """What is found of single photons. In their own basis, a share of them `stray`."""
    flips = (random.random(len(states)) < stray) * np.uint8(BIT)
    bits = np.where(states & BASIS == bases, (states ^ flips) & BIT, coins(len(states), random))
    found: States = bases | bits
    return found


def some_pulses(first: int, end: int, chance: float, random: np.random.Generator) -> Slots:
    """Each pulse from `first` up to `end` with this chance, in rising order."""
    count = random.binomial(end - first, min(chance, 1))
    chosen: Slots = np.sort(random.choice(end - first, count, replace=False, shuffle=False))
    return first + chosen


def _at_least_one(means: Floats, random: np.random.Generator) -> Numbers:
    """Poisson numbers, given that they are not 0: a first event, and those in the time left."""
    first = -np.log1p(random.random(len(means)) * np.expm1(-means))
    return 1 + random.poisson(np.maximum(means - first, 0))
