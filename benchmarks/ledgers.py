"""Large ledgers, made quickly by copying one real block."""

import json
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from qkdpost import Config
from qkdpost_services.cli.demonstration import demo_config
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger import schema
from qkdpost_services.storage.ledger.rows import row_of
from qkdpost_simulators import LinkSimulator


def filled_ledger(path: Path, blocks: int, config: Config | None = None) -> None:
    """Write a ledger of `blocks` blocks, one a second, that a service with `config` can take up."""
    config = config or demo_config()
    with Bookkeeper(config, path) as book:
        batches = LinkSimulator(config, seed=1).batches()
        while not book.commit_due:
            book.accept(next(batches))
        [result] = book.commit()
    row = row_of(result, time.time() - blocks)
    tail = row.text.removeprefix('{"block":1')
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN; DELETE FROM blocks"
        )
        for n in range(1, blocks + 1):
            row._replace(id=n, closed_at=row.closed_at + n, text=f'{{"block":{n}{tail}').insert(db)
        state = schema.chain(db, path, "state")
        totals = {
            name: str(float(value) * blocks) if isinstance(value, str) else value * blocks
            for name, value in json.loads(state.get("totals")[0]).items()
        }
        state.put("totals", json.dumps(totals))
        db.commit()
        db.execute("PRAGMA journal_mode = WAL")
