"""A pattern's file as packed bytes. Tables are packed once, into a temporary file with no name."""

import contextlib
import math
import os
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost.formats.record_columns import INTENSITY_COLUMNS, parse_basis, read_intensities
from qkdpost.sifting.polarisation import (
    NO_STATE,
    STATE_COLUMNS,
    are_bare_states,
    parse_state,
    state_or_none,
)
from qkdpost.sifting.states import BASIS, BIT, States, pack
from qkdpost.text import npy
from qkdpost.text.table import Chunk, NoHeaderError, Table, open_table
from qkdpost.timetags.source import is_table, open_file

_COLUMNS = "intensity", "basis", "bit"
_BASES, _BITS = ("alice_basis", "basis"), ("alice_bit", "bit")
_NEEDS = (
    "A pattern needs each pulse's intensity, which the decoy bounds rest on, and its basis and bit "
    "or its state: a table with a header such as intensity,state, named .csv"
)
ROWS = 2**18


def open_packed(path: str | os.PathLike[str], link: Link) -> tuple[BinaryIO, int, int | None]:
    """An open file of packed states, the place of the first, and their number if it is fixed."""
    from_text, from_array = partial(_csv_states, link=link), partial(_npy_states, link=link)
    file, start, length = open_bytes(name := os.fspath(path), "a pattern", from_text, from_array)
    file.seek(start)
    if are_bare_states(file.read(64)):
        file.close()
        raise InputError(f"{name}: holds only states, such as H and V. {_NEEDS}")
    return file, start, length


def open_bytes(
    name: str,
    what: str,
    from_text: Callable[[str], Iterable[States]],
    from_array: Callable[[BinaryIO, npy.Header, str], Iterable[States]],
) -> tuple[BinaryIO, int, int | None]:
    """The file itself if it holds a byte for each pulse, or else one made from it."""
    if is_table(name) or name.lower().endswith((".txt", ".txt.gz")):
        return _spooled(from_text(name))
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_file(name))
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            raise InputError(f"{name}: is a pipe or a device; {what} must be an ordinary file")
        start, length = 0, None
        if npy.has_magic(file):
            array = npy.read_header(file, name)
            if array.dtype != np.uint8 or len(array.shape) != 1:
                return _spooled(from_array(file, array, name))
            start, length = array.start, array.shape[0]
        elif name.lower().endswith((".gz", ".npz", ".zip", ".mat")):
            raise InputError(
                f"{name}: {what} must be a .csv, an .xlsx, a .npy or plain packed bytes"
            )
        stack.pop_all()
        return file, start, length


def _spooled(pieces: Iterable[States]) -> tuple[BinaryIO, int, None]:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(tempfile.TemporaryFile())
        for piece in pieces:
            file.write(piece.data)
        file.flush()
        stack.pop_all()
        return file, 0, None


def _csv_states(name: str, link: Link) -> Iterator[States]:
    required = INTENSITY_COLUMNS, (*_BASES, *STATE_COLUMNS), (*_BITS, *STATE_COLUMNS)
    try:
        with open_table(name, required, ["pulse"]) as table:
            for chunk in in_pulse_order(table):
                yield read_intensities(chunk, link) | _bases_and_bits(chunk)
    except NoHeaderError as error:
        fault = str(error).replace(" or ".join(("", *STATE_COLUMNS)), " or state")
        raise InputError(f"{fault}{'.' * (not fault.endswith('?'))} {_NEEDS}") from None


def _bases_and_bits(chunk: Chunk) -> States:
    """From those two columns, or from H, V, D and A. Whatever else tells them must agree."""
    basis, bit = (next((key for key in keys if key in chunk), None) for keys in (_BASES, _BITS))
    named = [key for key in STATE_COLUMNS if key in chunk]
    accounts = [(basis, BASIS, chunk.coded(basis, parse_basis) * np.uint8(BASIS))] if basis else []
    accounts += [(bit, BIT, chunk.flags(bit) * np.uint8(BIT))] if bit else []
    if basis and bit:
        states, source = accounts[0][2] | accounts[1][2], f"{basis} and {bit}"
        accounts = []
    else:
        states = chunk.coded(source := named.pop(0), parse_state)
    accounts += [(key, BASIS | BIT, chunk.coded(key, state_or_none)) for key in named]
    for key, told, values in accounts:
        if (differ := (values != states & told) & (values != NO_STATE)).any():
            rule = "H and V are the bits 0 and 1 in Z, and D and A those in X"
            raise chunk.error(int(differ.argmax()), key, f"contradicts {source}: {rule}")
    return states


def in_pulse_order(table: Table) -> Iterator[Chunk]:
    """The table's chunks, as long as its `pulse` column, if it has one, counts up by one."""
    next_pulse = None
    for chunk in table:
        if "pulse" in chunk:
            pulses = chunk.signed("pulse")
            first = int(pulses[0]) if next_pulse is None else next_pulse
            if (wrong := pulses - np.arange(len(chunk)) != first).any():
                row = int(wrong.argmax())
                rule = f"must be {first + row}: a pattern has one row for each pulse, in order"
                raise chunk.error(row, "pulse", rule)
            next_pulse = first + len(chunk)
        yield chunk


def _npy_states(file: BinaryIO, array: npy.Header, name: str, link: Link) -> Iterator[States]:
    """From packed numbers of any type, three columns, or three named fields."""
    fields = {field.lower(): field for field in array.dtype.names or ()}
    kinds = [array.dtype[fields[key]] for key in _COLUMNS if key in fields] or [array.dtype]
    shapes = [()] if fields else [(), (1,), (3,)]
    fits = array.shape and array.shape[1:] in shapes and len(kinds) == (3 if fields else 1)
    if not (fits and all(kind.kind in "biuf" for kind in kinds)):
        raise InputError(
            f"{name}: holds shape {array.shape} of {array.dtype}: a pattern must have a row for "
            "each pulse, with a packed byte or with the numbers intensity, basis and bit"
        )
    limits = dict(zip(_COLUMNS, (len(link.intensities) - 1, 1, 1), strict=True))
    for first in range(0, array.shape[0], ROWS):
        rows = npy.read_rows(file, array, first, ROWS)
        if not fields and math.prod(array.shape[1:]) == 1:
            yield _small(rows.ravel(), "the packed byte", 63, name, first)
            continue
        columns = [rows[fields[key]] for key in _COLUMNS] if fields else rows.T
        pairs = zip(columns, limits.items(), strict=True)
        yield pack(*(_small(column, *limit, name, first) for column, limit in pairs))


def _small(values: NDArray[Any], what: str, most: int, name: str, first: int) -> States:
    if not (good := np.isin(values, np.arange(most + 1))).all():
        row = int(good.argmin())
        raise InputError(
            f"{name}: pulse {first + row}: {what} = {values[row]}: "
            f"must be a whole number from 0 to {most}"
        )
    return values.astype(np.uint8)
