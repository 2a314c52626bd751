"""Reading a ledger, also while a service writes to it."""

import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from qkdpost import InputError, Result
from qkdpost.config.schema import whole_number
from qkdpost.results import without_misfit_key
from qkdpost_services.storage.ledger import schema
from qkdpost_services.storage.ledger.totals import Totals

PAGE_BLOCKS = 200
PAGE_BYTES = 2**20


class LedgerReader:
    """A read-only view of a ledger. Use it as a context manager."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._db = self._connect()

    def _connect(self) -> sqlite3.Connection:
        return self._connect_to_existing(self._read_only_options())

    def _connect_to_existing(self, options: str) -> sqlite3.Connection:
        if not self.path.is_file():
            raise InputError(f"{self.path}: there is no such ledger")
        db = schema.connect(self.path, options, patience=30)
        if schema.is_empty(db):
            db.close()
            raise InputError(f"{self.path}: is empty, and not yet a ledger")
        return db

    def _read_only_options(self) -> str:
        # SQLite needs two files beside a WAL database, which an archive's folder may not allow.
        real = self.path.resolve()
        archived = not os.access(real.parent, os.W_OK) and not Path(f"{real}-wal").exists()
        return "immutable=1" if archived else "mode=ro"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def totals(self) -> Totals:
        return Totals(**self._state("totals"))

    def block(self, block: int) -> Result:
        """One block's latest result."""
        return without_misfit_key(self._stored_block(block))

    def _stored_block(self, block: int) -> Result:
        block = whole_number("block", block)
        for (text,) in self._query("SELECT result FROM blocks WHERE id = ?", block):
            result: Result = self._decode(text)
            return result
        last = self.totals().blocks
        held = f"blocks 1 to {last}" if last else "no blocks yet"
        raise InputError(f"block = {block}: the ledger holds {held}")

    def blocks(self, after: int = 0) -> Iterator[Result]:
        """Every block with an id above `after`, in order."""
        after = whole_number("after", after)
        # Page by page: a long read would keep the service's write-ahead log from being reused.
        while page := self.page(after):
            yield from page
            after += len(page)

    def page(self, after: int) -> list[Result]:
        """The next few blocks after an id."""
        page, size = [], 0
        query = "SELECT result FROM blocks WHERE id > ? ORDER BY id LIMIT ?"
        for (text,) in self._query(query, whole_number("after", after), PAGE_BLOCKS):
            page.append(without_misfit_key(self._decode(text)))
            if (size := size + len(text)) > PAGE_BYTES:
                break
        return page

    def _state(self, key: str) -> Any:
        rows = list(self._query("SELECT value FROM state WHERE key = ?", key))
        return self._decode(rows[0][0]) if rows else None

    def _decode(self, text: str) -> Any:
        try:
            return json.loads(text)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.path}: is damaged: a row is not JSON: {error}") from None

    def _query(self, query: str, *values: object) -> Iterator[Any]:
        with schema.refusing(self.path):
            yield from self._db.execute(query, values)
