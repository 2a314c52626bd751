"""The keys that a site can hand out. A byte is erased on disk before anyone is given it.

Each block's key is split in two. A half is a stream of bytes, which its own site hands out from the
front. The other site keeps a copy of it, and gives that out by id.
"""

import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qkdpost import InputError
from qkdpost.errors import show
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.key_ids import KeyIds, Span

USUAL_CAP_BITS = 2**31
USUAL_KEEP_DAYS = 30
GRACE_DAYS = 7
"""The copy of the other site's half is kept so much longer, and for a quarter more of the cap."""

_CHUNK_BYTES = 4000
_DAY = 86400


class Key(NamedTuple):
    id: str
    secret: bytes

    def __repr__(self) -> str:
        return f"Key({self.id})"


class OutOfStock(InputError):
    pass


class UnknownKey(InputError):
    pass


class Stock:
    def __init__(self, database: SiteDatabase) -> None:
        self._database, self._settings = database, database.settings

    def available_bits(self) -> int:
        """Of this site's own half. What has expired is erased first."""
        with self._database.changing() as db:
            self._expire(db)
            return 8 * self._available(db).size

    def take(self, number: int, bits: int, master: str, slave: str) -> list[Key]:
        """New keys for `master`, which `slave` can then fetch at the other site. All or none."""
        settings, size = self._settings, bits // 8
        with self._database.changing() as db:
            self._expire(db)
            start, left = self._available(db)
            if number * size > left:
                raise OutOfStock(
                    f"{number * bits:,} bits were asked for, and the stock has {8 * left:,}"
                )
            secret = _cut(db, settings.side, Span(start, number * size))
        assert secret is not None  # a site's own half has no holes
        ids = KeyIds(settings.id_key, settings.side, master, slave)
        places = range(0, number * size, size)
        return [Key(ids.of(Span(start + at, size)), secret[at : at + size]) for at in places]

    def fetch(self, key_ids: Sequence[str], master: str, slave: str) -> list[Key]:
        """For `slave`, the keys that `master` took at the other site. All or none."""
        peer, keys = self._settings.peer, []
        ids = KeyIds(self._settings.id_key, peer, master, slave)
        with self._database.changing() as db:
            self._expire(db)
            for text in key_ids:
                span = ids.span(text, _ends(db, peer)[0])
                if span is None or (secret := _cut(db, peer, span)) is None:
                    raise UnknownKey(
                        f"key_ID {show(text)}: no such key is here. An id comes from the other "
                        "site, works once, and only for its two SAEs; and keys expire"
                    )
                keys.append(Key(text, secret))
        return keys

    def size_of(self, key_id: str, master: str, slave: str) -> int:
        """In bytes, of the key that `fetch` would look for. 0 if the id is not genuine."""
        settings = self._settings
        with self._database.reading() as db:
            end = _ends(db, settings.peer)[0]
        span = KeyIds(settings.id_key, settings.peer, master, slave).span(key_id, end)
        return span.size if span else 0

    def held(self, side: str) -> Iterator[tuple[int, bytes]]:
        """What is left of a half, as places and bytes. It is for comparing two stocks."""
        with self._database.reading() as db:
            yield from db.execute(
                "SELECT start, bytes FROM stock WHERE side = ? ORDER BY start", [side]
            )

    def apply(self, db: sqlite3.Connection, deeds: Iterable[tuple[str, bytes]]) -> None:
        """The protocol's deeds, within its transaction."""
        for deed, key in deeds:
            if deed == "offer":
                middle = (len(key) + 1) // 2
                _append(db, "alice", key[:middle])
                _append(db, "bob", key[middle:])
            elif deed == "confirm":
                db.execute("UPDATE halves SET confirmed = offered")
                self._expire(db)
            else:
                for side in "alice", "bob":
                    unconfirmed = side, _ends(db, side)[1]
                    db.execute("DELETE FROM stock WHERE side = ? AND start >= ?", unconfirmed)
                db.execute("UPDATE halves SET offered = confirmed")

    def _available(self, db: sqlite3.Connection) -> Span:
        side = self._settings.side
        [[start]] = db.execute("SELECT min(start) FROM stock WHERE side = ?", [side])
        return Span(0, 0) if start is None else Span(start, max(0, _ends(db, side)[1] - start))

    def _expire(self, db: sqlite3.Connection) -> None:
        settings, cap = self._settings, self._settings.cap_bits // 8
        for side, most, days in (
            (settings.side, cap, settings.keep_days),
            (settings.peer, cap + cap // 4, settings.keep_days + GRACE_DAYS),
        ):
            confirmed = _ends(db, side)[1]
            fresh = db.execute(
                "SELECT start FROM stock WHERE side = ? AND start >= ? AND made_at > ? "
                "ORDER BY start LIMIT 1",
                (side, confirmed - most, time.time() - days * _DAY),
            ).fetchone()
            first = min(fresh[0], confirmed) if fresh else confirmed
            db.execute("DELETE FROM stock WHERE side = ? AND start < ?", (side, first))


def _ends(db: sqlite3.Connection, side: str) -> tuple[int, int]:
    """How far a half has been offered, and confirmed."""
    [ends] = db.execute("SELECT offered, confirmed FROM halves WHERE side = ?", [side])
    return ends[0], ends[1]


def _append(db: sqlite3.Connection, side: str, secret: bytes) -> None:
    end, now = _ends(db, side)[0], time.time()
    places = range(0, len(secret), _CHUNK_BYTES)
    rows = ((side, end + at, now, secret[at : at + _CHUNK_BYTES]) for at in places)
    db.executemany("INSERT INTO stock VALUES (?, ?, ?, ?)", rows)
    db.execute("UPDATE halves SET offered = ? WHERE side = ?", (end + len(secret), side))


def _cut(db: sqlite3.Connection, side: str, span: Span) -> bytes | None:
    """Erase these bytes and return them. None, and nothing is erased, unless all are there."""
    start, end = span.start, span.start + span.size
    [[first]] = db.execute(
        "SELECT max(start) FROM stock WHERE side = ? AND start <= ?", (side, start)
    )
    where, chosen = "FROM stock WHERE side = ? AND start >= ? AND start < ?", (side, first, end)
    chunks = db.execute(f"SELECT start, made_at, bytes {where} ORDER BY start", chosen).fetchall()
    whole = b"".join(chunk[2] for chunk in chunks)
    if not chunks or not end <= first + len(whole) == chunks[-1][0] + len(chunks[-1][2]):
        return None
    db.execute(f"DELETE {where}", chosen)
    rests = (
        (first, chunks[0][1], whole[: start - first]),
        (end, chunks[-1][1], whole[end - first :]),
    )
    db.executemany("INSERT INTO stock VALUES (?, ?, ?, ?)", [(side, *r) for r in rests if r[2]])
    return whole[start - first : end - first]
