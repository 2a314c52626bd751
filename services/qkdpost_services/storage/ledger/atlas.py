"""The landmarks of what a ledger has counted. Only those not yet stored are held in memory."""

import sqlite3
from pathlib import Path

from qkdpost.copies import Atlas, Origin, Place
from qkdpost_services.storage.ledger import schema

_PULSES = 2**64


class StoredAtlas(Atlas):
    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        super().__init__()
        self._db, self._path = db, path

    def place(self, digest: int) -> Place | None:
        if digest in self.places:
            return self.places[digest]
        query = "SELECT stream, pulse FROM landmarks JOIN origins ON id = origin WHERE digest = ?"
        with schema.refusing(self._path):
            row = self._db.execute(query, (digest,)).fetchone()
        return Place(row[0], row[1] % _PULSES) if row else None

    def origin(self, stream: str) -> Origin | None:
        if stream in self.origins:
            return self.origins[stream]
        query = "SELECT first_pulse, blocks_before, loops FROM origins WHERE stream = ?"
        with schema.refusing(self._path):
            row = self._db.execute(query, (stream,)).fetchone()
        return Origin(row[0] % _PULSES, row[1], bool(row[2])) if row else None

    def write(self) -> None:
        """Call within a transaction, and `stored` after it."""
        for stream, (first_pulse, blocks_before, loops) in self.origins.items():
            self._db.execute(
                "INSERT INTO origins VALUES (NULL, ?1, ?2, ?3, ?4)"
                " ON CONFLICT (stream) DO UPDATE SET loops = ?4",
                (stream, _signed(first_pulse), blocks_before, loops),
            )
        if self.places:
            self._db.executemany(
                "INSERT OR IGNORE INTO landmarks SELECT ?, id, ? FROM origins WHERE stream = ?",
                [(digest, _signed(at.pulse), at.stream) for digest, at in self.places.items()],
            )

    def stored(self) -> None:
        self.places, self.origins = {}, {}


def _signed(pulse: int) -> int:
    return pulse - _PULSES if pulse >= _PULSES // 2 else pulse
