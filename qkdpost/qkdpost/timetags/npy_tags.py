"""Tags in a .npy file, read in one pass, so that it may be a pipe."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.text import npy
from qkdpost.timetags.array_tags import USUAL_ORDER, read_arrays
from qkdpost.timetags.columns import Columns, known_name
from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import Tags

_PIECE_BYTES = 2**21
_MAX_ROW_BYTES = 2**12


def read_npy(source: Source, stated: Columns) -> Iterator[Tags]:
    """Named fields, a column for each of time and channel, or a row for each."""
    header, order = npy.parse_header(source, source.name), stated.order or USUAL_ORDER
    shape, dtype, width = header.shape, header.dtype, len(order)
    if dtype.names and len(shape) == 1:
        by_columns, length, row = False, shape[0], dtype
    elif not dtype.names and len(shape) == 2 and width in shape:
        upright = shape[1] == width
        by_columns, length = header.by_columns == upright, shape[0 if upright else 1]
        row = np.dtype((dtype, (width,)))
    else:
        raise source.error(
            f"holds shape {shape} of {dtype}: tags must have the {width} columns "
            f"{', '.join(order)}, or fields named time and channel. --columns names other columns"
        )
    if not 0 < row.itemsize <= _MAX_ROW_BYTES:
        raise source.error(f"its rows have {row.itemsize:,} bytes, which is no time and channel")
    if by_columns:
        wanted = replace(stated, order=tuple(filter(known_name, order)))
        yield from read_arrays(_side_by_side(source, dtype, length, order), source, wanted)
    else:
        yield from read_arrays(_pieces(source, row, length), source, stated)
    if (found := source.tally["records"]) < length:
        source.warn(f"the file is cut: its header counts {length:,} records, it holds {found:,}")
    elif not by_columns and source.peek(1):
        raise source.error(
            f"goes on after the {length:,} records that its header counts, as when several arrays "
            "are saved into one file. Join them, or hand them to open_tags in Python"
        )


def _pieces(source: Source, dtype: np.dtype[Any], count: int) -> Iterator[NDArray[Any]]:
    """The next `count` items, or as many as there are."""
    left, rest = count * dtype.itemsize, b""
    while left and (data := source.read(min(left, _PIECE_BYTES))):
        left -= len(data)
        data = rest + data
        whole = len(data) // dtype.itemsize
        rest = data[whole * dtype.itemsize :]
        if whole:
            yield np.frombuffer(data, dtype, whole)


def _side_by_side(
    source: Source, dtype: np.dtype[Any], length: int, order: tuple[str, ...]
) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """Of a file that holds one column after another. The first waits on disk for the second."""
    first, second = (index for index, name in enumerate(order) if known_name(name))
    with tempfile.TemporaryFile() as waiting:
        for index in range(second):
            for piece in _pieces(source, dtype, length):
                if index == first:
                    waiting.write(piece.tobytes())
        waiting.seek(0)
        for piece in _pieces(source, dtype, length):
            yield np.frombuffer(waiting.read(piece.nbytes), dtype), piece
