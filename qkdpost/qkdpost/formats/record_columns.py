"""Columns keyed like a CSV log's, turned into pulses and codes.

The columns are `pulse`; `intensity` (an index or a name) or `mu` (a mean photon number);
`alice_basis` and `bob_basis`; and `error`, or `alice_bit` and `bob_bit`. They come from a
table's chunk or from a message's maps. Alice's pattern is read with the same pieces:
`read_intensities(chunk, link)`, `parse_basis` and `chunk.flags(name)`.
"""

import math
from collections.abc import Callable
from typing import Protocol
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.errors import InputError, show
from qkdpost.formats.map_columns import MapColumns
from qkdpost.records import Codes, Pulses, check_rising, encode_codes
from qkdpost.text.table.spellings import is_empty, one_of_two, parse_flag, small_number

INTENSITY_COLUMNS = "intensity", "mu"
"""A table needs one of these. Where it has both, they must agree."""
BIT_COLUMNS = "alice_bit", "bob_bit"
SETTING_COLUMNS = "pulse", INTENSITY_COLUMNS, "alice_basis", "bob_basis"

MU_TOLERANCE = 1e-6
"""Relative. It lets through a `mu` that was stored in single precision, and little else."""

_EMPTY = 255


class Columns(Protocol):
    """What this module needs of a table's chunk."""

    def __len__(self) -> int: ...
    def __contains__(self, name: str) -> bool: ...
    def whole(self, name: str) -> NDArray[np.uint64]: ...
    def coded(self, name: str, parse: Callable[[str], int]) -> Codes: ...
    def open_cell(self, name: str) -> str | None: ...
    def error(self, row: int, name: str, rule: str) -> InputError: ...


def read_records(columns: Columns, link: Link) -> tuple[Pulses, Codes]:
    """The records in these columns. Their order is not checked."""
    return read_records_and_bits(columns, link)[:2]


def read_records_and_bits(columns: Columns, link: Link) -> tuple[Pulses, Codes, list[list[int]]]:
    """The records, and how often Alice's bit is 0 and 1 in each of her bases, where it is given."""
    pulses = columns.whole("pulse")
    intensities = read_intensities(columns, link)
    alice, bob = columns.coded("alice_basis", parse_basis), columns.coded("bob_basis", parse_basis)
    bits = _optional(columns, "alice_bit", _flag)
    errors = _read_errors(columns, bits)
    tally = [[0, 0], [0, 0]]
    if "alice_bit" in columns:
        tally = [
            [int(np.count_nonzero((alice == b) & (bits == x))) for x in (0, 1)] for b in (0, 1)
        ]
    return pulses, encode_codes(intensities, alice, bob, errors == 1, errors == _EMPTY), tally


def records_from_maps(rows: object, link: Link) -> tuple[Pulses, Codes]:
    """The records in an untrusted list of maps. Raises only InputError, with the record's index.

    `error` is None or absent where it is unknown. Bits are refused: they are the key.
    """
    names = "pulse", *INTENSITY_COLUMNS, "alice_basis", "bob_basis", "error"
    never = dict.fromkeys((*BIT_COLUMNS, "bit"), "key bits must never be sent; send `error` alone")
    pulses, codes = read_records(MapColumns(rows, names, never), link)
    check_rising(pulses)
    return pulses, codes


def read_intensities(columns: Columns, link: Link) -> Codes:
    """Each row's index into the link's intensities, from `intensity` or `mu`."""
    by_name = _optional(columns, "intensity", lambda text: _index_of_name(text, link))
    by_mu = _optional(columns, "mu", lambda text: _index_of_mu(text, link))
    indices = _merged(columns, by_name, by_mu, "mu", "is not the intensity that this row names")
    if (missing := indices == _EMPTY).any():
        name = "mu" if "mu" in columns and "intensity" not in columns else "intensity"
        raise columns.error(int(missing.argmax()), name, "every record needs its intensity")
    _check_not_cut(columns, link, indices)
    return indices


def parse_basis(text: str) -> int:
    """0 for X and 1 for Z."""
    return one_of_two(text, {"x": 0, "z": 1}, "must be X or Z, or 0 for X and 1 for Z")


def _read_errors(columns: Columns, alice: Codes) -> Codes:
    bob, stated = (_optional(columns, name, _flag) for name in ("bob_bit", "error"))
    compared = (alice ^ bob) | (np.maximum(alice, bob) == _EMPTY) * np.uint8(_EMPTY)
    return _merged(columns, stated, compared, "error", "contradicts alice_bit and bob_bit")


def _optional(columns: Columns, name: str, parse: Callable[[str], int]) -> Codes:
    if name not in columns:
        return np.full(len(columns), _EMPTY, np.uint8)
    return columns.coded(name, lambda text: parse(text) if text else _EMPTY)


def _merged(columns: Columns, one: Codes, other: Codes, name: str, rule: str) -> Codes:
    """Two accounts of one thing, either of which may be empty."""
    if (differ := (one != other) & (np.maximum(one, other) != _EMPTY)).any():
        raise columns.error(int(differ.argmax()), name, rule)
    return np.minimum(one, other)


def _flag(text: str) -> int:
    return _EMPTY if is_empty(text) else parse_flag(text)


def _index_of_name(text: str, link: Link) -> int:
    typed, *names = (
        normalize("NFC", name.strip().casefold()) for name in (text, *(link.names or ()))
    )
    if typed in names:
        return names.index(typed)
    count = len(link.intensities)
    rule = f"must be an index from 0 to {count - 1}"
    rule += f", or one of {show(link.names)}" if names else ", as the config has no link.names"
    try:
        number = small_number(text)
    except ValueError:
        raise ValueError(rule) from None
    if number in range(count):
        return int(number)
    if number == count:
        rule += "; indices count from 0"
    elif number in link.intensities:
        rule += "; a column of mean photon numbers must be called mu"
    raise ValueError(rule)


def _index_of_mu(text: str, link: Link) -> int:
    mu = small_number(text)
    if mu in link.intensities:
        return link.intensities.index(mu)
    close = [math.isclose(mu, known, rel_tol=MU_TOLERANCE) for known in link.intensities]
    if sum(close) != 1:
        raise ValueError(f"must match one of the config's intensities, {show(link.intensities)}")
    return close.index(True)


def _check_not_cut(columns: Columns, link: Link, indices: Codes) -> None:
    """Refuse a file that ends in 0.1 if 0.15 is an intensity too, and likewise for names."""
    for name in INTENSITY_COLUMNS:
        if not (cell := columns.open_cell(name)):
            continue
        for index, mu in enumerate(link.intensities):
            if name == "mu":
                spellings = [f"{mu:.12f}".rstrip("0"), f"{mu:e}", f"{mu:g}"]
            else:
                spellings = [str(index), *(link.names or ())[index : index + 1]]
            start = cell.casefold().replace(",", ".")
            for spelling in spellings:
                if index != indices[0] and spelling.casefold().startswith(start):
                    raise columns.error(0, name, f"may be the start of {show(spelling)}")
