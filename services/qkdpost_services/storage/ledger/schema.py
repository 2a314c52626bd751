"""The ledger's tables and format version, and how a connection to it is opened."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from qkdpost import InputError, StorageError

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
    # Keys: id, totals, progress (with the open block), and one for each log.
    "CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
)
# Pulse numbers from 2^63 on are stored less 2^64.
_VERSION_2 = (
    """CREATE TABLE origins (
        id INTEGER PRIMARY KEY, stream TEXT NOT NULL UNIQUE, first_pulse INTEGER NOT NULL,
        blocks_before INTEGER NOT NULL, loops INTEGER NOT NULL)""",
    """CREATE TABLE landmarks (
        digest INTEGER PRIMARY KEY, origin INTEGER NOT NULL REFERENCES origins,
        pulse INTEGER NOT NULL)""",
)


def connect(path: Path, options: str, *, patience: float) -> sqlite3.Connection:
    """Open a ledger, or an empty database. `patience` is how many seconds to wait for a lock."""
    uri = f"{path.absolute().as_uri()}?{options}"
    with refusing(path):
        db = sqlite3.connect(
            uri, uri=True, timeout=patience, isolation_level=None, check_same_thread=False
        )
        try:
            if not is_empty(db):
                _check_format(db, path)
            db.execute("PRAGMA synchronous = FULL")
        except BaseException:
            db.close()
            raise
    return db


def is_empty(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM sqlite_master").fetchone() is None


def upgrade(db: sqlite3.Connection) -> None:
    """Bring an older ledger, or an empty database, to today's version. Call in a transaction."""
    version = 0 if is_empty(db) else _version(db)
    if version < VERSION:
        for statement in chain(*(_VERSION_1, _VERSION_2)[version:]):
            db.execute(statement)
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {VERSION}")


def _version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: is a SQLite database, but not a qkdpost ledger")
    if not 1 <= (version := _version(db)) <= VERSION:
        raise InputError(
            f"{path}: ledger format version {version}: this release reads versions 1 to {VERSION}"
        )


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn SQLite's complaints while opening or reading into bad input."""
    try:
        yield
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be opened as a ledger: {error}") from None


@contextmanager
def transaction(db: sqlite3.Connection, path: Path) -> Iterator[None]:
    """All of it is on disk afterwards, or none of it is and StorageError is raised."""
    try:
        db.execute("BEGIN IMMEDIATE")
        try:
            yield
            db.execute("COMMIT")
        finally:
            db.rollback()
    except sqlite3.Error as error:
        raise StorageError(f"{path}: cannot write to the ledger: {error}") from None
