"""Method IV's descending w sequence, kept as runs, and the r̂ that the paper takes from it."""

import numpy as np

from qkdpost.bounds.terms import Floats, Mask, total
from qkdpost.bounds.weights import Source


def runs(source: Source, m: Floats) -> tuple[Floats, Floats]:
    """One block's values w, largest first, and how often each occurs: v₂ₙ occurs mₙ times."""
    order = np.argsort(-source.v2, kind="stable")
    return source.v2[order], m[order]


def r_hat(source: Source, m: Floats, x: Floats, y: Floats) -> tuple[Floats, Mask]:
    """r̂, and whether A + lo stays positive along the whole sequence."""
    w, count = source.v2, m
    step = count * (w - x)
    # A run starts where all those with a larger w have taken A. That spares sorting each block.
    A_start = y + (total(m) + 1) * x + np.zeros_like(step)
    for n in range(len(w)):
        A_start[:n] += step[n] * (w[n] > w[:n])
        A_start[n + 1 :] += step[n] * (w[n] >= w[n + 1 :])
    A_end = A_start + step
    r_squared = total(y**2 * _run_integral(A_start, A_end, count, source.lo, source.hi))
    return np.sqrt(r_squared), np.minimum(A_start, A_end).min(axis=0) + source.lo > 0


def _run_integral(A_start: Floats, A_end: Floats, count: Floats, lo: Floats, hi: Floats) -> Floats:
    """The integral of (1/(A + lo) − 1/(A + hi))² while A moves evenly through one run.

    The paper's closed form has three terms that cancel to about (W/A)², far below a float's
    precision. With a = (A_end + lo)(A_start + hi), b = (A_start + lo)(A_end + hi) and
    q = (a − b)/(a + b), the same integral is a sum of two terms that are never negative:

        count · ( W²/(ab) + 4/(a + b) · (1/(1 − q²) − atanh(q)/q) )
    """
    W = hi - lo
    a, b = (A_end + lo) * (A_start + hi), (A_start + lo) * (A_end + hi)
    q = (A_end - A_start) * W / (a + b)  # a − b, multiplied out
    q2 = q * q
    # Near q = 0 the bracket cancels too, so there it is summed as Σ 2j/(2j + 1) q^2j.
    bracket = q2 * (2 / 3 + q2 * (4 / 5 + q2 * (6 / 7 + q2 * (8 / 9 + q2 * (10 / 11)))))
    if (far := q2 >= 1e-3).any():
        bracket = np.where(far, 1 / (1 - q2) - np.arctanh(q) / q, bracket)
    return count * (W * W / (a * b) + 4 / (a + b) * bracket)
