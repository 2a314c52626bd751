"""Large ledgers, made quickly by copying one real block."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

from qkdpost import Config
from qkdpost_services.cli.demonstration import demo_config
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_simulators import LinkSimulator


def filled_ledger(path: Path, blocks: int, config: Config | None = None) -> None:
    """Write a ledger of `blocks` blocks, one a second, that a service with `config` can take up."""
    config = config or demo_config()
    with Bookkeeper(config, path) as book:
        batches = LinkSimulator(config, seed=1).batches()
        while not book.commit_due:
            book.accept(next(batches))
        [result] = book.commit()
    tail = json.dumps(result, separators=(",", ":")).removeprefix('{"block":1')
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        db.execute("UPDATE blocks SET closed_at = closed_at - ?", (blocks,))
        db.execute(
            """WITH RECURSIVE ids(n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM ids WHERE n < ?)
            INSERT INTO blocks SELECT n, closed_at + n, status, key_bits, length_bits, error_rate,
                key_rate_hz, '{"block":' || n || ?
            FROM (SELECT * FROM blocks WHERE id = 1 LIMIT 1) CROSS JOIN ids""",
            (blocks, tail),
        )
        totals = json.loads(
            db.execute("SELECT value FROM state WHERE key = 'totals'").fetchone()[0]
        )
        totals = {
            name: str(float(value) * blocks) if isinstance(value, str) else value * blocks
            for name, value in totals.items()
        }
        db.execute("UPDATE state SET value = ? WHERE key = 'totals'", (json.dumps(totals),))
        db.execute("PRAGMA journal_mode = WAL")
