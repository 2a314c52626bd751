"""The status map, which heartbeats, the control socket and the dashboard all show."""

import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Protocol

from qkdpost import Config, Engine, QkdpostError
from qkdpost_services.dashboard.readings import abridged
from qkdpost_services.service.intake import Tally
from qkdpost_services.service.journal import Journal
from qkdpost_services.storage.ledger.writer import Ledger


class Book(Protocol):
    @property
    def engine(self) -> Engine: ...
    @property
    def ledger(self) -> Ledger: ...


class Input(Protocol):
    @property
    def tally(self) -> Tally: ...
    @property
    def stream(self) -> str | None: ...


class Status:
    """It tells only of records and blocks that are on disk."""

    def __init__(self, config: Config, book: Book, intake: Input, journal: Journal) -> None:
        self._book, self._intake, self._journal = book, intake, journal
        self._settings = {
            "link": config.link.to_map(),
            "method": config.method,
            "block_rule": config.block.model_dump(exclude_none=True),
            "ledger_id": book.ledger.id,
        }
        self._started = self._counted_at = self._rate_since = time.monotonic()
        self._records = self._records_before = book.engine.progress.records
        self._rate = 0.0
        self._preview: tuple[object, dict[str, Any] | None] = (None, None)
        self._last: dict[str, Any] | None = None
        self.storage_error: str | None = None

    def note_records(self, records: int) -> None:
        if records != self._records:
            self._records, self._counted_at = records, time.monotonic()

    def next_second(self) -> None:
        now = time.monotonic()
        self._rate = (self._records - self._records_before) / max(now - self._rate_since, 1e-3)
        self._records_before, self._rate_since = self._records, now

    def to_map(self) -> dict[str, Any]:
        now = time.monotonic()
        return {
            "time": time.time(),
            "uptime_s": now - self._started,
            "idle_s": now - self._counted_at,
            "records": self._records,
            "records_per_s": self._rate,
            **asdict(self._intake.tally),
            **self._book.ledger.totals().to_status(),
            **self._settings,
            "stream": self._intake.stream,
            "open_block": None if self.storage_error else self._open_block(),
            "last_block": self._last_block(),
            "storage_error": self.storage_error,
            "warnings": self._journal.recent(),
        }

    def _open_block(self) -> dict[str, Any] | None:
        if (block := self._book.engine.open_block) is None:
            return None
        state = block.to_map()  # all of it: a loss or a copy changes a block without a new batch
        if self._preview[0] != state:
            progress = {"fill": block.fill, "key_detections": block.key_detections}
            self._preview = state, abridged(block.result()) | progress
        return self._preview[1]

    def _last_block(self) -> dict[str, Any] | None:
        if last := self._book.ledger.totals().blocks:
            with suppress(QkdpostError):  # heartbeats must go on while the disk fails
                self._last = abridged(self._book.ledger.block(last))
        return self._last
