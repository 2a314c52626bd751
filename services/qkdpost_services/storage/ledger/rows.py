"""A block's row, whose seal also covers its seed: neither can change or vanish unnoticed."""

import json
import sqlite3
from typing import NamedTuple

from qkdpost import Result
from qkdpost.printing import printable
from qkdpost.results import raw_bits
from qkdpost_services.storage.ledger.seals import seal

encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

_COLUMNS = "id, closed_at, status, key_bits, length_bits, error_rate, key_rate_hz, result"
_FROM = "FROM blocks LEFT JOIN seeds ON block = id WHERE id = ?"
SELECT_VERSION_1 = f"SELECT {_COLUMNS}, digest, NULL, NULL {_FROM}"
SELECT = f"SELECT {_COLUMNS}, digest, hashed_at, seal {_FROM}"


class BlockRow(NamedTuple):
    id: int
    closed_at: float
    status: str
    key_bits: int
    length_bits: int
    error_rate: float | None
    key_rate_hz: float | None
    text: str
    seed: str | None = None
    """The digest of the seed, if the block was hashed."""
    hashed_at: float | None = None

    @property
    def result(self) -> Result:
        result: Result = json.loads(self.text)
        return printable(result)

    @property
    def seal(self) -> int:
        return seal("blocks", self)

    def is_consistent(self) -> bool:
        """All that can be checked without a seal: the columns repeat the result."""
        try:
            result = self.result
            complete = result.keys() >= Result.__required_keys__
            return complete and row_of(result, self.closed_at)[:7] == self[:7]
        except (AttributeError, LookupError, TypeError, ValueError):
            return False

    def insert(self, db: sqlite3.Connection) -> None:
        db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*self[:8], self.seal))
        if self.seed:
            db.execute("INSERT INTO seeds VALUES (?, ?, ?)", (self.id, *self[-2:]))

    def update(self, db: sqlite3.Connection) -> None:
        db.execute(
            f"UPDATE blocks SET ({_COLUMNS.removeprefix('id, ')}, seal)"
            " = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) WHERE id = ?1",
            (*self[:8], self.seal),
        )


def row_of(result: Result, closed_at: float) -> BlockRow:
    error_rate, key_rate = (_real(result["error_rate"]), _real(result["key_rate_hz"]))
    figures = result["status"], raw_bits(result), result["length_bits"], error_rate, key_rate
    return BlockRow(result["block"] or 0, closed_at, *figures, encode(result))


def _real(number: float | None) -> float | None:
    """As SQLite gives it back, which keeps no −0."""
    return None if number is None else float(number) + 0.0
