"""A ledger's blocks as series, for the dashboard and the report."""

import math
import os
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from qkdpost import Result
from qkdpost.figures import covered_pulses, link_time, per_intensity, total_loss_db
from qkdpost.results import without_misfit_key
from qkdpost_services.storage.ledger.reader import LedgerReader
from qkdpost_services.storage.ledger.rows import BlockRow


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
    loss_db: Spread | None = None
    link_s: float | None = None
    """Its middle, by the link's clock. Only `losses` fills these two in."""


class History(LedgerReader):
    """It leaves damaged blocks out, and notes them in `damaged`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path)
        self.damaged: set[int] = set()

    def recent(self, last: int, count: int) -> list[Result]:
        """The `count` blocks up to `last`, newest first."""
        ids = range(last, max(0, last - count), -1)
        return [without_misfit_key(row.result) for row in self._rows(ids)]

    def closed_at(self, block: int) -> float:
        """For a damaged block, a neighbour's time."""
        for row in self._rows(chain(range(block, 0, -1), range(block, self.totals().blocks + 1))):
            return row.closed_at
        raise self.damage_in([block])

    def sample(self, first: int, last: int, most: int) -> list[Stretch]:
        """Evenly spaced single blocks, and the last. The time does not depend on the range."""
        return [_single(row) for row in self._rows(_spaced(first, last, most))]

    def losses(self, first: int, last: int, most: int) -> list[Stretch]:
        """The same, with what only their whole results tell."""
        return [_with_loss(_single(r), r.result) for r in self._rows(_spaced(first, last, most))]

    def stretches(self, last: int, most: int) -> Iterator[Stretch]:
        """Every block up to `last`, gathered into at most `most` stretches. It reads them all."""
        step = stride(last, most)
        for first in range(1, last + 1, step):
            ids = range(first, min(first + step, last + 1))
            if figures := [_figures(row) for row in self._rows(ids)]:
                yield _stretch(first, ids[-1], figures)

    def _rows(self, ids: Iterable[int]) -> Iterator[BlockRow]:
        for block in ids:
            if row := self._intact(block):
                yield row
            else:
                self.damaged.add(block)


def _spaced(first: int, last: int, most: int) -> list[int]:
    step = stride(last - first + 1, most)
    # Multiples of the step, so that a chart does not pick other blocks at every refresh.
    return [*range(first + -first % step, last, step), last] if last else []


def _single(row: BlockRow) -> Stretch:
    return _stretch(row.id, row.id, [_figures(row)])


def _with_loss(stretch: Stretch, result: Result) -> Stretch:
    loss = total_loss_db(per_intensity(result, covered_pulses(result)))
    times = link_time(result)
    return stretch._replace(
        loss_db=_spread([loss and max(0, loss)]), link_s=times and sum(times) / 2
    )


def _figures(row: BlockRow) -> tuple[float | None, ...]:
    # Inside a JSON string the quotes would be escaped, so only the key itself matches.
    flags = row.status == "provisional", not row.length_bits, '"misfit":' in row.text
    share = row.length_bits / max(row.key_bits, 1)
    return row.closed_at, *flags, row.key_rate_hz, share, row.error_rate


def _stretch(first: int, last: int, figures: list[tuple[float | None, ...]]) -> Stretch:
    times, provisional, keyless, misfits, *quantities = zip(*figures, strict=True)
    flagged = sum(provisional), sum(keyless), sum(misfits)
    rate, share, errors = map(_spread, quantities)
    return Stretch(first, last, times[-1], *flagged, rate, share, errors)


def stride(blocks: int, most: int) -> int:
    """How many blocks one point stands for, if there may be `most` points."""
    return max(1, math.ceil(blocks / most))


def _spread(values: Iterable[float | None]) -> Spread | None:
    known = [value for value in values if value is not None]
    return Spread(sum(known) / len(known), min(known), max(known)) if known else None
