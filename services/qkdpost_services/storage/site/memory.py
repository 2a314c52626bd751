"""The protocol's memory, on disk. The stock changes in the same transaction."""

from collections.abc import Iterable

from qkdpost.protocol.memory import HOLD_KEY_BITS, WERE_SENT, Deed, Memory
from qkdpost_services.storage.site.database import PAGE_BYTES, SiteDatabase
from qkdpost_services.storage.site.stock import Stock

_DELETE = "DELETE FROM memory WHERE name = ?"


class StoredMemory(Memory):
    def __init__(self, database: SiteDatabase) -> None:
        super().__init__()
        self._database, self._stock = database, Stock(database)

    def _read(self, name: str) -> bytes | None:
        with self._database.reading() as db:
            rows = db.execute("SELECT value FROM memory WHERE name = ?", [name]).fetchall()
        return rows[0][0] if rows else None

    def _write(self, changes: dict[str, bytes | None], deeds: Iterable[Deed]) -> None:
        kept = [
            (name, PAGE_BYTES * name.startswith(HOLD_KEY_BITS), data)
            for name, data in changes.items()
            if data is not None
        ]
        dropped = [[name] for name, data in changes.items() if data is None]
        with self._database.changing() as db:
            if public := [[name] for name in WERE_SENT if name in changes]:
                db.execute("PRAGMA secure_delete = OFF")  # they are most of all that is written
                try:
                    db.executemany(_DELETE, public)
                finally:
                    db.execute("PRAGMA secure_delete = ON")
            db.executemany(_DELETE, dropped)
            db.executemany("INSERT OR REPLACE INTO memory VALUES (?, zeroblob(?), ?)", kept)
            self._stock.apply(db, deeds)
