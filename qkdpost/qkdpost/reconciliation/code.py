"""What the two sites need of an error-correcting code. Bob asks, and Alice answers.

A one-way code asks once, for the syndrome, and again only to repair.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]
"""One to a byte."""

Talk = Generator[bytes, bytes, None]
"""Gives Bob's questions, and is sent Alice's answers."""


class Teller(Protocol):
    """Alice's end. A question that makes no sense raises InputError."""

    leak: int
    """How many bits she has disclosed."""

    def answer(self, question: bytes) -> bytes: ...


class Corrector(Protocol):
    """Bob's end. His questions depend on the error pattern alone, never on the key."""

    leak: int

    def correct(self) -> Talk:
        """Call it again if verification fails. An answer that makes no sense raises InputError."""

    def errors(self) -> NDArray[np.int32]:
        """The places of the bits that were found wrong."""


class Code(NamedTuple):
    teller: Callable[[Bits], Teller]
    corrector: Callable[[Bits, float], Corrector]
    """Also takes the expected error rate."""
