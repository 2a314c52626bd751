"""One block's bits, cut out of a raw key by the block's segments."""

import contextlib
import os
from collections.abc import Iterable, Iterator

import numpy as np

from qkdpost.errors import InputError
from qkdpost.formats.keepsakes import KEY, check_replaceable
from qkdpost.formats.key_file import private_file
from qkdpost.results import Result, raw_bits
from qkdpost.sifting.raw_key import Bits, RawKey

_PIECE_BITS = 2**23


def cut_key(raw_key: str | os.PathLike[str], block: Result, out: str | os.PathLike[str]) -> int:
    """Write the bits that `block` counted to `out`, with mode 0600, and return their number.

    A raw key that has more or fewer bits in the block's segments than it counted is refused.
    """
    check_replaceable(out, KEY)
    counted = raw_bits(block)
    with contextlib.closing(RawKey(raw_key)) as key:
        ranges = [range(key.place_after(a - 1), key.place_after(b)) for a, b in block["segments"]]
        if (found := sum(map(len, ranges))) != counted:
            raise InputError(
                f"{raw_key}: has {found:,} bits in the segments of block {block['block']}, which "
                f"counted {counted:,}: it must come from the run of sift that made the records"
            )
        pieces = (
            key.bits(first, min(_PIECE_BITS, places.stop - first))
            for places in ranges
            for first in places[::_PIECE_BITS]
        )
        with private_file(out, KEY) as file:
            file.writelines(_packed(pieces))
    return found


def _packed(pieces: Iterable[Bits]) -> Iterator[bytes]:
    tail: Bits = np.empty(0, np.uint8)
    for piece in pieces:
        bits = np.append(tail, piece)
        whole, tail = np.split(bits, [len(bits) // 8 * 8])
        yield np.packbits(whole).tobytes()
    yield np.packbits(tail).tobytes()
