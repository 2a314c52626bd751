"""Tags from arrays, as a maker's library hands them over or a .npy file holds them."""

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, show
from qkdpost.timetags.columns import CHANNEL_NAMES, Columns, choose_columns, known_name
from qkdpost.timetags.source import CHUNK_RECORDS, Source
from qkdpost.timetags.swabian import Overflows
from qkdpost.timetags.tags import LOST, SELF_TEST, SYNC, Channels, Tags, Times
from qkdpost.timetags.units import TOO_LATE, picoseconds, too_late

USUAL_ORDER = "time", "channel"

_SHAPES = (
    "tags must come as a tuple of two arrays of one length, times and channels; as an array with "
    "those two columns; or with fields of those names. --columns gives another order"
)


def as_chunks(given: Any) -> Iterable[Any]:
    """One array, table or set of columns stands for a list of one."""
    if hasattr(given, "shape") or isinstance(given, Mapping | Tags) or _are_columns(given):
        return [given]
    if not isinstance(given, Iterable) or isinstance(given, bytes):
        raise InputError(f"a file's name or arrays are needed, not {type(given).__name__}")
    return given


def _are_columns(given: Any) -> bool:
    return isinstance(given, tuple | list) and bool(given) and all(map(_is_column, given))


def _is_column(each: Any) -> bool:
    return getattr(each, "ndim", 0) == 1 and not each.dtype.names


def read_arrays(chunks: Iterable[Any], source: Source, stated: Columns) -> Iterator[Tags]:
    """Copies, since a maker's library may fill the same buffer again."""
    overflows = Overflows(source)
    for chunk in chunks:
        named = _named(chunk, source, stated)
        headings = {name: key for key in named if (name := known_name(key))}
        if len({name in CHANNEL_NAMES for name in headings}) < 2:
            raise source.error(f"it has the fields {show(list(named))}: {_SHAPES}")
        time, channel = (headings[name] for name in choose_columns(headings, source))
        unit = stated.unit_of(time, source)
        times, channels = (_numbers(named[key], source) for key in (time, channel))
        if len(times) != len(channels):
            raise source.error(f"{len(times):,} times and {len(channels):,} channels: {_SHAPES}")
        # Swabian's own records, among which are the marks of its overflows.
        types = np.asarray(named["type"]) if {"type", "missed_events"} <= set(named) else None
        for start in range(0, len(times), CHUNK_RECORDS):
            part = slice(start, start + CHUNK_RECORDS)
            tags = Tags(_times(times[part], unit, source), _channels(channels[part], source))
            yield tags if types is None else overflows.marked(tags, types[part])
            source.tally["records"] += len(tags)


def _named(chunk: Any, source: Source, stated: Columns) -> dict[str, Any]:
    """The chunk's columns by heading."""
    if isinstance(chunk, Tags):
        return {"time_ps": chunk.times, "channel": chunk.channels}
    fields = getattr(getattr(chunk, "dtype", None), "names", None)
    keys = list(fields or (chunk.keys() if hasattr(chunk, "keys") else ()))
    if keys and not _is_column(chunk):
        if not stated.order:
            return {str(key): chunk[key] for key in keys}
        return _renamed(keys, [chunk[key] for key in keys], source, stated)
    if isinstance(chunk, tuple) or _are_columns(chunk):
        return _renamed([], list(chunk), source, stated)
    rows = _array(chunk, source)
    if not rows.size:
        return dict.fromkeys(USUAL_ORDER, rows.ravel())
    if rows.ndim != 2 or rows.shape[1] != len(stated.order or USUAL_ORDER):
        raise source.error(f"it holds shape {rows.shape} of {rows.dtype}: {_SHAPES}")
    return _renamed([], list(rows.T), source, stated)


def _renamed(own: list[Any], columns: list[Any], source: Source, stated: Columns) -> dict[str, Any]:
    """By --columns. Fields' own names stay where they do not get in its way."""
    order = stated.order or USUAL_ORDER
    if len(columns) != len(order):
        raise source.error(f"it has {len(columns)} columns, not {len(order)}: {_SHAPES}")
    named = dict(zip(order, columns, strict=True))
    for key, name, column in zip(map(str, own), order, columns, strict=False):
        theirs, ours = known_name(key), known_name(name)
        if theirs and ours and (theirs in CHANNEL_NAMES) != (ours in CHANNEL_NAMES):
            raise source.error(f"--columns calls its field {show(key)} {name}")
        if ours and theirs:
            named[key] = named.pop(name)
        elif not ours and not theirs:
            named[key] = column
    return named


def _array(given: Any, source: Source) -> NDArray[Any]:
    try:
        return np.asarray(given)
    except ValueError:  # rows of several lengths
        raise source.error(_SHAPES) from None


def _numbers(column: Any, source: Source) -> NDArray[Any]:
    array = _array(column, source)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iuf"):
        raise source.error(f"a column holds shape {array.shape} of {array.dtype}: {_SHAPES}")
    return array


def _times(values: NDArray[Any], unit: Fraction | None, source: Source) -> Times:
    def check(bad: NDArray[np.bool_], rule: str) -> None:
        if bad.any():
            raise source.error(f"time = {values[bad.argmax()]}: {rule}", int(bad.argmax()))

    fractions, wholes = None, values
    if values.dtype.kind == "f":
        check(~np.isfinite(values), "must be a finite number")
        fractions, wholes = np.modf(values.astype(np.float64))
        if unit is None:
            check(fractions != 0, "times must be whole numbers of picoseconds, or need --time-unit")
        # Whole ticks need only be told apart; other times must hold picoseconds.
        finest = 1 / float(unit or 1) if fractions.any() else 1.0
        check(
            np.spacing(np.abs(values)) > min(finest, 1.0),
            f"as {values.dtype} it has lost its last digits; keep times as 64-bit integers",
        )
    check(wholes > 2**63 - 1, TOO_LATE)
    wholes = wholes.astype(np.int64)
    check(too_late(wholes, unit or Fraction(1)), TOO_LATE)
    return picoseconds(wholes, fractions, unit or Fraction(1))


def _channels(values: NDArray[Any], source: Source) -> Channels:
    numbers = values.astype(np.float64)
    good = (np.abs(numbers) < SELF_TEST) & (numbers == np.floor(numbers))
    if not (good := good | (numbers == LOST) | (numbers == SYNC)).all():
        raise source.error(
            f"its channel must be a whole number of a size under {SELF_TEST:,}. "
            "If the channels come before the times, pass --columns channel,time",
            int(good.argmin()),
        )
    return values.astype(np.int32)
