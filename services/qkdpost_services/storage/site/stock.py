"""The keys that a site can hand out. A byte is erased on disk before anyone is given it.

Each block's key is split in two. A half is a stream of bytes, which its own site hands out from the
front. The other site keeps a copy of it, and gives that out by id.
"""

import sqlite3
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from qkdpost import InputError, StorageError
from qkdpost.errors import show
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.half import Half
from qkdpost_services.storage.site.key_ids import KeyIds, Span

USUAL_CAP_BITS = 2**31
USUAL_KEEP_DAYS = 30
GRACE_DAYS = 7
"""The copy of the other site's half is kept so much longer, and for a quarter more of the cap."""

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
    """`before_erasing` may raise to call a hand-out off, once nothing has to be waited for."""

    def __init__(
        self, database: SiteDatabase, before_erasing: Callable[[], object] = lambda: None
    ) -> None:
        self._database, self._settings = database, database.settings
        self._before_erasing = before_erasing

    def available_bits(self) -> int:
        """Of this site's own half. What has expired is erased first."""
        with self._database.changing() as db:
            self._expire(db)
            return 8 * Half(db, self._settings.side).available.size

    def take(self, number: int, bits: int, master: str, slave: str) -> list[Key]:
        """New keys for `master`, which `slave` can then fetch at the other site. All or none."""
        settings, size = self._settings, bits // 8
        self.available_bits()  # so that a refusal does not undo the expiry
        with self._database.changing() as db:
            start, left = (half := Half(db, settings.side)).available
            if number * size > left:
                raise OutOfStock(
                    f"{number * bits:,} bits were asked for, and the stock has {8 * left:,}"
                )
            [secret] = half.cut([Span(start, number * size)])
            half.forget_before(start + number * size)
            if secret is None:
                raise StorageError(f"{self._database.path}: is damaged: its stock has a hole")
            self._before_erasing()
        ids = KeyIds(settings.id_key, settings.side, master, slave)
        places = range(0, number * size, size)
        return [Key(ids.of(Span(start + at, size)), secret[at : at + size]) for at in places]

    def fetch(self, key_ids: Sequence[str], master: str, slave: str) -> list[Key]:
        """For `slave`, the keys that `master` took at the other site. All or none."""
        keys = []
        self.available_bits()
        with self._database.changing() as db:
            half = Half(db, self._settings.peer)
            spans = self._spans(half, key_ids, master, slave)
            secrets = half.cut(spans)
            for text, span, secret in zip(key_ids, spans, secrets, strict=True):
                if secret is None and span and spans.count(span) > 1:
                    raise UnknownKey(f"key_ID {show(text)}: is named twice")
                if secret is None:
                    raise UnknownKey(
                        f"key_ID {show(text)}: no such key is here. An id comes from the other "
                        "site, works once, and only for its two SAEs; and keys expire"
                    )
                keys.append(Key(text, secret))
            self._before_erasing()
        return keys

    def size_of(self, key_id: str, master: str, slave: str) -> int:
        """In bytes, of the key that `fetch` would look for. 0 if the id is not genuine."""
        with self._database.reading() as db:
            [span] = self._spans(Half(db, self._settings.peer), [key_id], master, slave)
        return span.size if span else 0

    def held(self, side: str) -> bytes:
        """All that is left of a half, for comparing two stocks."""
        with self._database.reading() as db:
            return Half(db, side).held()

    def apply(self, db: sqlite3.Connection, deeds: Iterable[tuple[str, bytes]]) -> None:
        """The protocol's deeds, within its transaction."""
        for deed, key in deeds:
            middle = (len(key) + 1) // 2
            for side, part in ("alice", key[:middle]), ("bob", key[middle:]):
                if deed == "offer":
                    Half(db, side).offer(part)
                else:
                    Half(db, side).settle(keep=deed == "confirm")
            if deed == "confirm":
                self._expire(db)

    def _spans(
        self, half: Half, key_ids: Sequence[str], master: str, slave: str
    ) -> list[Span | None]:
        ids = KeyIds(self._settings.id_key, self._settings.peer, master, slave)
        return [ids.span(text, half.offered) for text in key_ids]

    def _expire(self, db: sqlite3.Connection) -> None:
        settings, cap = self._settings, self._settings.cap_bits // 8
        Half(db, settings.side).expire(cap, settings.keep_days * _DAY)
        Half(db, settings.peer).expire(cap + cap // 4, (settings.keep_days + GRACE_DAYS) * _DAY)
