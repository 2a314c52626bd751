"""A ledger's blocks as series, for the dashboard and the report."""

import json
import math
from collections.abc import Iterator
from typing import NamedTuple

from qkdpost import Result
from qkdpost.results import without_misfit_key
from qkdpost_services.storage.ledger.reader import LedgerReader

_BLOCKS_PER_READ = 2000
"""A long read would keep a running service's write-ahead log from being reused."""


class Spread(NamedTuple):
    """A quantity's mean, least and greatest value over some blocks."""

    mean: float
    low: float
    high: float


class Stretch(NamedTuple):
    """Consecutive blocks, or a single one. A quantity is None where none of them has it."""

    first: int
    last: int
    closed_at: float
    """When the last was stored, by the computer's clock."""
    provisional: int
    keyless: int
    misfits: int
    key_rate_hz: Spread | None
    key_share: Spread | None
    """Key bits per raw bit."""
    error_rate: Spread | None


_QUANTITIES = ("key_rate_hz", "1.0 * length_bits / max(key_bits, 1)", "error_rate")
# Inside a JSON string the quotes would be escaped, so only the key itself matches.
_FLAGS = ("status = 'provisional'", "length_bits = 0", """instr(result, '"misfit":') > 0""")


class History(LedgerReader):
    def recent(self, last: int, count: int) -> list[Result]:
        """The `count` blocks up to `last`, newest first."""
        query = "SELECT result FROM blocks WHERE id <= ? ORDER BY id DESC LIMIT ?"
        rows = self._query(query, last, count)
        return [without_misfit_key(json.loads(text)) for (text,) in rows]

    def closed_at(self, block: int) -> float:
        [(seconds,)] = self._query("SELECT closed_at FROM blocks WHERE id = ?", block)
        return float(seconds)

    def sample(self, first: int, last: int, most: int) -> list[Stretch]:
        """Evenly spaced single blocks, and the last. The time does not depend on the range."""
        step = stride(last - first + 1, most)
        # Multiples of the step, so that a chart does not pick other blocks at every refresh.
        ids = [*range(first + -first % step, last, step), last]
        rows = self._query(
            f"SELECT id, closed_at, {', '.join(_FLAGS + _QUANTITIES)} FROM blocks "
            f"WHERE id IN ({', '.join('?' * len(ids))}) ORDER BY id",
            *ids,
        )
        return [
            Stretch(row[0], *row[:5], *(None if v is None else Spread(v, v, v) for v in row[5:]))
            for row in rows
        ]

    def stretches(self, last: int, most: int) -> Iterator[Stretch]:
        """Every block up to `last`, gathered into at most `most` stretches. It reads them all."""
        step = stride(last, most)
        for first in range(1, last + 1, step):
            yield self._stretch(first, min(first + step - 1, last))

    def _stretch(self, first: int, last: int) -> Stretch:
        sums = [f"sum({flag})" for flag in _FLAGS]
        sums += [f"count({q}), total({q}), min({q}), max({q})" for q in _QUANTITIES]
        query = f"SELECT {', '.join(sums)} FROM blocks WHERE id BETWEEN ? AND ?"
        reads = [
            row
            for start in range(first, last + 1, _BLOCKS_PER_READ)
            for row in self._query(query, start, min(start + _BLOCKS_PER_READ - 1, last))
        ]
        provisional, keyless, misfits = (sum(row[index] for row in reads) for index in range(3))
        spreads = (_spread([row[at : at + 4] for row in reads if row[at]]) for at in (3, 7, 11))
        return Stretch(first, last, self.closed_at(last), provisional, keyless, misfits, *spreads)


def stride(blocks: int, most: int) -> int:
    """How many blocks one point stands for, if there may be `most` points."""
    return max(1, math.ceil(blocks / most))


def _spread(reads: list[tuple[int, float, float, float]]) -> Spread | None:
    if not reads:
        return None
    counts, totals, lows, highs = zip(*reads, strict=True)
    return Spread(sum(totals) / sum(counts), min(lows), max(highs))
