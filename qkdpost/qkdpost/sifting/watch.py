"""Noticing that the clock has slipped by whole pulses, which times alone cannot show.

Test-basis outcomes are public anyway. An error scores +2 and an agreement −1, so the score falls
while under a third are errors, and climbs once the pairing is wrong (Page's CUSUM test).

The only answer to an alarm is to stop. Dropping a stretch because of its own errors and going on
would make the test basis look better than the key. A run that merely ends early does not.
"""

from collections import deque

import numpy as np

from qkdpost.records import ERROR, UNKNOWN
from qkdpost.sifting.pairing import Paired

_ALARM_RISE = 80
"""A slip takes about 160 outcomes to get here. At 11% errors, chance takes over 10²⁹."""

_CONFIRMING_FALL = 40
"""Wrongly paired outcomes fall this far once in 2·10⁸ slips."""

MAX_HELD_RECORDS = 2**22


class Watch:
    """Holds records back until later outcomes show that the lock still held after them."""

    def __init__(self) -> None:
        self.alarm = False
        self.held_records = 0
        self._score = self._lowest = 0
        self._held: deque[tuple[int, Paired]] = deque()

    def add(self, paired: Paired) -> list[Paired]:
        """Take the next records, and return the earlier ones that they confirm."""
        errors = paired.codes.compress(paired.codes < UNKNOWN) // ERROR
        scores = np.append(self._score, errors.astype(np.int64) * 3 - 1).cumsum()
        lowest = np.minimum(np.minimum.accumulate(scores), self._lowest)
        if (rises := scores - lowest >= _ALARM_RISE).any():
            self.alarm, scores = True, scores[: rises.argmax() + 1]
        confirmed = []
        while self._held and self._held[0][0] - scores.min() >= _CONFIRMING_FALL:
            confirmed.append(self._held.popleft()[1])
        self._score, self._lowest = int(scores[-1]), int(lowest[-1])
        self._held.append((self._score, paired))
        self.held_records += len(paired.codes) - sum(len(each.codes) for each in confirmed)
        return confirmed

    def rest(self) -> list[Paired]:
        """What is still held when the clicks end, or break off for a reason of timing."""
        return [paired for _, paired in self._held]
