"""Cascade (Brassard and Salvail), with every half of a bisection kept for backtracking.

Block sizes are powers of two, after Martinez-Mateo and others (arXiv:1407.3257). All searches of
one pass, in all frames, share their round trips. A question is a pass's number, a byte, and then
cuts as 32-bit numbers. Its answer is Alice's parity up to each cut.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from qkdpost.errors import InputError
from qkdpost.reconciliation.code import Bits, Code, Talk
from qkdpost.reconciliation.frames import MAX_PASSES, SHIFT, Cuts, Frames

_MOST_ODD = 0.47
"""The share of the first pass's blocks that are odd, if they hold √2 errors on average."""
_ONE_ERROR_ODD = 0.435
_THIRD_SIZE = 4096
_QUIET_PASSES = 8
"""Of half a frame each. Two errors that are left escape each of them half the time."""
_NO_CUTS = np.empty(0, np.int32)
_SPARE_PARITIES = 4096
"""Beyond two for each bit. No key is left long before that."""


class Teller:
    def __init__(self, bits: Bits) -> None:
        self._frames, self._most, self.leak = Frames(bits), 2 * len(bits) + _SPARE_PARITIES, 0

    def answer(self, question: bytes) -> bytes:
        if len(question) % 4 != 1 or len(question) == 1 or question[0] >= MAX_PASSES:
            raise InputError("a question of Cascade's is malformed")
        cuts = np.frombuffer(question[1:], "<i4")
        if not self._frames.holds(cuts) or self.leak + len(cuts) > self._most:
            raise InputError("a question of Cascade's goes beyond the block")
        self.leak += len(cuts)
        return np.packbits(self._frames.parities(question[0], cuts)).tobytes()


@dataclass(eq=False)
class _Pass:
    """Its known cuts part the frames into leaves. Those with an odd error count are searched."""

    number: int
    known: Cuts
    """Rising. Twice the cut, plus 1 if the raw keys differ in an odd number of bits up to it."""
    found: Cuts
    """Rising. The cuts before the errors that were found."""
    news: list[Cuts] = field(default_factory=list)
    """The key's bits that other passes have found wrong since."""
    recent: Cuts = field(default_factory=_NO_CUTS.copy)
    """More of `known`, until they are worth merging into it."""

    def found_parity(self, cuts: Cuts) -> Bits:
        parities: Bits = self.found.searchsorted(cuts).astype(np.uint8)
        parities &= 1
        return parities

    def learn(self, cuts: Cuts) -> None:
        self.recent = _merged(self.recent, cuts)
        if 4 * len(self.recent) > len(self.known):
            self.known, self.recent = _merged(self.known, self.recent), _NO_CUTS

    def odd_leaves(self, cuts: Cuts) -> tuple[Cuts, Cuts]:
        """The two ends, as in `known`, of the leaves that hold an odd number of these cuts."""
        after = self.known.searchsorted(limits := 2 * cuts + 2)
        starts, ends = self.known.take(after - 1), self.known.take(after)
        if len(self.recent):
            edged = np.concatenate([self.known[:1], self.recent, self.known[-1:]])
            after = edged.searchsorted(limits)
            starts, ends = (
                np.maximum(starts, edged.take(after - 1)),
                np.minimum(ends, edged.take(after)),
            )
        firsts = np.concatenate([[True], starts[1:] != starts[:-1], [True]]).nonzero()[0]
        odd = firsts[:-1][(firsts[1:] - firsts[:-1]) & 1 == 1]
        return starts.take(odd), ends.take(odd)


