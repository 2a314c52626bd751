"""NumPy's .npy files, a few rows at a time."""

import io
import math
import os
import tokenize
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from qkdpost.errors import InputError
from qkdpost.text.decoding import Readable

MAGIC = npy_format.MAGIC_PREFIX
_MAX_HEADER_BYTES = 10_000  # as in numpy


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    start: int


def has_magic(file: BinaryIO) -> bool:
    file.seek(0)
    return file.read(len(MAGIC)) == MAGIC


def parse_header(stream: Readable, name: str) -> Header:
    """The header that comes next. It never holds objects, which only pickle could read."""
    lead = _exactly(stream, len(MAGIC) + 2)
    size = _exactly(stream, 2 if lead.endswith(b"\1\0") else 4)
    length = min(int.from_bytes(size, "little"), _MAX_HEADER_BYTES)
    file = io.BytesIO(lead + size + _exactly(stream, length))
    try:
        old = npy_format.read_magic(file) == (1, 0)
        read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        header = Header(*read(file), start=file.tell())
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise InputError(f"{name}: is no .npy file, or its header is damaged") from None
    if header.dtype.hasobject or min(header.shape, default=0) < 0:
        raise InputError(f"{name}: must hold an array of plain numbers")
    return header


def _exactly(stream: Readable, size: int) -> bytes:
    data = b""
    while len(data) < size and (more := stream.read(size - len(data))):
        data += more
    return data


def read_header(file: BinaryIO, name: str) -> Header:
    """The header of a file that is as long as its header says."""
    file.seek(0)
    header = parse_header(file, name)
    needed = math.prod(header.shape) * header.dtype.itemsize
    if (size := os.fstat(file.fileno()).st_size - header.start) < needed:
        raise InputError(f"{name}: is cut: its header promises {needed:,} bytes, it has {size:,}")
    return header


def read_rows(file: BinaryIO, header: Header, first: int, count: int) -> NDArray[Any]:
    """Up to `count` rows of an array of one or two dimensions."""
    length, width = header.shape[0], math.prod(header.shape[1:])
    count = min(count, length - first)

    def read(place: int, items: int) -> NDArray[Any]:
        file.seek(header.start + place * header.dtype.itemsize)
        return np.frombuffer(file.read(items * header.dtype.itemsize), header.dtype)

    if header.by_columns and width > 1:
        return np.column_stack([read(column * length + first, count) for column in range(width)])
    return read(first * width, count * width).reshape(count, *header.shape[1:])
