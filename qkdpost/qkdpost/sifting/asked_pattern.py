"""Alice's states from a program's own object, in place of a file."""

from collections.abc import Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost.sifting.states import BASIS, BIT, Slots, States, pack

_ENDLESS = 2**62


class AskedPattern:
    """`source` is a function, or has `take` as an array does. Its length, if it has one, may grow.

    For rising pulse numbers it returns packed bytes, or a tuple of intensities, bases and bits.
    """

    name, repeats = "Alice's states", False

    def __init__(self, source: Any, link: Link) -> None:
        self._source, self._intensities = source, len(link.intensities)
        self._ask = getattr(source, "take", source)
        if not callable(self._ask):
            raise InputError(
                f"pattern is of type {type(source).__name__}: must be a file's name, a function of "
                "pulse numbers, or an object whose `take` is one"
            )

    def __len__(self) -> int:
        return len(self._source) if isinstance(self._source, Sized) else _ENDLESS

    def holds(self, pulses: Slots) -> NDArray[np.bool_]:
        return (pulses >= 0) & (pulses < len(self))

    def take(self, pulses: Slots) -> States:
        if not len(pulses):
            return np.empty(0, np.uint8)
        try:
            given = self._ask(pulses)
        except LookupError as error:
            raise InputError(
                f"{self.name}: pulses {pulses[0]:,} to {pulses[-1]:,} are not known: {error}"
            ) from None
        if isinstance(given, tuple) and len(given) == 3:
            limits = zip(given, (self._intensities - 1, 1, 1), strict=True)
            return pack(*(self._checked(column, most, pulses) for column, most in limits))
        states = self._checked(given, 2 * BIT - 1, pulses)
        self._checked(states & ~np.uint8(BASIS | BIT), self._intensities - 1, pulses)
        return states

    def read(self, first: int, count: int) -> States:
        return self.take(np.arange(first, min(first + count, len(self))))

    def too_short(self, pulse: int) -> InputError:
        return InputError(
            f"{self.name} end after {len(self):,} pulses, but the run goes on to pulse {pulse:,}"
        )

    def _checked(self, given: object, most: int, pulses: Slots) -> States:
        values = np.asarray(given)
        fits = values.shape == pulses.shape and values.dtype.kind in "biu"
        if not (fits and 0 <= values.min() <= values.max() <= most):
            raise InputError(
                f"{self.name}: pulses {pulses[0]:,} to {pulses[-1]:,}: each needs an intensity's "
                f"index from 0 to {self._intensities - 1}, a basis and a bit, as three arrays of "
                "whole numbers or as one packed byte"
            )
        return values.astype(np.uint8, copy=False)
