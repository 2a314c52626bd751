"""NumPy's .npy files, a few rows at a time."""

import math
import os
import struct
import tokenize
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from qkdpost.errors import InputError

GROWING_HEADER_BYTES = 128


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    start: int


def has_magic(file: BinaryIO) -> bool:
    file.seek(0)
    return file.read(len(npy_format.MAGIC_PREFIX)) == npy_format.MAGIC_PREFIX


def read_header(file: BinaryIO, name: str) -> Header:
    """The header of a file that is as long as its header says."""
    file.seek(0)
    try:
        old = npy_format.read_magic(file) == (1, 0)
        read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        header = Header(*read(file), start=file.tell())
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise InputError(f"{name}: is no .npy file, or its header is damaged") from None
    if header.dtype.hasobject or min(header.shape, default=0) < 0:
        raise InputError(f"{name}: must hold an array of plain numbers")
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


def growing_header(dtype: str, count: int) -> bytes:
    """For `count` numbers. Its size is fixed, so it can be rewritten as the file grows."""
    text = f"{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({count},), }}"
    lead = npy_format.magic(1, 0) + struct.pack("<H", GROWING_HEADER_BYTES - 10)
    return lead + text.ljust(GROWING_HEADER_BYTES - 11).encode() + b"\n"
