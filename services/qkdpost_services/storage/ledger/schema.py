"""The ledger's tables and format version, and how a connection to it is opened."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from qkdpost import InputError
from qkdpost_services.storage.ledger import connection, pairing, rows, wal
from qkdpost_services.storage.ledger.connection import refusing
from qkdpost_services.storage.ledger.seals import Chain, Row

APPLICATION_ID = int.from_bytes(b"QKDP")
VERSION = 2

_VERSION_1 = (
    # `result` is the block's result as JSON. The columns before it repeat parts for queries.
    """CREATE TABLE blocks (
        id INTEGER PRIMARY KEY, closed_at REAL NOT NULL, status TEXT NOT NULL,
        key_bits INTEGER NOT NULL, length_bits INTEGER NOT NULL, error_rate REAL, key_rate_hz REAL,
        result TEXT NOT NULL)""",
    "CREATE TABLE streams (id TEXT PRIMARY KEY, position TEXT NOT NULL)",
    "CREATE TABLE seeds (block INTEGER PRIMARY KEY REFERENCES blocks, digest TEXT NOT NULL)",
    # Keys: id, totals, changes, progress (with the open block), and one for each log.
    "CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
)
# The new columns also make every INSERT of a version 1 writer fail, should one still be running.
_VERSION_2 = (
    "ALTER TABLE blocks ADD seal INTEGER",
    "ALTER TABLE seeds ADD hashed_at REAL",
    "ALTER TABLE streams ADD closed_to INTEGER",
    *(f"ALTER TABLE {t} ADD {c}" for t in ("streams", "state") for c in ("next", "seal INTEGER")),
    """CREATE TABLE origins (
        id INTEGER PRIMARY KEY, stream TEXT NOT NULL UNIQUE, first_pulse INTEGER NOT NULL,
        blocks_before INTEGER NOT NULL, loops INTEGER NOT NULL, next, seal INTEGER)""",
    """CREATE TABLE landmarks (
        digest INTEGER PRIMARY KEY, origin INTEGER NOT NULL REFERENCES origins,
        pulse INTEGER NOT NULL, next, seal INTEGER)""",
)
# Each chain's columns, and their values in its blank first row.
CHAINS: dict[str, dict[str, object]] = {
    "state": {"key": "", "value": "null"},
    "streams": {"id": "", "position": "null", "closed_to": None},
    "origins": {"stream": "", "id": 0, "first_pulse": 0, "blocks_before": 0, "loops": 0},
    "landmarks": {"digest": -(2**63), "origin": 0, "pulse": 0},
}
PULSES = 2**64


def signed(pulse: int) -> int:
    """A pulse number as SQLite can hold it. Take it modulo PULSES to have it back."""
    return pulse - PULSES if pulse >= PULSES // 2 else pulse


def chain(db: sqlite3.Connection, path: Path, table: str) -> Chain:
    return Chain(db, path, table, *CHAINS[table])


def connect(path: Path, options: str, *, patience: float) -> sqlite3.Connection:
    """Open a ledger, or an empty database. `patience` is how many seconds to wait for a lock."""
    wal.check(path)
    if wal.is_in_use(path) and path.exists():
        # Read-only, or SQLite would fold the -wal in as it closes.
        together = options if "vfs=" in options else "mode=ro"
        pairing.check(path, lambda alone: _mark(path, "immutable=1" if alone else together))
    return _open(path, options, patience)


def _mark(path: Path, options: str) -> pairing.Mark | None:
    with closing(_open(path, options, patience=30)) as db, refusing(path):
        if is_empty(db) or not (found := state_row(db, path, "id")):
            return None
        changes = state_row(db, path, "changes")
        return pairing.Mark(found[0], int(changes[0]) if changes else 0)


def state_row(db: sqlite3.Connection, path: Path, key: str) -> Row | None:
    if version(db) > 1:
        return chain(db, path, "state").get(key)
    found: Row | None = db.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
    return found


def _open(path: Path, options: str, patience: float) -> sqlite3.Connection:
    db = connection.open_database(path, options, patience=patience)
    try:
        with refusing(path):
            if "vfs=" in options:  # one without locks: the -wal's index is then kept in memory
                db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if not is_empty(db):
                _check_format(db, path)
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA secure_delete = ON")  # a row's old form has a good seal too
    except BaseException:
        db.close()
        raise
    return db


def is_empty(db: sqlite3.Connection) -> bool:
    return not (version(db) or db.execute("SELECT 1 FROM sqlite_master").fetchone())


def version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def upgrade(db: sqlite3.Connection, path: Path) -> None:
    """Bring an older ledger, or an empty database, to today's version. Call in a transaction."""
    if version(db) == VERSION:
        return
    for statement in (_VERSION_1 if is_empty(db) else ()) + _VERSION_2:
        db.execute(statement)
    for (block,) in db.execute("SELECT id FROM blocks ORDER BY id"):
        found = db.execute(rows.SELECT, (block,)).fetchone()
        if found and (row := rows.BlockRow(*found[:-1])).is_consistent():  # else it stays damaged
            row.update(db)
            result = row.result
            db.execute(
                "UPDATE streams SET closed_to = ? WHERE id = ?",
                (signed(result["segments"][-1][1]), result["stream"]),
            )
    for table, blank in CHAINS.items():
        chain(db, path, table).start(*blank.values())
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {VERSION}")


def _check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: is a SQLite database, but not a qkdpost ledger")
    if not 1 <= (found := version(db)) <= VERSION:
        raise InputError(
            f"{path}: ledger format version {found}: this release reads versions 1 to {VERSION}"
        )


@contextmanager
def transaction(db: sqlite3.Connection, path: Path, *, durable: bool = True) -> Iterator[None]:
    """All of it is on disk afterwards, or none of it is and StorageError is raised."""
    changes = db.total_changes
    with connection.transaction(db, path):
        yield
    if durable and db.total_changes != changes:
        wal.add_stop(db, APPLICATION_ID)
