"""A wave: blocks that are corrected and verified together, and so share their round trips.

It lives in RAM alone. Its turns have no tags of their own: the transcript gets one each way.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field

import numpy as np

from qkdpost import settlement
from qkdpost.counts import Counts
from qkdpost.errors import InputError
from qkdpost.protocol.books import Books
from qkdpost.protocol.messages import Turn, line_of
from qkdpost.reconciliation import verification
from qkdpost.reconciliation.cascade import CASCADE
from qkdpost.reconciliation.code import Bits
from qkdpost.results import Result

CODE = CASCADE
WAVE_BITS = 2**24
"""A wave of several blocks has no more raw bits."""

_VERIFY = b""


@dataclass(eq=False, repr=False)
class Corrected:
    result: Result
    bits: Bits
    parities: int = 0
    tries: int = 0
    key_errors: tuple[int, ...] = ()

    def next_hash_bits(self) -> int:
        if self.tries == verification.MAX_TRIES:
            raise InputError(f"block {self.result['block']} failed {self.tries} verifications")
        self.tries += 1
        return verification.hash_bits(self.result["counts"]["eps_cor"], self.tries - 1)

    def finalized(self) -> Result:
        """With the measured leak. If that is not believed, the test basis's limit stands in."""
        result, counts = self.result, Counts(**self.result["counts"])
        leak = self.parities + verification.unpaid_bits(counts.eps_cor, self.tries)
        try:
            return settlement.finalize(result, leak, self.key_errors)
        except InputError as error:
            doubt = line_of(error)
        try:
            return settlement.finalize(result, max(leak, math.ceil(counts.shannon_leak)))
        except InputError:
            return settlement.discard(result, doubt)


@dataclass(eq=False, repr=False)
class Wave:
    blocks: dict[int, Corrected] = field(default_factory=dict)
    transcript: list[bytes] = field(default_factory=list)

    @property
    def turns(self) -> int:
        return len(self.transcript) // 2


class AliceWave(Wave):
    def __init__(self, books: Books, numbers: Sequence[int]) -> None:
        super().__init__({n: Corrected(books.result(n), books.raw_key(n)[0]) for n in numbers})
        self._tellers = {n: CODE.teller(block.bits) for n, block in self.blocks.items()}

    def answer(self, turn: Turn) -> Turn:
        if not turn.parts or any(number not in self.blocks for number, _ in turn.parts):
            raise InputError("a question is about no block of this wave")
        answers = []
        for number, question in turn.parts:
            block, teller = self.blocks[number], self._tellers[number]
            if question == _VERIFY:
                answers.append((number, verification.challenge(block.bits, block.next_hash_bits())))
            else:
                answers.append((number, teller.answer(question)))
                block.parities = teller.leak
        return Turn(number=turn.number, parts=tuple(answers))


class BobWave(Wave):
    def __init__(self, books: Books, numbers: Sequence[int]) -> None:
        super().__init__()
        self._talks = {}
        for number in numbers:
            bits, intensities = books.raw_key(number)
            block = self.blocks[number] = Corrected(books.result(number), bits)
            self._talks[number] = _reconcile(block, intensities)
        self._questions = [(number, next(talk)) for number, talk in self._talks.items()]

    def question(self) -> Turn | None:
        """None once every block is verified."""
        return Turn(number=self.turns, parts=tuple(self._questions)) if self._questions else None

    def hear(self, turn: Turn) -> None:
        if [number for number, _ in turn.parts] != [number for number, _ in self._questions]:
            raise InputError("an answer is about other blocks than the question")
        self._questions = []
        for number, answer in turn.parts:
            try:
                self._questions.append((number, self._talks[number].send(answer)))
            except StopIteration:
                del self._talks[number]


def _reconcile(block: Corrected, intensities: Bits) -> Generator[bytes, bytes, None]:
    raw = block.bits
    corrector = CODE.corrector(raw, block.result["error_rate"] or 0)
    while True:
        yield from corrector.correct()
        block.bits, errors, hash_bits = raw.copy(), corrector.errors(), block.next_hash_bits()
        block.bits[errors] ^= 1
        if verification.meets(block.bits, hash_bits, (yield _VERIFY)):
            break
    kinds = len(block.result["counts"]["intensities"])
    block.key_errors = tuple(np.bincount(intensities[errors], minlength=kinds).tolist())
    block.parities = corrector.leak
