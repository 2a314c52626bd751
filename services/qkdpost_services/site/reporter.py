"""What a site shows: its ledger, each settled block, and its status."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

from qkdpost import Engine, InputError, Result
from qkdpost.engine import Progress
from qkdpost.printing import printable
from qkdpost.protocol.books import Books
from qkdpost.protocol.site import Site
from qkdpost.results import cautions
from qkdpost_services.service.intake import Tally
from qkdpost_services.service.journal import Journal
from qkdpost_services.service.status import Status
from qkdpost_services.storage.ledger.writer import Ledger
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.stock import Stock

_HEARTBEAT_SECONDS = 1.0
_EXPIRY_SECONDS = 3600


@dataclass(frozen=True)
class Outlets:
    on_block: Callable[[Result], object]
    http: str | None
    insecure: bool


class Mirror:
    """Copies settled blocks, in order, into an ordinary ledger."""

    def __init__(self, books: Books, ledger: Ledger) -> None:
        self._books, self._ledger = books, ledger
        self._records, copied = ledger.load().records, ledger.totals().blocks
        closed = books.engine.progress.blocks
        known = copied + 1 in books.waiting or any(books.settled_after(copied))
        if copied > closed or (copied < closed and not known):
            raise InputError(
                f"{ledger.path}: has {copied:,} blocks, but this site has closed {closed:,}: one "
                "of the two was replaced. Put the site's latest ledger back, or make new folders "
                "with `qkdpost pair`; the keys in stock stay good in the old ones"
            )
        books.forget(copied)

    def copy(self) -> list[Result]:
        """Call it only when the books are on disk."""
        if not (settled := list(self._books.settled_after(self._ledger.totals().blocks))):
            return []
        results = [printable(each.result) for each in settled]
        self._records += sum(result["records"] or 0 for result in results)
        seeds = {result["block"] or 0: seed for result, seed in settled if seed}
        self._ledger.store(Progress(self._records), results, None, seeds)
        self._books.forget(self._ledger.totals().blocks)
        return results


class Reporter:
    """Call `tick` often, whenever the site's memory has been committed."""

    def __init__(
        self, site: Site, database: SiteDatabase, outlets: Outlets, journal: Journal
    ) -> None:
        self._site, self._outlets, self._journal = site, outlets, journal
        self._stock = Stock(database)
        self.tally, self.stream, self.addresses = Tally(), None, dict[str, str]()
        self.peer_present, self.detections = False, 0
        """`detections` are those that Bob has read since his start, announced or not."""
        self._show: Callable[[dict[str, Any]], None] | None = None
        with ExitStack() as stack:
            self.ledger = stack.enter_context(Ledger(path := database.folder / "ledger"))
            self._mirror = Mirror(site.books, self.ledger)
            if outlets.http:
                from qkdpost_services.dashboard import Dashboard

                dashboard = stack.enter_context(Dashboard(outlets.http, path, outlets.insecure))
                self._show, self.addresses["http"] = dashboard.update, dashboard.url
            self._resources = stack.pop_all()
        self._status = Status(site.config, self, self, journal)
        self._first_seq = self._seq = site.books.seq
        self._records, self._detections = self.engine.progress.records, 0
        self._next_beat = self._next_expiry = 0.0
        self._efficiency: float | None = None
        self._faults: set[str] = set()
        self._copy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def engine(self) -> Engine:
        return self._site.books.engine

    def tick(self) -> None:
        if self._seq != self._site.books.seq:
            self._seq = self._site.books.seq
            self._copy()
        if (now := time.monotonic()) < self._next_beat:
            return
        self._next_beat = now + _HEARTBEAT_SECONDS
        self._journal.next_second()
        if self._show:
            self._show(self._status_now())
        elif now >= self._next_expiry:
            self._next_expiry = now + _EXPIRY_SECONDS
            self._stock.available_bits()

    def _copy(self) -> None:
        for result in self._mirror.copy():
            self._efficiency = result.get("leak_efficiency", self._efficiency)
            self._journal.block(result)
            faults = {text: text for text in cautions(result)}
            if reason := result.get("reason"):
                faults[reason[:60]] = reason
            for fault in faults.keys() - self._faults:
                self._journal.warn(f"block {result['block']}", faults[fault])
            self._faults = set(faults)
            self._outlets.on_block(result)

    def _status_now(self) -> dict[str, Any]:
        site, before = self._site, self._detections
        self.tally.batches, self._detections = self._seq - self._first_seq, self.detections
        self._records += self.detections - (before if before <= self.detections else 0)
        self._status.note_records(self._records)
        self._status.next_second()
        return self._status.to_map() | {
            "records": self.engine.progress.records,
            "site": {
                "side": site.side,
                "peer_present": self.peer_present,
                "waiting_blocks": len(site.books.waiting),
                "efficiency": self._efficiency,
                "available_bits": self._stock.available_bits(),
                "authentication_bits": sum(pool.bits for pool in site.pools),
                "authentication_share": min(pool.left / pool.full for pool in site.pools),
            },
        }
