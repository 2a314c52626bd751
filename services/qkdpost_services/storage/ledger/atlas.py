"""The landmarks of what a ledger has counted. Only those not yet stored are held in memory."""

import sqlite3
from pathlib import Path

from qkdpost.copies import Atlas, Origin, Place
from qkdpost_services.storage.ledger import schema
from qkdpost_services.storage.ledger.connection import Damage, refusing
from qkdpost_services.storage.ledger.schema import PULSES, signed


class StoredAtlas(Atlas):
    def __init__(self, db: sqlite3.Connection, path: Path) -> None:
        super().__init__()
        self._db, self._path = db, path
        self._landmarks = schema.chain(db, path, "landmarks")
        self._origins = schema.chain(db, path, "origins")

    def place(self, digest: int) -> Place | None:
        if digest in self.places:
            return self.places[digest]
        if (row := self._landmarks.get(digest)) is None:
            return None
        number, pulse = row
        with refusing(self._path):
            query = "SELECT CAST(stream AS TEXT) FROM origins WHERE id = ?"
            (stream,) = self._db.execute(query, (number,)).fetchone() or (None,)
        if not stream or self._number(stream) != number:
            raise Damage(self._path, f"in origins, row {number} is changed or missing")
        return Place(stream, pulse % PULSES)

    def origin(self, stream: str) -> Origin | None:
        if stream in self.origins:
            return self.origins[stream]
        row = self._origins.get(stream)
        return Origin(row[1] % PULSES, row[2], bool(row[3])) if row else None

    def write(self) -> None:
        """Call within a transaction, and `stored` after it."""
        for stream, (first_pulse, blocks_before, loops) in self.origins.items():
            [(unused,)] = self._db.execute("SELECT max(id) + 1 FROM origins")
            known = self._origins.get(stream) or (unused, signed(first_pulse), blocks_before)
            self._origins.put(stream, *known[:3], int(loops))
        streams = {at.stream for at in self.places.values()}
        numbers = {stream: self._number(stream) for stream in streams}
        for digest, at in self.places.items():
            if numbers[at.stream] and not self._landmarks.get(digest):
                self._landmarks.put(digest, numbers[at.stream], signed(at.pulse))

    def stored(self) -> None:
        self.places, self.origins = {}, {}

    def _number(self, stream: str) -> int | None:
        row = self._origins.get(stream)
        return row[0] if row else None
