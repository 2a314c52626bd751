"""Texts as they get saved, and as they get damaged."""

import gzip
import io

SAVED_FORMS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR CR LF": lambda text: text.replace("\n", "\r\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line break": lambda text: text.rstrip("\n").encode(),
    "Ctrl-Z": lambda text: text.encode() + b"\x1a",
    "empty lines": lambda text: text.replace("\n", "\n\n  \n").encode(),
    "title": lambda text: ("Alice's run, 3 May\n\n" + text).encode(),
    "comments in a code page": lambda text: ('# 9 µm, a 5" spool\n' + text).encode("cp1252"),
    "code fence": lambda text: f"```\n{text}```\n".encode(),
    "capitals": lambda text: text.upper().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip appended to": lambda text: (
        gzip.compress(text[:50].encode()) + gzip.compress(text[50:].encode())
    ),
}

_SPLINTERS = [
    *(sign.encode() for sign in "\n\r\t ,;.\"'#[]{}=:-+eE019\\\0“”²٣\ufeff\x7f"),
    *(b"\xff", b"\xff\xfe", b"\x1f\x8b", b"nan", b"1e999", b"9" * 30, b'"""', b"/*", b"null"),
    *(b"0,5", b"[0,4, 0,1]", b'"\\ud800"', b"1979-05-27", b"0x1", b'"1"', b"true"),
]


def damaged(data, rng):
    """`data` with a few pieces put in, taken out, repeated or changed."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        start, elsewhere = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        piece = rng.choice(
            [b"", rng.randbytes(1), data[elsewhere : elsewhere + 20], *rng.sample(_SPLINTERS, 4)]
        )
        data[start : start + rng.choice([0, 0, 1, 1, 3, 40])] = piece
    return bytes(data)


class Trickle(io.RawIOBase):
    """A stream that gives a few bytes at a time, as a pipe may."""

    def __init__(self, data, step):
        self.rest, self.step = data, step

    def read(self, size):
        piece, self.rest = self.rest[: self.step], self.rest[self.step :]
        return piece
