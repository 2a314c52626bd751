"""The dashboard's terms of service: read-only, for our own host names, on little CPU time."""

import asyncio
import math
import selectors
import socket
import time
from collections.abc import Callable
from http import HTTPStatus

from qkdpost_services.transport.http import HttpServer, Limits, Request, Response
from qkdpost_services.transport.listener import Hosts

# Browsers send along the cookies of every other program on localhost. A body is read only so that
# the refusal of its method arrives.
LIMITS = Limits(connections=128, connection_seconds=10, head_bytes=2**15, body_bytes=2**18)
CPU_SHARE = 0.05
"""Niceness alone would let a flood take an idle core, and with it caches and memory's speed."""
_QUERY_CPU_SHARE = 0.025
_CPU_BURST_SECONDS = 0.25

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
    "Connection": "close",
}
_WRONG_HOST = (
    "The Host header does not name this service. Use its numeric address or the name given to "
    "--http, and have a proxy send that."
)


class Server:
    """`answer` gets a request's path and query."""

    def __init__(self, answer: Callable[[str], Response], hosts: Hosts) -> None:
        self._answer, self._hosts = answer, hosts
        self._query_budget, self._query_turn = _CpuBudget(_QUERY_CPU_SHARE), asyncio.Lock()

    async def serve(self, listener: socket.socket) -> None:
        await HttpServer(self._respond, LIMITS, _HEADERS).serve(listener)

    async def _respond(self, request: Request) -> Response:
        # Only a browser can be tricked into asking, and every browser names the host.
        if request.host is not None and not self._hosts.allow(request.host):
            return Response.text(HTTPStatus.FORBIDDEN, _WRONG_HOST)
        if request.method not in ("GET", "HEAD"):
            return Response.text(HTTPStatus.METHOD_NOT_ALLOWED, "The dashboard is read-only.")
        if "?" not in request.target:
            return self._answer(request.target)
        # No cache holds every query's page, so they queue apart and cannot delay a health check.
        async with self._query_turn:
            if seconds := self._query_budget.charge(0):
                await asyncio.sleep(seconds)
            before = time.process_time()
            try:
                return self._answer(request.target)
            finally:
                self._query_budget.charge(time.process_time() - before)


class ThriftySelector(selectors.DefaultSelector):
    """Holds its whole event loop still, until the process is within its share of the CPU."""

    def __init__(self) -> None:
        super().__init__()
        self._budget, self._spent = _CpuBudget(CPU_SHARE), time.process_time()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        before, self._spent = self._spent, time.process_time()
        if seconds := self._budget.charge(self._spent - before):
            time.sleep(seconds)
        return super().select(timeout and max(0, timeout - seconds))


class _CpuBudget:
    """A share of one core, of which a burst may be spent at once."""

    def __init__(self, share: float) -> None:
        self._share, self._paid_off_at = share, -math.inf

    def charge(self, cpu_seconds: float) -> float:
        """How many seconds to rest, to be within the share again."""
        now = time.monotonic()
        saved_since = max(self._paid_off_at, now - _CPU_BURST_SECONDS / self._share)
        self._paid_off_at = saved_since + cpu_seconds / self._share
        return max(0, self._paid_off_at - now)
