"""Noticing what times alone cannot show: a slip by whole pulses, or a detector that has died.

The only answers to an alarm are to stop, or to discard the whole block. Dropping a stretch because
of its own outcomes and going on would make the test basis look better than the key.
"""

import math
from collections import deque

import numpy as np

from qkdpost.config.link import Link
from qkdpost.records import ERROR, UNKNOWN, Codes
from qkdpost.sifting.pairing import Paired, Places

_ALARM_RISE = 80
"""A slip takes about 160 outcomes to get here. At 11% errors, chance takes over 10²⁹."""

_CONFIRMING_FALL = 40
"""Wrongly paired outcomes fall this far once in 2·10⁸ slips."""

_LONGEST_WAIT = 400
"""For a test-basis outcome, in mean waits."""

_MAX_HELD_RECORDS = 2**24


class Watch:
    """Test-basis outcomes are public anyway. An error scores +2 and an agreement −1, so the score
    falls while under a third are errors, and climbs once the pairing is wrong (Page's CUSUM test).

    A pattern that is not `random` need not have any pulse in the test basis.
    """

    def __init__(self, link: Link, *, random: bool) -> None:
        self.alarm: str | None = None
        self._random = random
        self._longest_wait = _LONGEST_WAIT / math.prod(1 - p for p in link.key_basis_probability)
        self.score = self._lowest = self._waited = 0

    def add(self, codes: Codes, dead: str | None = None) -> float:
        """Take the next records, and return their lowest score before any alarm."""
        tested = (codes < UNKNOWN).nonzero()[0]
        if self._random:
            self.alarm = dead or self._untested(tested, len(codes))
        if self.alarm:
            return math.inf
        steps = np.where(codes.take(tested) & ERROR, 2, -1)
        scores = np.append(self.score, steps).cumsum()
        lowest = np.minimum(np.minimum.accumulate(scores), self._lowest)
        if (rises := scores - lowest >= _ALARM_RISE).any():
            scores = scores[: rises.argmax() + 1]
            self.alarm = (
                "over a third of the test basis's bits are errors, "
                "so a clock has slipped or the link is misaligned"
            )
        self.score, self._lowest = int(scores[-1]), int(lowest[-1])
        return int(scores.min())

    def _untested(self, tested: Places, records: int) -> str | None:
        edges = np.concatenate([[-self._waited], tested, [records]])
        waits = edges[1:] - edges[:-1]
        self._waited = int(waits[-1])
        if waits.max() <= self._longest_wait:
            return None
        return f"{waits.max():,} records in a row have no test-basis outcome"


class Hold:
    """Holds records back until later ones show that the link still worked after them."""

    def __init__(self, watch: Watch) -> None:
        self._watch, self._held_records = watch, 0
        self._held: deque[tuple[int, Paired]] = deque()

    def add(self, paired: Paired) -> list[Paired]:
        """Take the next records, and return the earlier ones that they confirm."""
        watch, confirmed = self._watch, []
        lowest = watch.add(paired.codes, paired.outcomes.dead)
        while self._held and self._held[0][0] - lowest >= _CONFIRMING_FALL:
            confirmed.append(self._held.popleft()[1])
        self._held.append((watch.score, paired))
        self._held_records += len(paired.codes) - sum(len(each.codes) for each in confirmed)
        if self._held_records > _MAX_HELD_RECORDS and not watch.alarm:
            watch.alarm = (
                f"{_MAX_HELD_RECORDS:,} records hold too few test-basis outcomes to check it"
            )
        return confirmed

    def rest(self) -> list[Paired]:
        """What is still held when the clicks end, or break off for a reason of timing."""
        return [paired for _, paired in self._held]
