"""A file of Bob's bases as bytes: 0 for X and 1 for Z."""

import codecs
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from qkdpost.errors import InputError, show
from qkdpost.formats.record_columns import parse_basis
from qkdpost.sifting.pattern_files import ROWS, in_pulse_order, open_bytes
from qkdpost.sifting.states import States
from qkdpost.text import npy
from qkdpost.text.decoding import decode, open_text
from qkdpost.text.table import NoHeaderError, open_table
from qkdpost.timetags.source import is_spreadsheet

_COLUMNS = "bob_basis", "basis"
_LETTERS = b"0Xx1Zz"
_TO_BYTES = bytes.maketrans(_LETTERS, bytes([0, 0, 0, 1, 1, 1]))
_BETWEEN = b" \t\n,;\"'[]\x1a"
_TO_SPACES = bytes.maketrans(_BETWEEN, b" " * len(_BETWEEN))
_UNFINISHED = re.compile(rb"[-+.\w]{1,63}\Z")


def open_bases(name: str) -> tuple[BinaryIO, int, int | None]:
    """An open file of bases, the place of the first, and their number if it is fixed."""
    return open_bytes(name, "a list of bases", _text_bases, _npy_bases)


def _text_bases(name: str) -> Iterator[States]:
    try:
        with open_table(name, [_COLUMNS], ["pulse"]) as table:
            column = next(key for key in _COLUMNS if key in table.columns)
            for chunk in in_pulse_order(table):
                yield chunk.coded(column, parse_basis)
    except NoHeaderError:
        if is_spreadsheet(name):
            raise
        yield from _bare_bases(name)


def _bare_bases(name: str) -> Iterator[States]:
    """With no header: one to a line, a list, or letters run together."""
    count = 0
    for piece in _uncommented(name):
        words = piece.replace(codecs.BOM_UTF8, b"").translate(_TO_SPACES)
        if words.translate(None, _LETTERS + b" "):
            words = _as_letters(words.split(), name, count)
        bases = np.frombuffer(words.translate(_TO_BYTES, b" "), np.uint8)
        count += len(bases)
        yield bases


def _uncommented(name: str) -> Iterator[bytes]:
    """The text in pieces that end between words, or inside a long run of letters."""
    held = b""
    with open_text(name) as text:
        for more in text:
            piece = held + more
            in_comment = b"#" in piece[piece.rfind(b"\n") + 1 :]
            unfinished = None if in_comment else _UNFINISHED.search(piece[-63:])
            held = unfinished[0] if unfinished else b""
            yield re.sub(rb"#.*", b"", piece.removesuffix(held))
            held = b"#" if in_comment else held
    yield held.removeprefix(b"#")


def _as_letters(words: list[bytes], name: str, first: int) -> bytes:
    letters = {}
    for word in dict.fromkeys(words):
        try:
            plain = not word.translate(None, _LETTERS)
            letters[word] = word if plain else b"%d" % parse_basis(decode(word))
        except ValueError as error:
            pulse = first + sum(len(letters[each]) for each in words[: words.index(word)])
            raise InputError(
                f"{name}: pulse {pulse}: basis = {show(decode(word))}: {error}. A table needs a "
                f"header with the column {' or '.join(_COLUMNS)}"
            ) from None
    return b"".join(map(letters.__getitem__, words))


def _npy_bases(file: BinaryIO, array: npy.Header, name: str) -> Iterator[States]:
    """From numbers of any type or letters: a row, a column or a named field."""
    fields = {field.lower(): field for field in array.dtype.names or ()}
    field = next((fields[key] for key in _COLUMNS if key in fields), None)
    kind = (array.dtype[field] if field else array.dtype).kind
    if not array.shape or sum(size != 1 for size in array.shape) > 1 or kind not in "biufSU":
        raise InputError(
            f"{name}: holds shape {array.shape} of {array.dtype}: Bob's bases must be one number "
            "or letter for each pulse"
        )
    length = int(np.prod(array.shape))
    flat = npy.Header((length,), False, array.dtype, array.start)
    for first in range(0, length, ROWS):
        rows = npy.read_rows(file, flat, first, ROWS)
        values = rows[field] if field else rows
        spellings = np.array([list("0Xx"), list("1Zz")], kind) if kind in "SU" else [[0], [1]]
        in_x, in_z = (np.isin(values, each) for each in spellings)
        if not (good := in_x | in_z).all():
            row = int(good.argmin())
            raise InputError(
                f"{name}: pulse {first + row}: basis = {show(values[row].item())}: "
                "must be X or Z, or 0 for X and 1 for Z"
            )
        yield in_z.view(np.uint8)
