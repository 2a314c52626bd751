"""Alarms that stay on while a fault lasts: Page's CUSUM test, with a way back."""

import numpy as np
from numpy.typing import NDArray

_SURE = 40
"""In nats. Chance raises an alarm less than once in e⁴⁰ ≈ 2·10¹⁷ observations."""


class Alarms:
    """Each has a score from 0 to `_SURE`. It goes on at the top, and off again at the bottom."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._scores, self._on = np.zeros(shape), np.zeros(shape, np.bool_)

    def add(self, evidence: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which are on at any time during these steps: log-likelihood ratios, along axis 0."""
        sums = self._scores + evidence.cumsum(axis=0)
        scores = sums - np.minimum(np.minimum.accumulate(sums), 0)
        if not self._on.any() and scores.max() < _SURE:  # the quick, usual case
            self._scores = scores[-1]
            return self._on
        raised = self._on.copy()
        for step in evidence:
            self._scores = np.minimum(np.maximum(self._scores + step, 0), _SURE)
            self._on = (self._on | (self._scores == _SURE)) & (self._scores > 0)
            raised |= self._on
        return raised
