"""Control requests: what each may hold, and what it does."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field

from qkdpost import InputError, Result
from qkdpost.config.schema import Settings, Whole
from qkdpost.counts import PerIntensity
from qkdpost.errors import show, suggest
from qkdpost_services.storage.bookkeeper import Bookkeeper

Natural = Annotated[Whole, Field(ge=0, le=10**18)]


class _Blocks(Settings):
    after: Natural = 0


class _Finalize(Settings):
    block: Natural
    leak_bits: Natural
    key_errors: PerIntensity | None = None
    errors_disclosed: bool = False
    amend: bool = False


class _Discard(Settings):
    block: Natural
    reason: str = "no reason was given"


class Requests:
    """Answers requests. `commit` stores and publishes what is pending, or raises StorageError."""

    def __init__(
        self,
        book: Bookkeeper,
        *,
        status: Callable[[], dict[str, Any]],
        commit: Callable[[], None],
        publish: Callable[[Result], None],
    ) -> None:
        self._book, self._commit, self._publish = book, commit, publish
        self._operations: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
            "status": lambda fields: status(),
            "blocks": self._blocks,
            "close": self._close,
            "finalize": self._finalize,
            "discard": self._discard,
        }

    def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        op = request.pop("op", None)
        if not (isinstance(op, str) and op in self._operations):
            raise InputError(f"op = {show(op)}: is not known; {suggest(str(op), self._operations)}")
        return self._operations[op](request)

    def _blocks(self, fields: dict[str, Any]) -> dict[str, Any]:
        after = _Blocks.parse(fields, "blocks").after
        page = self._book.ledger.page(after)
        return {"blocks": page, "more": after + len(page) < self._book.ledger.totals().blocks}

    def _close(self, fields: dict[str, Any]) -> dict[str, Any]:
        Settings.parse(fields, "close")  # it takes none
        self._commit()  # so that nothing is closed while the disk is failing
        result = self._book.close_block()
        self._commit()
        return {"block": result}

    def _finalize(self, fields: dict[str, Any]) -> dict[str, Any]:
        request, ledger = _Finalize.parse(fields, "finalize"), self._book.ledger
        before = ledger.block(request.block)
        report = dict(request)
        # The setting tells of today's error correction, so it holds for older blocks too.
        if before["status"] == "provisional" or request.amend:
            report["errors_disclosed"] |= self._book.engine.terms.security.errors_disclosed
        return self._settled(before, ledger.finalize(**report))

    def _discard(self, fields: dict[str, Any]) -> dict[str, Any]:
        request, ledger = _Discard.parse(fields, "discard"), self._book.ledger
        before = ledger.block(request.block)
        return self._settled(before, ledger.discard(**dict(request)))

    def _settled(self, before: Result, after: Result) -> dict[str, Any]:
        if after != before:
            self._publish(after)
        return {"block": after}
