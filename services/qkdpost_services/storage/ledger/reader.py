"""Reading a ledger, also while a service writes to it."""

import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TypeVar

from qkdpost import InputError, Result
from qkdpost.config.schema import whole_number
from qkdpost.results import without_misfit_key
from qkdpost_services.storage.ledger import rows, schema, wal
from qkdpost_services.storage.ledger.connection import Damage, NoRoom, refusing
from qkdpost_services.storage.ledger.rows import BlockRow
from qkdpost_services.storage.ledger.totals import Totals

PAGE_BLOCKS = 200
PAGE_BYTES = 2**20
_NO_LOCKS = "win32-none" if os.name == "nt" else "unix-none"

T = TypeVar("T")


class LedgerReader:
    """A read-only view of a ledger. Use it as a context manager."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._sealed = False
        self._at_rest: object = None  # how the files looked, if they are read without locks
        self._db = self._connect()

    def _connect(self) -> sqlite3.Connection:
        # SQLite needs two files beside a WAL database, which an archive's folder may not allow.
        if all(self._files()) or os.access(self.path.resolve().parent, os.W_OK):
            self._at_rest = None
            with suppress(NoRoom):  # nor may a full disk
                return self._connect_to_existing("mode=ro")
        self._at_rest = files = self._files()
        return self._connect_to_existing(f"mode=ro&vfs={_NO_LOCKS}" if files[1] else "immutable=1")

    def _connect_to_existing(self, options: str) -> sqlite3.Connection:
        if not self.path.is_file():
            raise InputError(f"{self.path}: there is no such ledger")
        db = schema.connect(self.path, options, patience=30)
        if schema.is_empty(db):
            db.close()
            raise InputError(f"{self.path}: is empty, and not yet a ledger")
        return db

    def _files(self) -> list[tuple[int, ...] | None]:
        return [_look(wal.beside(self.path, ending)) for ending in ("", "-wal", "-shm")]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def totals(self) -> Totals:
        try:
            return Totals(**self._state("totals"))
        except TypeError:
            raise Damage(self.path, "its totals are changed or missing") from None

    def block(self, block: int) -> Result:
        """One block's latest result."""
        return without_misfit_key(self._row(block).result)

    def blocks(self, after: int = 0) -> Iterator[Result]:
        """Every block with an id above `after`, in order. Damaged ones are named at the end."""
        block, damaged = max(0, whole_number("after", after)), []
        while True:
            try:
                if (row := self._find(block := block + 1)) is None:
                    break
                yield without_misfit_key(row.result)
            except Damage:
                if block > self.totals().blocks:
                    break
                damaged.append(block)
        if damaged:
            raise self.damage_in(damaged)

    def page(self, after: int) -> list[Result]:
        """The next few blocks after an id. A damaged one ends a page, and fails the next."""
        page: list[Result] = []
        first, size = max(0, whole_number("after", after)) + 1, 0
        try:
            while len(page) < PAGE_BLOCKS and size <= PAGE_BYTES:
                if (row := self._find(first + len(page))) is None:
                    break
                page.append(without_misfit_key(row.result))
                size += len(row.text)
        except Damage:
            if not page:
                raise
        return page

    def damage_in(self, blocks: list[int]) -> Damage:
        named = ", ".join(map(str, blocks[:10]))
        more = f" and {len(blocks) - 10:,} more" if len(blocks) > 10 else ""
        which = f"block {named} is" if len(blocks) == 1 else f"blocks {named}{more} are"
        return Damage(self.path, f"{which} changed or missing, and can give no key")

    def _row(self, block: int) -> BlockRow:
        if row := self._find(block := whole_number("block", block)):
            return row
        last = self.totals().blocks
        held = f"blocks 1 to {last}" if last else "no blocks yet"
        raise InputError(f"block = {block}: the ledger holds {held}")

    def _find(self, block: int) -> BlockRow | None:
        """None if there is no such block yet."""
        if not 1 <= block < 2**63:
            return None
        if (row := self._intact(block)) or block > self.totals().blocks:
            return row
        if row := self._intact(block):  # it has just been stored
            return row
        raise self.damage_in([block])

    def _intact(self, block: int) -> BlockRow | None:
        def read() -> BlockRow | None:
            sealed = self._is_sealed()
            query = rows.SELECT if sealed else rows.SELECT_VERSION_1
            if (found := self._db.execute(query, (block,)).fetchone()) is None:
                return None
            row = BlockRow(*found[:-1])
            good = row.seal == found[-1] if sealed else row.is_consistent()
            return row if good and row.id == block else None

        try:
            return self._read(read)
        except Damage:
            return None

    def _is_sealed(self) -> bool:
        self._sealed = self._sealed or schema.version(self._db) > 1
        return self._sealed

    def _state(self, key: str) -> Any:
        row = self._read(lambda: schema.state_row(self._db, self.path, key))
        return self._decode(row[0]) if row else None

    def _decode(self, text: str) -> Any:
        try:
            return json.loads(text)
        except (TypeError, ValueError) as error:
            raise Damage(self.path, f"a row is not JSON: {error}") from None

    def _read(self, read: Callable[[], T]) -> T:
        """Without locks, what was read counts only if no writer has come since the opening."""
        while True:
            try:
                with refusing(self.path):
                    found = read()
                if not self._is_stale():
                    return found
            except InputError:
                if not self._is_stale():
                    raise
            self._db.close()
            self._db = self._connect()

    def _is_stale(self) -> bool:
        return self._at_rest is not None and self._at_rest != self._files()


def _look(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns
