"""Columns as a program has them, in lists, numpy or pandas, turned into exact unsigned arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError
from qkdpost.text.table.chunk import describe_cell
from qkdpost.text.table.spellings import is_empty, one_of_two, parse_flag

U = TypeVar("U", bound=np.unsignedinteger[Any])

_MISSING = 2


def whole_column(
    name: str, values: object, kind: type[U], largest: int | None = None, *, flags: bool = False
) -> NDArray[U]:
    """With `flags`, booleans count as 0 and 1."""
    array, largest = _array(name, values), np.iinfo(kind).max if largest is None else largest
    if array.size and not (flags and array.dtype.kind == "b"):
        if array.dtype.kind == "f":
            _check_floats(name, array)
        elif array.dtype.kind not in "iu" and not _holds_integers(array):
            raise InputError(f"{name} holds {array.dtype} values: it must hold whole numbers")
        low, high = int(array.min()), int(array.max())
        if not 0 <= low <= high <= largest:
            bad = low if low < 0 else high
            raise InputError(f"{name} holds {bad}: its values must be from 0 to {largest}")
    return array.astype(kind, copy=False)


def basis_column(name: str, values: object) -> NDArray[np.uint8]:
    if (array := _array(name, values)).dtype.kind in "OSUT":
        rule = "must be X or Z, or 0 for X and 1 for Z"
        return _by_spelling(name, array, lambda text: one_of_two(text, {"x": 0, "z": 1}, rule))
    return whole_column(name, array, np.uint8, 1, flags=True)


def flag_column(name: str, values: object) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """0 or 1, and which values are missing."""
    if (array := _array(name, values)).dtype.kind in "OSUT":
        array = _by_spelling(name, array, lambda t: _MISSING if is_empty(t) else parse_flag(t))
        missing = array == _MISSING
    else:
        missing = np.isnan(array) if array.dtype.kind == "f" else np.array(False)
    known = np.where(missing, 0, array) if missing.any() else array
    return whole_column(name, known, np.uint8, 1, flags=True), missing


def _array(name: str, values: Any) -> NDArray[Any]:
    if np.ma.is_masked(values):
        values = values.tolist()  # with None for what is masked
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} is not one column: it must hold one value a record") from None
    # numpy makes floats of a list with whole numbers on both sides of 2^63.
    if array.dtype.kind == "f" and isinstance(values, list | tuple):
        exact = np.asarray(values, object)
        return exact if _holds_integers(exact) else array
    return array


def _holds_integers(array: NDArray[Any]) -> bool:
    return array.dtype == object and all(
        type(value) is int or isinstance(value, np.integer) for value in array.flat
    )


def _check_floats(name: str, array: NDArray[Any]) -> None:
    if not (whole := np.isfinite(array) & (np.floor(array) == array)).all():
        bad = array.flat[whole.argmin()]
        raise InputError(f"{name} holds {bad}: it must hold whole numbers")
    if np.abs(array).max() >= 2 ** (bits := np.finfo(array.dtype).nmant + 1):
        raise InputError(
            f"{name} holds {array.dtype} values from 2^{bits} up, whose last digits are lost: "
            "it must hold integers"
        )


def _by_spelling(name: str, array: NDArray[Any], parse: Callable[[str], int]) -> NDArray[np.uint8]:
    spellings, places = np.unique(
        array.astype(str) if array.dtype.kind != "T" else array, return_inverse=True
    )
    values = np.zeros(len(spellings), np.uint8)
    for index, text in enumerate(spellings.tolist()):
        try:
            values[index] = parse(text.strip())
        except ValueError as error:
            raise InputError(f"{describe_cell(name, text)}: {error}") from None
    return values[places].reshape(array.shape)
