"""Bob's detections from hardware that numbers its own pulses: `pulse`, `basis` and `bit`."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, show
from qkdpost.formats.record_columns import parse_basis
from qkdpost.sifting.pattern_files import ROWS
from qkdpost.sifting.states import BASIS, BIT, Slots, States
from qkdpost.text import npy
from qkdpost.text.decoding import Source
from qkdpost.text.table import CutRowError, open_table
from qkdpost.timetags.source import open_file

Chunks = Iterator[tuple[Slots, States]]

_NAMES = ("pulse",), ("bob_basis", "basis"), ("bob_bit", "bit")
_LAST_PULSE = 2**62
_RISE = (
    "must be above the pulse before it, and at most 2^62. A double click is one row, with a "
    "random bit"
)


def is_array_file(path: str | os.PathLike[str]) -> bool:
    if not os.path.isfile(path):  # noqa: PTH113 (a pipe must not be read)
        return False
    with open_file(path) as file:
        return npy.has_magic(file) or os.fspath(path).lower().endswith(".npy")


def from_table(source: Source, name: str, tell: Callable[[str], object]) -> Chunks:
    last = -1
    with open_table(source, _NAMES, name=name) as table:
        _, basis, bit = (next(key for key in keys if key in table.columns) for keys in _NAMES)
        try:
            for chunk in table:
                pulses = chunk.whole("pulse").view(np.int64)
                if (row := _first_fall(pulses, last)) is not None:
                    raise chunk.error(row, "pulse", _RISE)
                last = int(pulses[-1])
                yield pulses, _states(chunk.coded(basis, parse_basis), chunk.flags(bit))
        except CutRowError as error:  # its writer may be in mid-row
            tell(f"Warning: {error}. That row is left out.")


def from_npy(path: str | os.PathLike[str]) -> Chunks:
    with open_file(path) as file:
        header = npy.read_header(file, name := os.fspath(path))
        if len(header.shape) not in (1, 2):
            raise _misshapen(name, header.shape, header.dtype)
        firsts = range(0, header.shape[0], ROWS)
        yield from from_arrays((npy.read_rows(file, header, first, ROWS) for first in firsts), name)


def from_arrays(arrays: Iterable[Any], name: str) -> Chunks:
    """Each has three columns, or the three named fields, or is a tuple of three arrays."""
    last, done = -1, 0
    for array in arrays:
        pulses, bases, bits = _columns(array, name)
        if not len(pulses):
            continue
        if bases.dtype.kind in "SU":
            letters = np.char.upper(bases.astype("U"))
            bases = np.select(
                [np.isin(letters, each) for each in (["X", "0"], ["Z", "1"])], [0, 1], 2
            )
        for what, values in ("basis", bases), ("bit", bits):
            if not (good := (values == 0) | (values == 1)).all():
                rule = "must be 0 or 1" + ", for X or Z" * (what == "basis")
                raise InputError(f"{name}: row {done + good.argmin()}: its {what} {rule}")
        exact = pulses.dtype.kind != "f" or (
            (pulses == np.floor(pulses))
            & (np.abs(pulses) < 2 ** (np.finfo(pulses.dtype).nmant + 1))
        )
        numbers = np.where(exact, pulses, 0).astype(np.int64)
        row = _first_fall(numbers, last) if np.all(exact) else int(np.argmin(exact))
        if row is not None:
            rule = (
                _RISE if np.all(exact) else f"must be a whole number that {pulses.dtype} can hold"
            )
            raise InputError(
                f"{name}: row {done + row}: pulse = {show(pulses[row].item())}: {rule}"
            )
        last, done = int(numbers[-1]), done + len(numbers)
        yield numbers, _states(bases.astype(np.uint8), bits.astype(np.uint8))


def _columns(given: Any, name: str) -> list[NDArray[Any]]:
    array = np.asarray(given[:1] if isinstance(given, tuple) else given)
    if isinstance(given, tuple):
        columns = [np.asarray(column) for column in given]
    elif fields := {field.lower(): field for field in array.dtype.names or ()}:
        found = (next((fields[key] for key in keys if key in fields), None) for keys in _NAMES)
        columns = [array[field] for field in found if field]
    else:
        columns = list(array.T) if array.shape[1:] == (3,) else []
    kinds = "iuf", "biufSU", "biuf"
    if len(columns) != 3 or not all(
        column.shape == columns[0].shape and column.ndim == 1 and column.dtype.kind in kind
        for column, kind in zip(columns, kinds, strict=True)
    ):
        raise _misshapen(name, array.shape, array.dtype)
    return columns


def _misshapen(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> InputError:
    return InputError(
        f"{name}: holds shape {shape} of {dtype}: detections must have a row each, with the "
        "numbers pulse, basis and bit"
    )


def _first_fall(pulses: Slots, last: int) -> int | None:
    wrong = (pulses <= np.append(last, pulses[:-1])) | (pulses > _LAST_PULSE)
    return int(wrong.argmax()) if wrong.any() else None


def _states(bases: States, bits: States) -> States:
    states: States = bases * np.uint8(BASIS) | bits * np.uint8(BIT)
    return states
