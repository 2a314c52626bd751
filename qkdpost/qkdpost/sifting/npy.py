"""Writing a .npy file that grows."""

import struct

from numpy.lib import format as npy_format

GROWING_HEADER_BYTES = 128


def growing_header(dtype: str, count: int) -> bytes:
    """For `count` numbers. Its size is fixed, so it can be rewritten as the file grows."""
    text = f"{{'descr': '{dtype}', 'fortran_order': False, 'shape': ({count},), }}"
    lead = npy_format.magic(1, 0) + struct.pack("<H", GROWING_HEADER_BYTES - 10)
    return lead + text.ljust(GROWING_HEADER_BYTES - 11).encode() + b"\n"
