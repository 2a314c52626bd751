"""Numbers with decimals, as a whole part that is exact and a fraction beside it."""

import numpy as np
from numpy.typing import NDArray

from qkdpost.text.table.cells import Indices
from qkdpost.text.table.words import read_digits

Split = tuple[NDArray[np.int64], NDArray[np.float64]]
"""Both parts have the number's sign."""

_POWERS = 10 ** np.arange(20, dtype=np.uint64)


def read_decimals(
    data: bytes, starts: Indices, ends: Indices, separator: bytes
) -> tuple[Split, NDArray[np.bool_], NDArray[np.bool_]]:
    """Each cell's parts; whether they hold; and whether the cell proves its decimal mark.

    They hold for the forms that programs write, -12.5 and 1.25e+01, where those have one reading.
    """
    text = np.frombuffer(data, np.uint8)
    minus = text.take(starts, mode="clip") == ord("-")
    starts = starts + minus
    exponents, scientific = _exponents(data, starts, ends)
    ends = ends - 4 * scientific
    is_mark = text == ord(".")
    if separator != b",":
        is_mark |= text == ord(",")
    places = np.append(np.flatnonzero(is_mark), len(text))
    marks = np.minimum(places[places.searchsorted(starts)], ends)
    marked, before, after = marks < ends, marks - starts, np.maximum(ends - marks - 1, 0)
    units, plain = read_digits(data, marks, before)
    digits, plain_digits = read_digits(data, ends, after)
    plain &= plain_digits | ~marked
    plain &= (after != 3) | (before > 3) | (units == 0) | scientific  # 1.234 may be in thousands
    if scientific.any():
        digits += units * scientific * _POWERS.take(after, mode="clip")
        plain &= ~scientific | (before + after <= 19) & (after >= exponents)
        after -= exponents
        shifted, rest = np.divmod(digits, _POWERS.take(after, mode="clip"))
        units, digits = np.where(scientific, shifted, units), np.where(scientific, rest, digits)
    # A float that large has lost digits, which the caller explains.
    plain &= units <= np.where(marked | scientific, np.uint64(2**53), np.uint64(2**63 - 1))
    signs = 1 - 2 * minus
    fractions = digits / 10.0**after
    return (units.view(np.int64) * signs, fractions * signs), plain, plain & marked


def _exponents(data: bytes, starts: Indices, ends: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """The exponents of the cells that end as in e-05, and which those are."""
    text = np.frombuffer(data, np.uint8)
    found = (text[ends - 4] | 0x20 == ord("e")) & (ends - starts > 4)
    if not found.any():
        return np.zeros_like(ends), found
    sizes, plain = read_digits(data, ends, np.full_like(ends, 2))
    signs = (text[ends - 3] == ord("+")).astype(np.intp) - (text[ends - 3] == ord("-"))
    found &= plain & (signs != 0)
    return sizes.astype(np.intp) * signs * found, found
