"""Many runs of CMA-ES in lockstep, so that a generation of all of them is one array to score.

The update is that of N. Hansen, "The CMA Evolution Strategy: A Tutorial", arXiv:1604.00772. It
needs only the ranks of the scores, and learns the direction of the sharp ridges that W(v) makes.
SciPy's searches take longer to import than this one takes to finish.
"""

import math
from collections.abc import Callable

import numpy as np

from qkdpost.bounds.terms import Floats


class Runs:
    """Each run climbs from its own start. Arrays have the run as their first axis."""

    def __init__(self, starts: Floats, step: float, brood: int) -> None:
        runs, n = starts.shape
        self.best, self.best_score = starts.copy(), np.full(runs, -np.inf)
        self.spread = np.full(runs, np.inf)
        """How far the parents' scores lay apart in the last generation."""
        self._mean, self._step = starts.copy(), np.full(runs, step)
        self._covariance = np.tile(np.eye(n), (runs, 1, 1))
        self._step_path, self._shape_path = np.zeros((runs, n)), np.zeros((runs, n))

        self._brood = brood
        weights = math.log((brood + 1) / 2) - np.log(np.arange(1, brood // 2 + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / float(self._weights @ self._weights)
        self._c_step = (mass + 2) / (n + mass + 5)
        self._damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1) + self._c_step
        self._c_shape = (4 + mass / n) / (n + 4 + 2 * mass / n)
        self._c_one = 2 / ((n + 1.3) ** 2 + mass)
        self._c_all = min(1 - self._c_one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        self._usual_norm = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))

    def advance(self, score: Callable[[Floats], Floats], random: np.random.Generator) -> None:
        """One generation. `score` takes points as columns, and more is better."""
        runs, n = self._mean.shape
        root = np.linalg.cholesky(self._covariance + 1e-12 * np.eye(n))
        normal = random.standard_normal((runs, self._brood, n))
        moves = normal @ root.mT
        points = self._mean[:, None] + self._step[:, None, None] * moves
        scores = score(points.reshape(-1, n).T).reshape(runs, -1)

        each = np.arange(runs)[:, None]
        parents = each, np.argsort(-scores, axis=1, kind="stable")[:, : len(self._weights)]
        points, scores = points[parents], scores[parents]
        better = scores[:, 0] > self.best_score
        self.best[better], self.best_score[better] = points[better, 0], scores[better, 0]
        self.spread = scores[:, 0] - scores[:, -1]
        self._learn(normal[parents], moves[parents])

    def keep(self, chosen: np.typing.NDArray[np.intp]) -> None:
        """Drop the other runs."""
        for name in _PER_RUN:
            setattr(self, name, getattr(self, name)[chosen])

    def _learn(self, normal: Floats, moves: Floats) -> None:
        move = self._weights @ moves
        self._mean += self._step[:, None] * move
        self._step_path = self._extend(self._step_path, self._weights @ normal, self._c_step)
        self._shape_path = self._extend(self._shape_path, move, self._c_shape)
        self._covariance = (
            (1 - self._c_one - self._c_all) * self._covariance
            + self._c_one * self._shape_path[:, :, None] * self._shape_path[:, None]
            + self._c_all * (moves.mT * self._weights) @ moves
        )
        stride = np.linalg.norm(self._step_path, axis=1) / self._usual_norm
        self._step *= np.exp(self._c_step / self._damping * (stride - 1))

    def _extend(self, path: Floats, move: Floats, rate: float) -> Floats:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self._mass) * move


_PER_RUN = (
    *("best", "best_score", "spread"),
    *("_mean", "_step", "_covariance", "_step_path", "_shape_path"),
)
