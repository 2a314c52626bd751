"""The secret bits of a key that was sifted from simulated tags.

A key bit's context is what Eve can tell about it from the announcements, her own probes and the
bits before it. By the chain rule, the key has no more entropy than its bits have in their contexts.
That is measured on the key itself, so it takes nothing about `sift`'s rules on trust.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from qkdpost import Batch, Config
from qkdpost.bounds.terms import Floats, Mask, binary_entropy
from qkdpost.records import BOB_Z, ERROR, UNKNOWN, Codes, in_key_basis
from qkdpost.sifting.states import BIT, Slots, States
from qkdpost_simulators.truth import capped_rate

Contexts = NDArray[np.int64]


class Fate(IntEnum):
    """What became of the photons of a pulse."""

    EXPOSED = 0
    """There were several, or one that was lost on the way. Eve may hold one."""
    VACUUM = 1
    MEASURED = 2
    """A single photon, which Eve measured in the key basis."""
    INTACT = 3
    PHASE_ERROR = 4


@dataclass(frozen=True, eq=False, repr=False)
class Origins:
    """What lies behind the clicks of a stretch: their pulses, and Eve's probes."""

    pulses: Slots
    alice: States
    fates: States
    probes: Slots
    """Each comes half a period after this pulse."""
    probe_bits: States


@dataclass(frozen=True)
class Flaws:
    """What Eve knows of the receiver."""

    dead_pulses: float
    fade_pulse: int
    active: bool


@dataclass(frozen=True)
class TrueKey:
    """A block's raw key, as only the simulator knows it."""

    key_bits: int
    vacuum: int
    single_photons: int
    """Those that reached Bob without being measured in the key basis."""
    phase_errors: int
    """Among those."""
    measured: int
    """The single photons that Eve did measure in it."""
    entropy: float
    """Of the whole key, to someone who holds no photon at all."""
    secret_bits: float

    def allowed_length(self, leak_bits: float) -> int:
        return max(0, math.floor(self.secret_bits - leak_bits))


class Truth:
    """The truth about the `batches` that were sifted from recordings with these `origins`."""

    def __init__(
        self, config: Config, flaws: Flaws, origins: Sequence[Origins], batches: Sequence[Batch]
    ) -> None:
        def joined(parts: Sequence[object], name: str) -> NDArray[np.int64]:
            return np.concatenate([getattr(part, name) for part in parts]).astype(np.int64)

        pulses, codes = joined(batches, "pulses"), joined(batches, "codes").astype(np.uint8)
        clicked = joined(origins, "pulses")
        places = clicked.searchsorted(pulses).clip(max=len(clicked) - 1)
        bits = joined(origins, "alice")[places] // BIT
        # A record of a pulse that left no click holds no secret.
        fates = np.where(clicked[places] == pulses, joined(origins, "fates")[places], Fate.EXPOSED)

        in_key = in_key_basis(codes, config.link)
        probes = joined(origins, "probes").astype(np.float64) + 0.5
        probing = _probing(pulses, probes, joined(origins, "probe_bits") // BIT, flaws.dead_pulses)
        contexts = _alternation(pulses, codes, bits, in_key, flaws) * _PROBINGS + probing
        contexts = contexts * 2 + (pulses >= flaws.fade_pulse)
        self._pulses = pulses[in_key]
        self._kinds = ((contexts * 2 + bits) * len(Fate) + fates)[in_key]
        self._vacuum_is_secret = not config.security.errors_disclosed

    def of(self, segments: Sequence[Sequence[int]]) -> TrueKey:
        """The key within a block's `segments`."""
        counts = np.zeros((_ALTERNATIONS * _PROBINGS * 2, 2, len(Fate)))
        for first, last in segments:
            kinds = self._kinds[slice(*self._pulses.searchsorted([first, last + 1]))]
            counts += np.bincount(kinds, minlength=counts.size).reshape(counts.shape)
        by_fate = counts.sum(axis=(0, 1)).astype(int).tolist()
        singles = by_fate[Fate.INTACT] + by_fate[Fate.PHASE_ERROR]
        phase_error = float(capped_rate(by_fate[Fate.PHASE_ERROR], singles))
        secret = _secret(counts[..., Fate.INTACT] + counts[..., Fate.PHASE_ERROR], phase_error)
        return TrueKey(
            key_bits=sum(by_fate),
            vacuum=by_fate[Fate.VACUUM],
            single_photons=singles,
            phase_errors=by_fate[Fate.PHASE_ERROR],
            measured=by_fate[Fate.MEASURED],
            entropy=_secret(counts.sum(axis=2), 0),
            secret_bits=secret + by_fate[Fate.VACUUM] * self._vacuum_is_secret,
        )


def _secret(counts: Floats, phase_error: float) -> float:
    """H(bit | Eve), summed over single photons that are counted by context and bit.

    A bit that is 1 with the chance π has h(π). Eve holds what dephased its qubit, and so as much
    entropy as the qubit has. At π = ½ that leaves the usual 1 − h(phase error).
    """
    totals = counts.sum(axis=1)
    pi = capped_rate(counts.min(axis=1), totals)
    determinant = 4 * pi * (1 - pi) * phase_error * (1 - phase_error)
    eigenvalue = (1 - np.sqrt(np.maximum(1 - 4 * determinant, 0))) / 2
    return float(totals @ (binary_entropy(pi) - binary_entropy(eigenvalue)))


_ALTERNATIONS = 3


def _alternation(
    pulses: Slots, codes: Codes, bits: Contexts, in_key: Mask, flaws: Flaws
) -> Contexts:
    """1 plus the bit that dead time suggests for each record, or else 0.

    Clicks on one pair of detectors alternate for as long as each is within a dead time of the
    last. So the latest key bit or test outcome in such a chain tells all that follow it.
    """
    contexts = np.zeros(len(pulses), np.int64)
    told, outcomes = in_key | (codes < UNKNOWN), bits ^ (codes & ERROR > 0)
    arms = np.zeros_like(codes) if flaws.active else codes & BOB_Z
    for arm in 0, BOB_Z:
        mine = np.flatnonzero(arms == arm)
        index = np.arange(len(mine))
        apart = np.diff(pulses[mine], prepend=-np.inf) >= flaws.dead_pulses
        chain_start = np.maximum.accumulate(index * apart)
        latest = np.maximum.accumulate(np.where(told[mine], index, -1))
        earlier = np.append(-1, latest)[:-1]
        suggested = outcomes[mine][earlier] ^ (index - earlier) & 1
        contexts[mine] = (earlier >= chain_start) * (1 + suggested)
    return contexts


_PROBINGS = 3 * 5


def _probing(pulses: Slots, probes: Floats, bits: Contexts, dead_pulses: float) -> Contexts:
    """What the probes within a dead time of each record tell.

    The one before it may have blinded a detector. The one after it made no click if it met the
    record's own detector, and then the next record can come within a dead time of the probe.
    """
    probes, bits = np.concatenate([[-np.inf], probes, [np.inf]]), np.pad(bits, 1)
    after = probes.searchsorted(pulses)
    blinded = (pulses - probes[after - 1] < dead_pulses) * (1 + bits[after - 1])
    unanswered = np.append(pulses[1:], np.inf) < probes[after] + dead_pulses
    asked = (probes[after] - pulses < dead_pulses) * (1 + bits[after] + 2 * unanswered)
    contexts: Contexts = blinded * 5 + asked
    return contexts
