"""Text as editors and spreadsheets save it: gzipped or not, in any Unicode form, on any system.

Readers get it as UTF-8 bytes with `\\n` for every line break. Bytes of a legacy code page pass
through, and `decode` reads them as Windows-1252; digits and separators are the same in all.
"""

import codecs
import contextlib
import os
import re
import sys
import zlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Protocol

import numpy as np

from qkdpost.errors import InputError

PIECE_BYTES = 2**19
"""Large enough to spread numpy's cost per call, small enough to stay in the cache."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ZEROS = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet's workbook; unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as text",
    b"{\\rtf": "rich text; save it as plain text",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh91": "compressed with bzip2; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
}


class Readable(Protocol):
    """A binary stream. It may give fewer bytes than asked for, and gives none only at its end."""

    def read(self, size: int, /) -> bytes: ...


Source = str | os.PathLike[str] | Readable
"""A path, `-` for standard input, or an open stream, which stays open."""


class Text:
    """One pass over a text. `position` counts the bytes taken from the file as it is stored."""

    def __init__(self, file: Readable, name: str) -> None:
        self.name = name
        self.position = 0
        self._file = file

    @cached_property
    def stored(self) -> tuple[bytes, Iterator[bytes]]:
        """The file's first bytes, and then all of them, before they are taken for text."""
        return _peek(self._stored())

    def __iter__(self) -> Iterator[bytes]:
        head, pieces = self.stored
        if head.startswith(b"\x1f\x8b"):
            head, pieces = _peek(self._unzipped(pieces))
        for magic, what in _NOT_TEXT.items():
            if head.startswith(magic):
                raise InputError(f"{self.name}: is {what}")
        if encoding := _wide_encoding(head):
            pieces = self._transcoded(pieces, encoding)
        return _with_plain_breaks(pieces)

    def _stored(self) -> Iterator[bytes]:
        # read1 hands over what a pipe holds now, where read would wait for a whole piece.
        read = getattr(self._file, "read1", self._file.read)
        try:
            while piece := read(PIECE_BYTES):
                self.position += len(piece)
                yield piece
        except OSError as error:
            raise _unreadable(self.name, error) from None

    def _unzipped(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        member = zlib.decompressobj(wbits=31)
        try:
            for piece in pieces:
                while piece := piece.lstrip(b"\0") if member.eof else piece:
                    if member.eof:  # appending to a gzip file adds a member
                        member = zlib.decompressobj(wbits=31)
                    yield member.decompress(piece, PIECE_BYTES)
                    piece = member.unused_data if member.eof else member.unconsumed_tail
            yield member.flush()
        except zlib.error:
            raise InputError(f"{self.name}: its gzip data is damaged") from None
        if not member.eof:
            raise InputError(f"{self.name}: its gzip data ends early; the file was cut off")

    def _transcoded(self, pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(pieces, encoding):
                yield text.encode()
        except UnicodeError:
            form = encoding[:6].upper()
            raise InputError(f"{self.name}: starts as {form} text but is damaged or cut") from None


@contextlib.contextmanager
def open_text(source: Source, name: str | None = None) -> Iterator[Text]:
    """Open `source`. Messages call it `name`, which is by default its path."""
    if not isinstance(source, str | os.PathLike):
        yield Text(source, name or str(getattr(source, "name", "input")))
    elif os.fspath(source) == "-":
        yield Text(sys.stdin.buffer, name or "standard input")
    else:
        name = name or os.fspath(source)
        try:
            file = Path(source).open("rb")  # noqa: SIM115
        except OSError as error:
            raise _unreadable(name, error) from None
        with file:
            yield Text(file, name)


def looks_like_text(head: bytes) -> bool:
    """Whether a file's first bytes, in whatever encoding they show, have no control characters."""
    text = head.decode(_wide_encoding(head) or "latin-1", errors="replace")
    if not head.startswith(tuple(mark for mark, _ in _MARKS)) and b"\0" in head:
        return text.isascii() and "".join(text.split()).isprintable()  # zeros may be binary
    return bool(text) and not re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text)


def decode(data: bytes) -> str:
    """A part of a text as a string, without byte-order marks."""
    try:
        return data.decode().replace("\ufeff", "")
    except UnicodeDecodeError:
        return data.replace(codecs.BOM_UTF8, b"").decode("cp1252", errors="replace")


def _unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"{name}: cannot be read: {error.strerror or error}")


def _peek(pieces: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    head = b""
    while len(head) < 8 and (piece := next(pieces, None)) is not None:
        head += piece
    return head[:8], chain([head], pieces)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its byte-order mark or by the zeros in its first letters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    return _ZEROS.get("".join("0" if byte else "1" for byte in head[:4]))


def _with_plain_breaks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    held = b""
    for piece in pieces:
        piece, held = held + piece, b""
        if b"\r" in piece:
            # A break may go on in the next piece. Python's csv module writes \r\r\n on Windows.
            end = max(len(piece.rstrip(b"\r")), len(piece) - 2)
            held = piece[end:]
            piece = _without_returns(piece[:end])
        if piece:
            yield piece
    if held:
        yield b"\n" * len(held)


def _without_returns(piece: bytes) -> bytes:
    text = np.frombuffer(piece, np.uint8)
    if piece.endswith(b"\r") or ((text[:-1] == ord("\r")) & (text[1:] != ord("\n"))).any():
        return piece.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return piece.replace(b"\r", b"")  # several times quicker than replacing pairs
