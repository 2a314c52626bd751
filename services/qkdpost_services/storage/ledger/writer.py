"""Writing a ledger. Blocks, the open block and the streams' positions change together or not."""

import logging
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from qkdpost import InputError, Result, StorageError, settlement
from qkdpost.blocks import OpenBlock
from qkdpost.engine import Progress
from qkdpost.records import MISFIT
from qkdpost.streams import Position
from qkdpost_services.storage.ledger import pairing, schema, wal
from qkdpost_services.storage.ledger.atlas import StoredAtlas
from qkdpost_services.storage.ledger.connection import refusing
from qkdpost_services.storage.ledger.reader import LedgerReader
from qkdpost_services.storage.ledger.rows import encode, row_of
from qkdpost_services.storage.ledger.totals import Totals
from qkdpost_services.storage.locks import Identity, lock

LogMark = tuple[str, int]
"""A log's id, and the offset up to which the ledger has counted it."""

_OVERLAP = f"{MISFIT}The block shares pulses with an earlier one, which a second writer closed."


class Superseded(StorageError):
    """Something else has changed the ledger's files. Trying again does not help."""


class Ledger(LedgerReader):
    """The one writer of a ledger, which it creates if need be."""

    def __init__(self, path: str | os.PathLike[str], *, durable: bool = True) -> None:
        if not (folder := Path(path).resolve().parent).is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist")
        if Path(path).exists():  # leave no lock beside a file that is something else
            wal.check_one_name(Path(path))
            schema.connect(Path(path), "mode=rw", patience=30).close()
        self._durable, self._folded = durable, False
        # SQLite has locks of its own on the ledger itself, which closing ours would release.
        self._lock = os.open(f"{Path(path).resolve()}.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            lock(self._lock, Path(path))
            self.orphan = pairing.set_orphan_aside(Path(path))
            """What to tell the operator of a -wal that was left under this name."""
            super().__init__(path)
        except BaseException:
            os.close(self._lock)
            raise
        if not durable:
            self._db.execute("PRAGMA synchronous = OFF")
        self._identity, self._size = Identity(self.path), 0
        self._side_files = [Identity(wal.beside(self.path, end)) for end in ("-wal", "-shm")]
        self._streams = schema.chain(self._db, self.path, "streams")
        self._positions = _Positions(self._stored_position)
        self.atlas = StoredAtlas(self._db, self.path)
        try:
            self._changes: int = self._state("changes") or 0  # first: all else is then no older
            self._totals = super().totals()
            self.id: str = self._state("id")
        except InputError:
            self.close()
            raise

    def _connect(self) -> sqlite3.Connection:
        # SQLite would make it 0644 at most, and gives its -wal and -shm the same mode.
        with suppress(OSError):
            self.path.resolve().touch(0o664, exist_ok=False)
        db = schema.connect(self.path, "mode=rwc", patience=1)
        with refusing(self.path):
            db.execute("PRAGMA journal_mode = WAL")
            # A checkpoint holds a result up by milliseconds. Let that be one block in 400, not 100.
            db.execute("PRAGMA wal_autocheckpoint = 4000")
        with schema.transaction(db, self.path):
            self.is_new, is_old = schema.is_empty(db), schema.version(db) < schema.VERSION
            schema.upgrade(db, self.path)
            if self.is_new:
                _set_state(db, self.path, id=secrets.token_hex(8), totals=asdict(Totals()))
        if is_old:  # an older release must see the version also through a hard link
            wal.fold(db, "TRUNCATE")
        return db

    def check_files(self) -> None:
        """SQLite would go on writing where nobody reads. Closing saves what can be saved."""
        if (size := self._identity.size()) is None:
            return  # a write will say so, and the file may come back
        if size < self._size:
            raise Superseded(
                f"{self.path}: has shrunk while in use, so nothing more is stored. If you copied "
                "a backup over it, copy it again once this process has ended."
            )
        self._size = size
        if any(file.size() is None for file in self._side_files):
            raise Superseded(
                f"{self.path}: its -wal or -shm file was removed while in use, so nothing more is "
                "stored. Start again to go on, and leave those files alone."
            )

    def fold(self) -> str | None:
        """Put everything into the one file, as at a stop. Returns a warning if that fails."""
        self._folded = True
        try:
            self._identity.check()
        except StorageError as error:
            return (
                f"{error}. Its latest changes stay in its -wal file. If you moved the ledger to "
                "NAME, that file must be NAME-wal before you use it."
            )
        if self._durable and not wal.fold(self._db, "TRUNCATE"):
            return (
                f"{self.path}: its latest changes stay in its -wal file, because another "
                "program is in mid-query or the disk is full. Copy it with `qkdpost backup`."
            )
        return None

    def close(self) -> None:
        # SQLite does this itself only if no reader is open.
        if not self._folded and (warning := self.fold()):
            logging.getLogger("qkdpost").warning(warning)
        super().close()
        os.close(self._lock)

    def totals(self) -> Totals:
        return self._totals

    def load(self) -> Progress:
        """Where counting stood at the last `store`."""
        saved = self._state("progress") or {"records": 0, "open_block": None}
        block = saved["open_block"] and OpenBlock.from_map(saved["open_block"])
        if block and block.segments and self._is_closed(block.stream, block.segments[0][0]):
            block.warn([_OVERLAP])  # version 1 let this happen
        return Progress(saved["records"], self._totals.blocks, block, self._positions)

    def counted_log(self, log_id: str) -> int | None:
        """The offset up to which a log has been counted, if this ledger has written to it."""
        offset: int | None = self._state(f"log {log_id}")
        return offset

    def store(
        self,
        progress: Progress,
        closed: Sequence[Result],
        log: LogMark | None,
        seeds: Mapping[int, str] | None = None,
    ) -> None:
        """Put newly closed blocks on disk, with the progress that `load` gave and they advanced.

        `seeds` has the digests for those that are already hashed.
        """
        totals, block = self._totals, progress.open_block
        with self._change():
            for stream, position in self._positions.changed.items():
                _, closed_to = self._streams.get(stream) or (None, None)
                self._streams.put(stream, encode(position.to_map()), closed_to)
            for result in closed:
                totals = totals.with_block(result)
                self._close_pulses(result)
                row = row_of(result, time.time())
                if seeds and row.id in seeds:
                    row = row._replace(seed=seeds[row.id], hashed_at=row.closed_at)
                row.insert(self._db)
            self.atlas.write()
            state: dict[str, object] = {
                "progress": {"records": progress.records, "open_block": block and block.to_map()}
            }
            if closed:
                state["totals"] = asdict(totals)
            if log:
                state[f"log {log[0]}"] = log[1]
            _set_state(self._db, self.path, **state)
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
        before = self._row(block).result
        after = settlement.finalize(
            before, leak_bits, key_errors, errors_disclosed=errors_disclosed, amend=amend
        )
        return self._replace(before, after)

    def discard(self, block: int, reason: str) -> Result:
        before = self._row(block).result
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
        with self._change():
            # In the transaction, since `amplify` may be running beside this.
            row = self._row(before["block"] or 0)
            if row.seed and after["status"] == "final":
                raise InputError(
                    f"block {before['block']} was hashed to {before['length_bits']:,} bits, so its "
                    "report cannot be amended. That key is too long: destroy it, and discard the "
                    "block."
                )
            if row.seed:
                warning = (
                    f"Block {row.id} was hashed to {row.length_bits:,} bits before it was "
                    "discarded: destroy that key at both ends."
                )
                after = after | {"warnings": [warning, *after["warnings"]]}
            changed = row_of(after, row.closed_at)
            changed._replace(seed=row.seed, hashed_at=row.hashed_at).update(self._db)
            _set_state(self._db, self.path, totals=asdict(totals))
        self._totals = totals
        if self._durable and (after["status"] == "discarded" or before["status"] == "final"):
            wal.fold(self._db, "PASSIVE")  # so that parting it from its -wal revives no key
        return after

    @contextmanager
    def _change(self) -> Iterator[None]:
        """A transaction that is refused unless the ledger is as this writer left it."""
        with schema.transaction(self._db, self.path, durable=self._durable):
            if (self._state("changes") or 0) != self._changes:
                raise Superseded(
                    f"{self.path}: another process has changed it, so this one stores nothing "
                    "more. Start again to go on from there, and leave the .lock file alone."
                )
            yield
            _set_state(self._db, self.path, changes=self._changes + 1)
            self._identity.check()
        self._changes += 1

    def _close_pulses(self, result: Result) -> None:
        stream, segments = str(result["stream"]), result["segments"]
        position, _ = self._streams.get(stream) or (encode(Position().to_map()), None)
        if self._is_closed(stream, segments[0][0]) and _OVERLAP not in result["warnings"]:
            raise StorageError(
                f"{self.path}: block {result['block']} is refused: pulse {segments[0][0]} of "
                f"stream {stream!r} is not after the stream's last closed block"
            )
        if not self._is_closed(stream, segments[-1][1]):
            self._streams.put(stream, position, schema.signed(segments[-1][1]))

    def _is_closed(self, stream: str, pulse: int) -> bool:
        _, closed_to = self._streams.get(stream) or (None, None)
        return closed_to is not None and pulse <= closed_to % schema.PULSES

    def _stored_position(self, stream: str) -> Position | None:
        self.atlas.origin(stream)  # so that its damage shows before anything is counted
        row = self._streams.get(stream)
        return Position.from_map(self._decode(row[0])) if row else None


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


def _set_state(db: sqlite3.Connection, path: Path, /, **values: object) -> None:
    state = schema.chain(db, path, "state")
    for key, value in values.items():
        state.put(key, encode(value))
