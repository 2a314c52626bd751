"""A stretch of pulses as both kinds of receiver give it, and the draws that they share."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.bounds.terms import Floats
from qkdpost.config.link import Link
from qkdpost.sifting.states import BASIS, BIT, Slots, States
from qkdpost.timetags.tags import Times
from qkdpost_simulators.tags.settings import JITTER_REACH
from qkdpost_simulators.tags.truth import Origins

Places = NDArray[np.intp]

MOST_PULSES = 2**23
MOST_CLICKS = 2**16
"""These limit a stretch, and so the memory in use."""

_LEVELS = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class Stretch:
    """Alice's pulses, and Bob's clicks."""

    pattern: States
    times: Times
    """Of all clicks, before the cables' delays."""
    detectors: Places
    pulses: Slots
    """Of the clicks that belong to a pulse, in rising order."""
    outcomes: States
    """Of the same clicks."""
    last: bool
    bob_bases: States | None = None
    origins: Origins | None = None


@dataclass(frozen=True)
class Timing:
    """When Alice's pulses reach the detectors, by the tagger's clock."""

    period_ps: float
    start_ps: float
    jitter_ps: float

    def of(self, pulses: Slots | Floats, late_ps: Floats | float = 0) -> Times:
        times: Times = np.rint(pulses * self.period_ps + self.start_ps + late_ps).astype(np.int64)
        return times

    def with_jitter(self, pulses: Slots | Floats, random: np.random.Generator) -> Times:
        jitter = random.standard_normal(len(pulses)).clip(-JITTER_REACH, JITTER_REACH)
        return self.of(pulses, jitter * self.jitter_ps)

    def in_pulses(self, times: Times) -> Floats:
        return (times - self.start_ps) / self.period_ps


def coins(count: int, random: np.random.Generator) -> States:
    return random.integers(2, size=count, dtype=np.uint8) * np.uint8(BIT)


def chance_of_z(link: Link, side: int) -> float:
    """Side 0 is Alice, and 1 is Bob."""
    return abs(1 - link.key_basis_bit - link.key_basis_probability[side])


def random_pattern(link: Link, mix: Floats, length: int, random: np.random.Generator) -> States:
    """Pulses with intensities in the proportions of `mix`. A pulse costs 16 random bits."""
    z = chance_of_z(link, 0)
    chances = np.outer([1 - z, z], mix / mix.sum()).ravel()
    states = np.add.outer([0, BASIS], np.arange(len(mix))).ravel().astype(np.uint8)
    table = states[chances.cumsum()[:-1].searchsorted((np.arange(_LEVELS) + 0.5) / _LEVELS)]
    pattern: States = np.append(table, table | BIT)[_halfwords(length, random)]
    return pattern


def random_bases(link: Link, length: int, random: np.random.Generator) -> States:
    """An active receiver's choices: 0 for X, and 1 for Z."""
    return (_halfwords(length, random) < round(chance_of_z(link, 1) * 2**16)).view(np.uint8)


def _halfwords(count: int, random: np.random.Generator) -> NDArray[np.uint16]:
    return random.bit_generator.random_raw(count // 4 + 1).view(np.uint16)[:count]


def detectors_for(outcomes: States, meanings: States, random: np.random.Generator) -> Places:
    """A detector for each outcome. Where several mean the same, they share its light."""
    detectors = np.empty(len(outcomes), np.intp)
    for state in np.unique(meanings):
        mine = outcomes == state
        detectors[mine] = random.choice(np.flatnonzero(meanings == state), mine.sum())
    return detectors
