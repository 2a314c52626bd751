"""What every bound takes and gives, and the few functions that all of them use."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Observed:
    """A block's counts, and the terms on which its key is made."""

    N: Floats
    """Detections in the key basis, per intensity."""
    M: Floats
    """Errors in the key basis, per intensity. They are read only with two intensities."""
    n: Floats
    """Detections in the test basis, per intensity."""
    m: Floats
    """Errors in the test basis, per intensity."""
    basis_odds: Floats | float
    """P(both choose the test basis) / P(both choose the key basis), as configured."""
    leak: Floats | float
    eps_sec: Floats | float
    eps_cor: Floats | float
    errors_disclosed: bool = False
    """Eve learns which bits were wrong, and so a vacuum's bit: she can choose Bob's."""
    key_errors_withheld: bool = False
    """The leak is final, but M is still a guess from the test basis."""

    @cached_property
    def key_bits(self) -> Floats:
        return total(self.N)

    @cached_property
    def s(self) -> Floats:
        return total(self.n)

    @cached_property
    def t(self) -> Floats:
        return total(self.m)

    @cached_property
    def correction_cost(self) -> Floats:
        """What error correction and its verification disclose."""
        return self.leak + np.log2(2 / self.eps_cor)

    def reshaped(self, change: Callable[[Floats], Floats]) -> Self:
        """The same, with each array of counts changed."""
        return replace(self, N=change(self.N), M=change(self.M), n=change(self.n), m=change(self.m))

    def secret_vacuum(self, s0: Floats) -> Floats:
        """What s₀ vacuum detections add to a length."""
        return np.zeros_like(s0) if self.errors_disclosed else s0


class Fault(IntEnum):
    """Why a method does not apply. Where there are several, the largest is reported."""

    NONE = 0
    SAMPLING = 1
    ERROR_NOT_POSITIVE = 2
    ERROR_TOO_HIGH = 3
    DENOMINATOR = 4
    NO_TEST_ERRORS = 5
    NO_SINGLE_PHOTONS = 6
    NO_LIST = 7
    INTENSITIES = 8
    NO_DETECTIONS = 9
    IMPOSSIBLE = 10


Faults = NDArray[np.int8]
_FAULT_CODES = {fault: np.int8(fault) for fault in Fault}
_NO_FAULT, _HOLDS = cast(Faults, _FAULT_CODES[Fault.NONE]), cast(Mask, np.True_)


def require(conditions: dict[Fault, Mask], earlier: Faults | None = None) -> Faults:
    """The largest fault whose condition fails. A condition on a NaN fails."""
    worst = _NO_FAULT if earlier is None else earlier
    for fault, holds in conditions.items():
        if holds is not _HOLDS:  # one block's conditions mostly hold, and then cost nothing
            code = _FAULT_CODES[fault] * ~holds
            worst = code if worst is _NO_FAULT else np.maximum(worst, code)
    return worst


@dataclass(frozen=True)
class Bound:
    """A method's answer. Where `fault` is set, the other values mean nothing."""

    entropy: Floats
    """A lower bound on the raw key's secret bits."""
    cost: Floats
    """What error correction and the proof's own terms take from them."""
    phase_error: Floats
    """NaN for `renyi`, which has none."""
    fault: Faults
    single_photon_error: Floats | None = None
    """An upper bound, in the test basis."""
    vacuum: Floats | None = None
    """A lower bound, in the key basis, where the method has one of its own."""
    single_photons: Floats | None = None
    """Likewise."""
    test_errors: Floats | None = None
    """An upper bound on the single photons' errors in the test basis, likewise."""

    @cached_property
    def bits(self) -> Floats:
        """The length before rounding: negative short of a key, −∞ where there is a fault."""
        bits = self.entropy - self.cost
        return np.where((self.fault == 0) & np.isfinite(bits), bits, -np.inf)

    @cached_property
    def length(self) -> Floats:
        """The secure length: whole, and at least 0."""
        return np.floor(np.maximum(self.bits, 0))


def total(values: Floats) -> Floats:
    """The sum over intensities."""
    summed: Floats = np.add.reduce(values)
    return summed


def dot(weights: Floats, counts: Floats) -> Floats:
    return total(weights * counts)


def width(weights: Floats) -> Floats:
    """W(v) = max v − min v, over all intensities."""
    spread: Floats = np.maximum.reduce(weights) - np.minimum.reduce(weights)
    return spread


def binary_entropy(rate: Floats) -> Floats:
    """h(x) in bits, for x from 0 to ½."""
    nats = -rate * np.log(np.maximum(rate, 1e-300)) - (1 - rate) * np.log1p(-rate)
    return nats / math.log(2)
