"""Sparing array code the cost of fresh memory."""

from functools import cache

import numpy as np


@cache
def keep_freed_memory() -> None:
    """Make glibc reuse the memory of temporary arrays, rather than hand it back each time.

    It raises its thresholds to the largest block that has been freed, up to 32 MiB. Without this,
    page faults take up to half the time of work on arrays of a few hundred kilobytes.
    """
    np.empty(30 * 2**20, np.uint8)  # never touched, so it costs nothing
