"""SQLite connections and transactions, and their faults in our own words."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qkdpost import InputError, StorageError


class NoRoom(StorageError):
    """SQLite cannot make the file by which its connections keep in step."""


class Unreadable(InputError):
    """A file's content is at fault."""

    def __init__(self, path: Path, why: str) -> None:
        super().__init__(f"{path}: {why}")
        self.path = path


class Damage(Unreadable):
    """A file does not hold what was written to it."""

    def __init__(self, path: Path, what: str) -> None:
        super().__init__(path, f"is damaged: {what}")
        self.what = what


def open_database(path: Path, options: str, *, patience: float) -> sqlite3.Connection:
    """`patience` is how many seconds to wait for a lock."""
    uri = f"{path.absolute().as_uri()}?{options}"
    with refusing(path):
        db = sqlite3.connect(
            uri, uri=True, timeout=patience, isolation_level=None, check_same_thread=False
        )
    db.text_factory = lambda text: text.decode(errors="replace")  # the seal will tell
    return db


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn SQLite's complaints while opening or reading into bad input."""
    try:
        yield
    except sqlite3.ProgrammingError as error:  # such as reading after `close`
        raise InputError(f"{path}: {error}") from None
    except (sqlite3.Error, UnicodeDecodeError) as error:  # a complaint may quote damaged text
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
        if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            raise Damage(path, str(error)) from None
        if code in (sqlite3.SQLITE_IOERR_SHMOPEN, sqlite3.SQLITE_IOERR_SHMSIZE):
            raise NoRoom(f"{path}: its -shm file cannot be written. Is the disk full?") from None
        why = f"cannot be opened as a ledger: {error}"
        if code == sqlite3.SQLITE_NOTADB:
            raise Unreadable(path, why) from None
        raise InputError(f"{path}: {why}") from None


@contextmanager
def transaction(db: sqlite3.Connection, path: Path, what: str = "the ledger") -> Iterator[None]:
    """All of it is on disk afterwards, or none of it is and StorageError is raised."""
    try:
        db.execute("BEGIN IMMEDIATE")
        try:
            yield
            db.execute("COMMIT")
        finally:
            db.rollback()
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise StorageError(f"{path}: cannot write to {what}: {error}") from None
