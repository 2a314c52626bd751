"""Checksums on rows, by which a changed row is noticed, and one that has vanished."""

import sqlite3
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgpack

from qkdpost.errors import show
from qkdpost_services.storage.ledger.connection import Damage, refusing

Row = tuple[Any, ...]


def seal(table: str, row: Sequence[object]) -> int:
    return zlib.crc32(msgpack.packb([table, *row]))


class Chain:
    """A table of a key, values, the next key and a seal. So a row also vouches for a key's absence.

    The first row is blank, and has the least key.
    """

    def __init__(self, db: sqlite3.Connection, path: Path, table: str, *columns: str) -> None:
        self._db, self._path, self._table, self._key = db, path, table, columns[0]
        names, marks = ", ".join([*columns, "next", "seal"]), ", ".join("?" * (len(columns) + 2))
        self._select = f"SELECT {names} FROM {table}"
        self._insert = f"INSERT INTO {table} ({names}) VALUES ({marks})"
        changed = ", ".join(f"{name} = ?" for name in [*columns[1:], "next", "seal"])
        self._update = f"UPDATE {table} SET {changed} WHERE {self._key} = ?"

    def start(self, *blank: object) -> None:
        """Chain the rows that the table has, after a blank one."""
        rows = [row[:-2] for row in self._db.execute(f"{self._select} ORDER BY {self._key}")]
        self._db.execute(f"DELETE FROM {self._table}")
        self._add((*blank, None))
        for row in rows:
            self.put(*row)

    def get(self, key: Any) -> Row | None:
        row = self._at_or_before(key)
        return row[1:-1] if row[0] == key else None

    def floor(self, key: Any) -> Row:
        """The key and values of the last row that is not after `key`."""
        return self._at_or_before(key)[:-1]

    def put(self, key: Any, *values: object) -> None:
        """Call within a transaction."""
        *before, following = self._at_or_before(key)
        if before[0] == key:
            self._change((key, *values, following))
        else:
            self._change((*before, key))
            self._add((key, *values, following))

    def check(self, least: Any) -> None:
        """Follow the whole chain."""
        while least is not None:
            least = self._at_or_before(least)[-1]

    def _at_or_before(self, key: Any) -> Row:
        query = f"{self._select} WHERE {self._key} <= ? ORDER BY {self._key} DESC LIMIT 1"
        with refusing(self._path):
            found = self._db.execute(query, (key,)).fetchone()
        if found and found[-1] == seal(self._table, found[:-1]):
            row: Row = found[:-1]
            if row[0] <= key and (row[-1] is None or key < row[-1]):
                return row
        raise Damage(self._path, f"in {self._table}, the row for {show(key)} is changed or missing")

    def _add(self, row: Row) -> None:
        self._db.execute(self._insert, (*row, seal(self._table, row)))

    def _change(self, row: Row) -> None:
        self._db.execute(self._update, (*row[1:], seal(self._table, row), row[0]))