class Corrector:
    def __init__(self, bits: Bits, error_rate: float) -> None:
        self._frames, self._expected, self.leak = Frames(bits), error_rate, 0
        self._wrong = np.zeros(len(bits), np.bool_)
        self._found = [_NO_CUTS]
        self._passes: list[_Pass] = []
        self._totals = np.empty(0, np.uint8)

    def errors(self) -> Cuts:
        return np.concatenate(self._found)

    def correct(self) -> Talk:
        length = self._frames.length
        if not self._passes:
            second = _second_size(*(yield from self._first_pass()))
            yield from self._pass(second)
            if second < _THIRD_SIZE < length:
                yield from self._pass(_THIRD_SIZE)
        quiet = 0
        while quiet < _QUIET_PASSES and length > 1:
            before = len(self._found)
            yield from self._pass(-(-length // 2))
            quiet = quiet + 1 if len(self._found) == before else 0

    def _first_pass(self) -> Generator[bytes, bytes, tuple[int, float]]:
        """Returns its block size and the odd blocks' share. It halves them until that is clear.

        That discloses no more than starting at the last size, and the test basis may mislead.
        """
        frames = self._frames
        size = 1 << math.ceil(math.log2(min(4 / max(self._expected, 1e-9), frames.length)))
        cuts = self._grid(size)
        odd = np.zeros(cuts.shape, np.uint8)
        odd[:, 1:] = yield from self._ask(0, cuts[:, 1:])
        self._totals = odd[:, -1]
        while True:
            share, blocks = float(np.mean(odd[:, 1:] != odd[:, :-1])), odd[:, 1:].size
            if size == 1 or share <= min(_MOST_ODD, 0.5 - 2 / math.sqrt(blocks)):
                break
            size //= 2
            cuts, coarse = self._grid(size), odd
            odd = np.empty(cuts.shape, np.uint8)
            odd[:, :-1:2], odd[:, -1] = coarse[:, :-1], self._totals
            odd[:, 1:-1:2] = yield from self._ask(0, cuts[:, 1:-1:2])
        yield from self._cascade(cuts, odd)
        return size, share

    def _pass(self, size: int) -> Talk:
        if len(self._passes) == MAX_PASSES:
            raise InputError(f"Cascade found no end in {MAX_PASSES} passes")
        cuts = self._grid(size)
        odd = np.zeros(cuts.shape, np.uint8)
        odd[:, 1:-1] = yield from self._ask(len(self._passes), cuts[:, 1:-1])
        odd[:, -1] = self._totals
        yield from self._cascade(cuts, odd)

    def _grid(self, size: int) -> Cuts:
        """A row for each frame, from its start to its end."""
        frames = self._frames
        places = np.append(np.arange(0, frames.length, size), frames.length)
        return np.array((np.arange(frames.count)[:, None] << SHIFT) + places, np.int32)

    def _ask(self, number: int, cuts: Cuts) -> Generator[bytes, bytes, Bits]:
        """Whether the raw keys' parities differ, up to each cut."""
        if not (count := cuts.size):
            return np.empty(cuts.shape, np.uint8)
        answer = yield bytes([number]) + cuts.astype("<i4", copy=False).tobytes()
        if len(answer) != (count + 7) // 8:
            raise InputError("an answer of Cascade's has the wrong size")
        self.leak += count
        odd = np.unpackbits(np.frombuffer(answer, np.uint8), count=count)
        odd ^= self._frames.parities(number, cuts.ravel())
        return odd.reshape(cuts.shape)

    def _cascade(self, cuts: Cuts, odd: Bits) -> Talk:
        """Add a pass. Each error that is found makes a leaf odd in the others: smallest first."""
        frames, number = self._frames, len(self._passes)
        found = np.sort(frames.to_pass(number, self.errors()))
        newest = _Pass(number, (cuts << 1 | odd).ravel(), found)
        self._passes.append(newest)
        left = odd ^ newest.found_parity(cuts)
        rows, columns = np.nonzero(left[:, 1:] != left[:, :-1])
        leaves = rows * cuts.shape[1] + columns
        yield from self._search(newest, newest.known[leaves], newest.known[leaves + 1])
        while each := next((each for each in self._passes if each.news), None):
            news, each.news = np.sort(frames.to_pass(each.number, np.concatenate(each.news))), []
            each.found = _merged(each.found, news)
            yield from self._search(each, *each.odd_leaves(news))

    def _search(self, within: _Pass, starts: Cuts, ends: Cuts) -> Talk:
        """Bisect odd leaves, each down to one error."""
        if not len(starts):
            return
        start, end = starts >> 1, ends >> 1
        before = (starts & 1).astype(np.uint8) ^ within.found_parity(start)
        finds, learnt = [], []
        while True:
            if (done := end - start == 1).any():
                finds.append(start[done])
                going = (~done).nonzero()[0]
                if not len(going):
                    break
                start, end, before = start[going], end[going], before[going]
            middle = (start + end) >> 1
            odd = yield from self._ask(within.number, middle)
            learnt.append(middle << 1 | odd)
            leftwards = within.found_parity(middle) ^ odd ^ before  # 0 or 1: `where` would branch
            start, end = middle - leftwards * (middle - start), end - leftwards * (end - middle)
        found = np.sort(np.concatenate(finds))
        within.found = _merged(within.found, found)
        if learnt:
            within.learn(np.sort(np.concatenate(learnt)))
        self._note(within, self._frames.to_key(within.number, found))

    def _note(self, finder: _Pass, bits: Cuts) -> None:
        if bits.max() >= len(self._wrong) or self._wrong[bits].any():
            raise InputError("Alice's parities contradict each other")
        self._wrong[bits] = True
        self._found.append(bits)
        for each in self._passes:
            if each is not finder:
                each.news.append(bits)


def _second_size(first: int, odd_share: float) -> int:
    """The least that keeps the leak under 1.05. Twice that saves 0.5%, in 2.5 times the trips."""
    if first <= 16:
        return 8 * first
    return (2 if first >= 64 and odd_share > _ONE_ERROR_ODD else 4) * first


def _merged(one: Cuts, other: Cuts) -> Cuts:
    both = np.concatenate([one, other])
    both.sort(kind="stable")  # which merges two rising runs in one sweep
    return both


CASCADE = Code(Teller, Corrector)
