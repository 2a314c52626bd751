"""Writing a ledger. Blocks, the open block and the streams' positions change together or not."""

import json
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from qkdpost import InputError, Result, settlement
from qkdpost.blocks import OpenBlock
from qkdpost.engine import Progress
from qkdpost.results import raw_bits
from qkdpost.streams import Position
from qkdpost_services.storage.ledger import schema
from qkdpost_services.storage.ledger.atlas import StoredAtlas
from qkdpost_services.storage.ledger.reader import LedgerReader
from qkdpost_services.storage.ledger.totals import Totals
from qkdpost_services.storage.locks import Identity, lock

LogMark = tuple[str, int]
"""A log's id, and the offset up to which the ledger has counted it."""

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Ledger(LedgerReader):
    """The one writer of a ledger, which it creates if need be."""

    def __init__(self, path: str | os.PathLike[str], *, durable: bool = True) -> None:
        if not (folder := Path(path).resolve().parent).is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist")
        if Path(path).exists():  # leave no lock beside a file that is something else
            schema.connect(Path(path), "mode=rw", patience=30).close()
        # SQLite has locks of its own on the ledger itself, which closing ours would release.
        self._lock = os.open(f"{Path(path).resolve()}.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            lock(self._lock, Path(path))
            super().__init__(path)
        except BaseException:
            os.close(self._lock)
            raise
        if not durable:
            self._db.execute("PRAGMA synchronous = OFF")
        self._identity = Identity(self.path)
        self._totals = super().totals()
        self._positions = _Positions(self._stored_position)
        self.atlas = StoredAtlas(self._db, self.path)
        self.id: str = self._state("id")

    def _connect(self) -> sqlite3.Connection:
        # SQLite would make it 0644 at most, and gives its -wal and -shm the same mode.
        with suppress(OSError):
            self.path.resolve().touch(0o664, exist_ok=False)
        db = schema.connect(self.path, "mode=rwc", patience=1)
        with schema.refusing(self.path):
            db.execute("PRAGMA journal_mode = WAL")
            # A checkpoint holds a result up by milliseconds. Let that be one block in 500, not 130.
            db.execute("PRAGMA wal_autocheckpoint = 4000")
        with schema.transaction(db, self.path):
            is_new = schema.is_empty(db)
            schema.upgrade(db)
            if is_new:
                _set_state(db, id=secrets.token_hex(8), totals=asdict(Totals()))
        return db

    def close(self) -> None:
        super().close()
        os.close(self._lock)

    def totals(self) -> Totals:
        return self._totals

    def load(self) -> Progress:
        """Where counting stood at the last `store`."""
        saved = self._state("progress") or {"records": 0, "open_block": None}
        block = saved["open_block"] and OpenBlock.from_map(saved["open_block"])
        return Progress(saved["records"], self._totals.blocks, block, self._positions)

    def counted_log(self, log_id: str) -> int | None:
        """The offset up to which a log has been counted, if this ledger has written to it."""
        offset: int | None = self._state(f"log {log_id}")
        return offset

    def store(self, progress: Progress, closed: Sequence[Result], log: LogMark | None) -> None:
        """Put newly closed blocks on disk, with the progress that `load` gave and they advanced."""
        totals, block = self._totals, progress.open_block
        with schema.transaction(self._db, self.path):
            for result in closed:
                totals = totals.with_block(result)
                row = (result["block"], time.time(), *_columns(result))
                self._db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
            for stream, position in self._positions.changed.items():
                self._db.execute(
                    "INSERT INTO streams VALUES (?1, ?2)"
                    " ON CONFLICT (id) DO UPDATE SET position = ?2",
                    (stream, _encode(position.to_map())),
                )
            self.atlas.write()
            state: dict[str, object] = {
                "progress": {"records": progress.records, "open_block": block and block.to_map()}
            }
            if closed:
                state["totals"] = asdict(totals)
            if log:
                state[f"log {log[0]}"] = log[1]
            _set_state(self._db, **state)
            self._identity.check()
        self._totals = totals
        self._positions.stored()
        self.atlas.stored()

    def finalize(
        self,
        block: int,
        leak_bits: int,
        key_errors: Sequence[int] | None = None,
        *,
        errors_disclosed: bool = False,
        amend: bool = False,
    ) -> Result:
        before = self._stored_block(block)
        after = settlement.finalize(
            before, leak_bits, key_errors, errors_disclosed=errors_disclosed, amend=amend
        )
        return self._replace(before, after)

    def discard(self, block: int, reason: str) -> Result:
        before = self._stored_block(block)
        return self._replace(before, settlement.discard(before, reason))

    def close_block(self) -> Result | None:
        """Close the open block of a ledger at rest. That needs no config: it has its own terms."""
        progress = self.load()
        closed = progress.close_block("request")
        self.store(progress, closed, None)
        return closed[0] if closed else None

    def _replace(self, before: Result, after: Result) -> Result:
        if after is before:
            return after
        totals = self._totals.with_change(before, after)
        with schema.transaction(self._db, self.path):
            # In the transaction, since `amplify` may be running beside this.
            if after["status"] == "final" and self._is_hashed(before):
                raise InputError(
                    f"block {before['block']} was hashed to {before['length_bits']:,} bits, so its "
                    "report cannot be amended. That key is too long: destroy it, and discard the "
                    "block."
                )
            self._db.execute(
                "UPDATE blocks SET (status, key_bits, length_bits, error_rate, key_rate_hz, result)"
                " = (?, ?, ?, ?, ?, ?) WHERE id = ?",
                (*_columns(after), after["block"]),
            )
            _set_state(self._db, totals=asdict(totals))
            self._identity.check()
        self._totals = totals
        return after

    def _is_hashed(self, result: Result) -> bool:
        return bool(list(self._query("SELECT 1 FROM seeds WHERE block = ?", result["block"])))

    def _stored_position(self, stream: str) -> Position | None:
        rows = list(self._query("SELECT position FROM streams WHERE id = ?", stream))
        return Position.from_map(self._decode(rows[0][0])) if rows else None


class _Positions:
    """Every stream's position. Only those in recent use are held in memory."""

    def __init__(self, read: Callable[[str], Position | None]) -> None:
        self._read = read
        self._recent: dict[str, Position] = {}
        self.changed: dict[str, Position] = {}

    def get(self, stream: str, /) -> Position | None:
        return self.changed.get(stream) or self._recent.get(stream) or self._read(stream)

    def __setitem__(self, stream: str, position: Position, /) -> None:
        self.changed[stream] = position

    def stored(self) -> None:
        self._recent, self.changed = self.changed, {}


def _columns(result: Result) -> tuple[object, ...]:
    key_bits = raw_bits(result)
    rates = result["error_rate"], result["key_rate_hz"]
    return result["status"], key_bits, result["length_bits"], *rates, _encode(result)


def _set_state(db: sqlite3.Connection, **values: object) -> None:
    db.executemany(
        "INSERT INTO state VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
        [(key, _encode(value)) for key, value in values.items()],
    )
