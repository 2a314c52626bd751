"""Many small convex programs in lockstep, by Mehrotra's predictor-corrector method.

SciPy solves one program at a time, and takes longer to import than these take to finish. Nothing
here is trusted: a caller checks what it gets.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from qkdpost.bounds.terms import Floats

Curve = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""A concave function's value, slope and curvature, at one point for each program."""

_MOST_STEPS = 60
_TO_THE_EDGE = 0.99


@np.errstate(all="ignore")
def maximise(
    q: Floats, c: Floats, rows: Floats, limits: Floats, curve: Curve, start: Floats, gap: float
) -> Floats:
    """For each program, the x with the largest Σ q ln(1 + c x)/c, to within about `gap`.

    It keeps `rows` · x ≤ `limits`, and x[−2] ≤ curve(x[−1]). Those two have no q or c. The first
    axis of each array runs over the programs, and `start` lies strictly inside.
    """
    (programs, logs), size, count = q.shape, start.shape[1], rows.shape[1] + 1
    # The logarithms are barriers too, whose weight q/c never shrinks. The curve's row is first.
    A = np.zeros((programs, count + logs, size))
    A[:, 0, -2], A[:, 1:count], A[:, count:, :logs] = 1, rows, -np.eye(logs)
    x = start.copy()
    inside = limits - _times(rows, x)
    s = np.hstack([(curve(x[:, -1])[0] - x[:, -2])[:, None], inside, 1 / c + x[:, :logs]])
    target = np.hstack([np.full((programs, count), 0.1), q / c])
    z = target / s

    for _ in range(_MOST_STEPS):
        value, slope, curvature = curve(x[:, -1])
        A[:, 0, -1] = -slope
        off_curve = x[:, -2] - value + s[:, 0]
        duality = (s * z)[:, :count].mean(axis=1)
        running = np.maximum(duality * count, np.abs(off_curve)) > gap
        if not running.any():
            break
        hessian = (A.mT * (z / s)[:, None]) @ A
        hessian[:, -1, -1] -= z[:, 0] * curvature

        target[:, :count] = 0
        _, ds, dz = _direction(A, hessian, s, z, target, off_curve)
        reach = _reach(s, z, ds, dz)
        reached = ((s + reach * ds) * (z + reach * dz))[:, :count].mean(axis=1)
        centre = np.maximum(duality * np.minimum(1, reached / duality) ** 2, gap / count / 4)
        target[:, :count] = centre[:, None] - (reach * ds * dz)[:, :count]
        dx, ds, dz = _direction(A, hessian, s, z, target, off_curve)

        step = _reach(s, z, ds, dz)
        moves = (running & np.isfinite(dx).all(axis=1))[:, None] & (step > 0)
        if not moves.any():
            break
        x, s, z = (np.where(moves, old + step * d, old) for old, d in ((x, dx), (s, ds), (z, dz)))
    return x


def _direction(
    A: Floats, hessian: Floats, s: Floats, z: Floats, target: Floats, off_curve: Floats
) -> tuple[Floats, Floats, Floats]:
    """Newton's step toward Aᵀz = 0 and s z = target."""
    pull = target / s
    pull[:, 0] += z[:, 0] * off_curve / s[:, 0]
    dx = -_solve(hessian, _times(A.mT, pull))
    ds = -_times(A, dx)
    ds[:, 0] -= off_curve
    return dx, ds, (target - z * ds) / s - z


def _reach(s: Floats, z: Floats, ds: Floats, dz: Floats) -> Floats:
    """The share of a step that keeps s and z positive."""
    fall: Floats = -np.minimum(ds / s, dz / z).min(axis=1, keepdims=True)
    return _TO_THE_EDGE / np.maximum(_TO_THE_EDGE, fall)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    """NaN for a singular matrix, which must not stop the others."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0])
    solutions = np.full_like(vectors, np.nan)
    regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
    solutions[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
    return solutions
