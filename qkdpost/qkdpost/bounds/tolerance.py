"""The worst case over intensities that are only known within a margin.

Each intensity is steady but unknown within μ(1 ± tolerance). The search covers that box with a
grid, then walks downhill from each method's worst points. The worst case is nearly always a
corner, which the grid holds exactly; the walk is for the rest, such as the edge of the region
where the counts become impossible.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from qkdpost.bounds import one_decoy
from qkdpost.bounds.methods import evaluate, renyi_within
from qkdpost.bounds.terms import Bound, Fault, Floats, Mask, Observed
from qkdpost.bounds.weights import Source
from qkdpost.config.security import default_method

_GRID_POINTS_PER_AXIS = {2: 25, 3: 9, 4: 5, 5: 4, 6: 3}
_MAX_STEPS = 200
_GAIN_IN_BITS = 1e-3
"""A step that shortens the key by less than this ends the walk."""


def margins_apart(mu: Floats, tolerance: ArrayLike) -> Mask:
    """Whether the intensities keep their order anywhere in the box. If not, no bound applies."""
    lowest, highest = (mu.T * (1 + sign * np.asarray(tolerance)) for sign in (-1, 1))
    return np.asarray((lowest.T[:-1] > highest.T[1:]).all(axis=0))


def worst_case(
    methods: Sequence[str], source: Source, tolerance: Floats, seen: Observed
) -> dict[str, Bound]:
    """Each method's bound on one block, at the intensities that make it shortest."""
    box = _Box(source, tolerance, seen)
    grid = _grid(len(source.mu))
    worst = {}
    searched = [name for name in methods if name != "renyi"]
    # Any method tells at which points the counts are possible.
    on_grid = box.bits(searched or [default_method(len(source.mu))], grid)
    for name in searched:
        point = _descend(box, name, grid[:, on_grid[name].argmin()], on_grid[name].min())
        worst[name] = evaluate([name], box.source_at(point), seen)[name]
    if "renyi" in methods:
        possible = np.asarray(next(iter(on_grid.values())).min() < np.inf)
        worst["renyi"] = renyi_within(source, tolerance, seen, possible)
    return worst


def fewest_single_photons(source: Source, tolerance: Floats, seen: Observed) -> float:
    """`one-decoy`'s d at the corner where it is least, whether or not that bound applies."""
    corners = np.array([[-1.0, -1, 1, 1], [-1, 1, -1, 1]])
    sources = _Box(source, tolerance, seen).source_at(corners)
    with np.errstate(all="ignore"):
        blocks = seen.reshaped(lambda counts: _repeat(counts, corners))
        return float(one_decoy.vacuum_and_single_photons(sources, blocks)[1].min())


class _Box:
    """Points in [−1, 1]ᵏ stand for intensities from the lowest to the highest allowed."""

    def __init__(self, source: Source, tolerance: Floats, seen: Observed) -> None:
        self._source, self._tolerance, self._seen = source, tolerance, seen

    def source_at(self, points: Floats) -> Source:
        mu = (self._source.mu * (1 + self._tolerance * points.T)).T
        return Source(np.ascontiguousarray(mu), _repeat(self._source.p, points))

    def bits(self, methods: Sequence[str], points: Floats) -> dict[str, Floats]:
        """Lengths before rounding, and +∞ at the points that make the counts impossible."""
        seen = self._seen.reshaped(lambda counts: _repeat(counts, points))
        return {
            name: np.where(bound.fault == Fault.IMPOSSIBLE, np.inf, bound.bits)
            for name, bound in evaluate(methods, self.source_at(points), seen).items()
        }


def _descend(box: _Box, method: str, point: Floats, bits: float) -> Floats:
    for step in range(_MAX_STEPS):
        if not 0 < bits < np.inf:
            break
        trials = np.clip(point[:, None] + _moves(len(point), step), -1, 1)
        trial_bits = box.bits([method], trials)[method]
        gain = bits - trial_bits.min()
        if gain > 0:
            point, bits = trials[:, trial_bits.argmin()], trial_bits.min()
        if gain < _GAIN_IN_BITS:
            break
    return point


def _repeat(values: Floats, points: Floats) -> Floats:
    return np.broadcast_to(values, points.T.shape).T


@cache
def _grid(k: int) -> Floats:
    axis = np.linspace(-1, 1, _GRID_POINTS_PER_AXIS[k])
    return np.array(np.meshgrid(*[axis] * k)).reshape(k, -1)


def _moves(k: int, step: int) -> Floats:
    """Moves of every size, along single axes and in fixed pseudo-random directions."""
    random = np.random.default_rng(step)
    count = 256 if step == 0 else 1024
    moves = random.normal(size=(k, count)) * 10 ** random.uniform(-5, 0.3, count)
    # Most keep some intensities still, so as to slide along the box's faces and edges.
    moves *= random.random((k, count)) < 0.6
    along_axes = np.kron(np.eye(k), [sign * 4.0**-n for sign in (1, -1) for n in range(8)])
    return np.hstack([moves, along_axes])
