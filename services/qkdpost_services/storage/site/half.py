"""One half of a stock: a stream of bytes, in rows. A byte that is used becomes 0, and is marked."""

import sqlite3
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost_services.storage.site.database import PAGE_BYTES
from qkdpost_services.storage.site.key_ids import Span

_ROW_BYTES = 8 * PAGE_BYTES
"""So that the marks are the page's worth that must come before a secret."""
_ROW_SECONDS = 3600
"""A row takes more bytes for so long, and all of them expire together."""


@dataclass(eq=False, repr=False)
class _Row:
    start: int
    made_at: float
    used: NDArray[np.uint8]
    secret: NDArray[np.uint8]

    @property
    def end(self) -> int:
        return self.start + len(self.secret)

    def part(self, start: int, end: int) -> slice:
        return slice(max(start, self.start) - self.start, min(end, self.end) - self.start)


class Half:
    """For one transaction. Nothing is left before `first`, and `confirmed` ≤ `offered`."""

    def __init__(self, db: sqlite3.Connection, side: str) -> None:
        self._db, self._side = db, side
        [ends] = db.execute("SELECT first, confirmed, offered FROM halves WHERE side = ?", [side])
        self.first, self.confirmed, self.offered = map(int, ends)
        self._rows: dict[int, _Row] = {}

    @property
    def available(self) -> Span:
        return Span(self.first, self.confirmed - self.first)

    def offer(self, secret: bytes) -> None:
        now, new = time.time(), np.frombuffer(secret, np.uint8)
        row = next(iter(self._rows_of(self.offered - 1, self.offered)), None)
        while len(new):
            if not (row and row.end == self.offered and 0 <= now - row.made_at < _ROW_SECONDS):
                row = _Row(self.offered, now, new[:0], new[:0])
            more, new = np.split(new, [_ROW_BYTES - len(row.secret)])
            row.used = np.append(row.used, np.zeros_like(more))
            row.secret = np.append(row.secret, more)
            self._write(row)
            self.offered, row = row.end, None
        self._save()

    def settle(self, *, keep: bool) -> None:
        """Confirm what was offered, or withdraw it."""
        if not keep:
            for row in self._rows_of(self.confirmed, self.offered):
                kept = max(0, self.confirmed - row.start)
                row.used, row.secret = row.used[:kept], row.secret[:kept]
                self._write(row)
        self.confirmed = self.offered = self.offered if keep else self.confirmed
        self._save()

    def cut(self, spans: Iterable[Span | None]) -> list[bytes | None]:
        """Erase each span and return it, or None if any of its bytes is gone."""
        secrets = [span and self._cut(span.start, span.start + span.size) for span in spans]
        for row in self._rows.values():
            self._write(row)
        return secrets

    def expire(self, most_bytes: int, seconds: float) -> None:
        first = max(self.first, self.confirmed - most_bytes)
        fresh = self._db.execute(
            "SELECT start FROM stock WHERE side = ? AND made_at > ? ORDER BY start LIMIT 1",
            (self._side, time.time() - seconds),
        ).fetchone()
        first = max(first, min(fresh[0], self.confirmed) if fresh else self.confirmed)
        for row in self._rows_of(first, first + 1) if first > self.first else ():
            row.secret[row.part(0, first)], row.used[row.part(0, first)] = 0, 1
            self._write(row)
        self.forget_before(first)

    def forget_before(self, first: int) -> None:
        if first > self.first:
            self.first = first
            self._db.execute(
                "DELETE FROM stock WHERE side = ?1 AND start < ?2 AND start + length(bytes) <= ?2",
                (self._side, first),
            )
            self._save()

    def held(self) -> bytes:
        rows = self._rows_of(self.first, self.offered)
        parts = [(row, row.part(self.first, self.offered)) for row in rows]
        return b"".join(row.secret[part][row.used[part] == 0].tobytes() for row, part in parts)

    def _cut(self, start: int, end: int) -> bytes | None:
        parts = [(row, row.part(start, end)) for row in self._rows_of(start, end)]
        secret = b"".join(row.secret[part].tobytes() for row, part in parts)
        whole = start >= self.first and len(secret) == end - start
        if not whole or any(row.used[part].any() for row, part in parts):
            return None
        for row, part in parts:
            row.secret[part], row.used[part] = 0, 1
        return secret

    def _rows_of(self, start: int, end: int) -> list[_Row]:
        query = "FROM stock WHERE side = ? AND start"
        near = self._db.execute(
            f"SELECT start {query} > ? AND start < ? AND start + length(bytes) > ? ORDER BY start",
            (self._side, start - _ROW_BYTES, end, start),
        ).fetchall()
        for [at] in near:
            if at not in self._rows:
                [[made_at, used, secret]] = self._db.execute(
                    f"SELECT made_at, used, bytes {query} = ?", (self._side, at)
                )
                marks = np.unpackbits(np.frombuffer(used, np.uint8), count=len(secret))
                self._rows[at] = _Row(at, made_at, marks, np.frombuffer(secret, np.uint8).copy())
        return [self._rows[at] for [at] in near]

    def _write(self, row: _Row) -> None:
        place, where = (self._side, row.start), "WHERE side = ? AND start = ?"
        content = np.packbits(row.used).tobytes().ljust(PAGE_BYTES, b"\0"), row.secret.tobytes()
        if row.used.all():
            self._db.execute(f"DELETE FROM stock {where}", place)
        elif not self._db.execute(
            f"UPDATE stock SET used = ?, bytes = ? {where}", content + place
        ).rowcount:
            self._db.execute(
                "INSERT INTO stock VALUES (?, ?, ?, ?, ?)", (*place, row.made_at, *content)
            )

    def _save(self) -> None:
        self._db.execute(
            "UPDATE halves SET first = ?, confirmed = ?, offered = ? WHERE side = ?",
            (self.first, self.confirmed, self.offered, self._side),
        )
