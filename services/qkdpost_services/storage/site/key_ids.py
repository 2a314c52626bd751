"""A key's id tells the other site where the key lies, so the two never need to talk about it.

It is a UUID whose 122 free bits are the key's place in its half, its size, and a check.
"""

import hmac
import re
import uuid
from typing import NamedTuple

import msgpack

_PLACE_BITS, _SIZE_BITS, _CHECK_BITS = 45, 13, 64
MAX_UUID_KEY_BYTES = 2**_SIZE_BITS
_FORM = re.compile(r"([0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12})(?:-([1-9][0-9]{0,11}))?")


class Span(NamedTuple):
    """In bytes."""

    start: int
    size: int


class KeyIds(NamedTuple):
    """Those of the keys that `master` gets at the site `side`, and `slave` at the other."""

    secret: bytes
    side: str
    master: str
    slave: str

    def of(self, span: Span) -> str:
        """A key too large for a UUID has its size in bytes after it."""
        large = span.size > MAX_UUID_KEY_BYTES
        content = msgpack.packb([self.side, self.master, self.slave, *span])
        check = int.from_bytes(hmac.digest(self.secret, content, "sha256")[: _CHECK_BITS // 8])
        place = span.start % 2**_PLACE_BITS << _SIZE_BITS | (0 if large else span.size - 1)
        free = check << _PLACE_BITS + _SIZE_BITS | place
        spread = free >> 74 << 80 | (free >> 62 & 0xFFF) << 64 | free & 2**62 - 1
        return f"{uuid.UUID(int=spread, version=4)}{f'-{span.size}' * large}"

    def span(self, text: str, end: int) -> Span | None:
        """None unless the id is genuine. Its half has been filled up to `end`."""
        typed = text.strip().lower().removeprefix("urn:uuid:").strip("{}\"'")
        if not (parts := _FORM.fullmatch(typed)):
            return None
        name, large = uuid.UUID(parts[1]), parts[2]
        place, size = divmod(name.int % 2 ** (_PLACE_BITS + _SIZE_BITS), 2**_SIZE_BITS)
        span = Span(end - (end - place) % 2**_PLACE_BITS, int(large) if large else size + 1)
        claimed = f"{name}-{large}" if large else str(name)
        return span if span.start >= 0 and hmac.compare_digest(self.of(span), claimed) else None
