"""What only a simulator knows of a block, and the key that this allows."""

import math
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike

from qkdpost.bounds.terms import Floats, binary_entropy


@dataclass(frozen=True)
class TrueCounts:
    """The key basis's detections by what Alice really sent. Counts can be added."""

    key_bits: int = 0
    vacuum: int = 0
    single_photons: int = 0
    phase_errors: int = 0
    """The single photons that would have been errors in the test basis."""

    def __add__(self, other: "TrueCounts") -> "TrueCounts":
        return TrueCounts(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    def allowed_length(self, leak_bits: float, *, errors_disclosed: bool = False) -> int:
        """The longest key that a proof could give if it knew these counts and paid only the leak.

        >>> TrueCounts(key_bits=900, vacuum=10, single_photons=600).allowed_length(leak_bits=200)
        410

        Where error correction shows Eve which bits were wrong, a vacuum's bit is no secret:

        >>> TrueCounts(900, 10, 600).allowed_length(200, errors_disclosed=True)
        400
        """
        vacuum = 0 if errors_disclosed else self.vacuum
        entropy = true_entropy(vacuum, self.single_photons, self.phase_errors)
        return max(0, math.floor(entropy - leak_bits))


def true_entropy(vacuum: ArrayLike, single_photons: ArrayLike, phase_errors: ArrayLike) -> Floats:
    """s₀ + s₁ (1 − h(e_p)): the secret bits of a raw key."""
    secret_share = 1 - binary_entropy(capped_rate(phase_errors, single_photons))
    entropy: Floats = np.add(vacuum, np.multiply(single_photons, secret_share))
    return entropy


def capped_rate(errors: ArrayLike, detections: ArrayLike) -> Floats:
    """An error rate as the bounds use it: at most ½, which leaves no secret. 0 of 0 is 0."""
    rate: Floats = np.minimum(0.5, np.divide(errors, np.maximum(detections, 1)))
    return rate
