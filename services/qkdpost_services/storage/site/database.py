"""SITE/site.db. It keeps no log of old pages, and overwrites what is deleted."""

import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal, Self

import msgpack

from qkdpost import InputError, StorageError
from qkdpost_services.storage.ledger.connection import open_database
from qkdpost_services.storage.locks import Identity

NAME = "site.db"
VERSION = 1
_APPLICATION_ID = 0x514B5354
_PATIENCE_SECONDS = 30
PAGE_BYTES = 4096
"""SQLite moves the start of a row between pages, and leaves copies that it never erases. What lies
beyond a page's worth stays where it is, and is overwritten. So that much comes before any secret.
"""

_SCHEMA = """
CREATE TABLE settings (value BLOB NOT NULL);
CREATE TABLE memory (name TEXT PRIMARY KEY, padding BLOB NOT NULL, value BLOB NOT NULL);
CREATE TABLE halves (side TEXT PRIMARY KEY, first INTEGER, confirmed INTEGER, offered INTEGER);
CREATE TABLE stock (
    side TEXT, start INTEGER, made_at REAL, used BLOB, bytes BLOB, PRIMARY KEY (side, start)
);
INSERT INTO halves VALUES ('alice', 0, 0, 0), ('bob', 0, 0, 0);
"""


@dataclass(frozen=True)
class SiteSettings:
    """What `qkdpost pair` fixed."""

    side: Literal["alice", "bob"]
    pair: str
    """A name for the two folders, which is no secret."""
    cap_bits: int
    keep_days: float
    peer_public: bytes
    public: bytes
    secret: bytes = field(repr=False)
    id_key: bytes = field(repr=False)

    def kme_id(self, side: str) -> str:
        return f"kme-{side}-{self.pair}"

    @property
    def peer(self) -> Literal["alice", "bob"]:
        return "bob" if self.side == "alice" else "alice"


class SiteDatabase:
    """Several processes may have it open, and each waits `patience` seconds for the others."""

    def __init__(self, folder: str | os.PathLike[str], patience: float = _PATIENCE_SECONDS) -> None:
        self.folder, self.path = Path(folder), Path(folder, NAME)
        if not self.path.is_file():
            inner = [side for side in ("alice", "bob") if Path(folder, side, NAME).is_file()]
            cure = " or ".join(str(Path(folder, side)) for side in inner)
            cure = f"name {cure}" if cure else "`qkdpost pair` makes one for each site"
            raise InputError(f"{folder}: is no site's folder, since it has no {NAME}: {cure}")
        _make_private(self.folder)
        self.db = open_database(self.path, "mode=rw", patience=patience)
        self._identity = Identity(self.path)
        try:
            self.settings = self._read_settings()
        except BaseException:
            self.db.close()
            raise

    @classmethod
    def create(cls, folder: Path, settings: SiteSettings) -> Self:
        (path := folder / NAME).touch(0o600, exist_ok=False)
        db = open_database(path, "mode=rw", patience=0)
        try:
            with _explained(path):
                marks = (
                    f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {VERSION}"
                )
                db.executescript(f"PRAGMA page_size = {PAGE_BYTES}; BEGIN; {marks}; {_SCHEMA}")
                db.execute("INSERT INTO settings VALUES (?)", [msgpack.packb(asdict(settings))])
                db.execute("COMMIT")
        finally:
            db.close()
        return cls(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.db.close()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with _explained(self.path):
            yield self.db

    @contextmanager
    def changing(self) -> Iterator[sqlite3.Connection]:
        """All of it is on disk afterwards, or none of it is."""
        with _explained(self.path):
            self.db.execute("BEGIN EXCLUSIVE")  # so that all waiting comes first
            try:
                yield self.db
                self._identity.check()
                self.db.execute("COMMIT")
            finally:
                self.db.rollback()

    def _read_settings(self) -> SiteSettings:
        with self.reading() as db:
            pragmas = "application_id", "user_version"
            kind, version = (db.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas)
            if kind != _APPLICATION_ID:
                raise InputError(f"{self.path}: is not the database of a site")
            if version > VERSION:
                raise InputError(
                    f"{self.path}: has format version {version}, and this release reads up to "
                    f"{VERSION}: upgrade qkdpost"
                )
            db.executescript(
                "PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; "
                "PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -32768"
            )
            [[saved]] = db.execute("SELECT value FROM settings")
        return SiteSettings(**msgpack.unpackb(saved))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            cure = "It is damaged: make new folders with `qkdpost pair`, and restore no backup"
        elif code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
            cure = "Nothing is lost: make room on its disk, or mend it, and start again"
        else:
            cure = "Nothing was changed"
        raise StorageError(f"{path}: {error}. {cure}") from None


def _make_private(folder: Path) -> None:
    """A copy, as from a memory stick, is often open to all."""
    if os.name != "posix":
        return
    secrets = [*folder.glob(f"{NAME}*"), *folder.glob("tls/*.key")]
    for path in folder, *secrets:
        if (mode := stat.S_IMODE(path.stat().st_mode)) & 0o077:
            with suppress(OSError):
                path.chmod(mode & 0o700)
            if path.stat().st_mode & 0o077:
                raise InputError(
                    f"{path}: other users can read it, and its mode cannot be changed. Move the "
                    "site's folder to a disk of your own that keeps modes"
                )
