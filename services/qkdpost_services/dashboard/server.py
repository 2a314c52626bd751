"""A read-only HTTP server whose connections, request sizes and CPU time are all bounded.

http.server has no bound on the first or the last, and gives each stalled client a thread.
"""

import asyncio
import math
import re
import socket
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

from qkdpost_services.dashboard.listener import Hosts

MAX_CONNECTIONS = 128
MAX_REQUEST_BYTES = 32 * 1024
"""Browsers send along the cookies of every other program on localhost."""
CONNECTION_SECONDS = 10
_SECONDS_WHEN_FULL = 0.25
CPU_SHARE = 0.05
"""Niceness alone would let a flood take an idle core, and with it caches and memory's speed."""
_QUERY_CPU_SHARE = 0.025
_CPU_BURST_SECONDS = 0.25

_REQUEST_LINE = re.compile(r"([A-Z]+) (\S+) HTTP/1\.[01]")
_HEADERS = (
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'\r\n"
    "X-Content-Type-Options: nosniff\r\n"
    "Cross-Origin-Resource-Policy: same-origin\r\n"
    "Referrer-Policy: no-referrer\r\n"
    "Cache-Control: no-store\r\n"
    "Allow: GET, HEAD\r\n"
    "Connection: close\r\n"
)
_WRONG_HOST = (
    "The Host header does not name this service. Use its numeric address or the name given to "
    "--http, and have a proxy send that."
)


class Response(NamedTuple):
    status: HTTPStatus
    content_type: str
    body: bytes

    @classmethod
    def text(cls, status: HTTPStatus, text: str) -> "Response":
        return cls(status, "text/plain; charset=utf-8", f"{text}\n".encode(errors="replace"))

    @property
    def head(self) -> bytes:
        return (
            f"HTTP/1.1 {self.status.value} {self.status.phrase}\r\n{_HEADERS}"
            f"Content-Type: {self.content_type}\r\nContent-Length: {len(self.body)}\r\n\r\n"
        ).encode()


class Server:
    """One request for each connection. `answer` gets its path and query."""

    def __init__(self, answer: Callable[[str], Response], hosts: Hosts) -> None:
        self._answer, self._hosts = answer, hosts
        self._opened_at: dict[asyncio.Task[None], float] = {}
        self._budget, self._spent = _CpuBudget(CPU_SHARE), time.process_time()
        self._query_budget, self._query_turn = _CpuBudget(_QUERY_CPU_SHARE), asyncio.Lock()
        self._has_failed = False

    async def serve(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            await self._make_room()
            with suppress(OSError):  # the client has already left
                client, _ = await asyncio.get_running_loop().sock_accept(listener)
                task = asyncio.create_task(self._attend(client))
                self._opened_at[task] = time.monotonic()
                task.add_done_callback(self._opened_at.pop)
            await asyncio.sleep(0)
            self._rest()

    def _rest(self) -> None:
        """Hold the whole server still until it is within its share of the CPU."""
        before, self._spent = self._spent, time.process_time()
        if seconds := self._budget.charge(self._spent - before):
            time.sleep(seconds)

    async def _make_room(self) -> None:
        """The oldest connection gives way, so that stalled ones cannot lock a health check out."""
        while len(self._opened_at) >= MAX_CONNECTIONS:
            oldest, opened_at = next(iter(self._opened_at.items()))
            patience = max(0, opened_at + _SECONDS_WHEN_FULL - time.monotonic())
            done, _ = await asyncio.wait(
                self._opened_at, timeout=patience, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                oldest.cancel()
                await asyncio.wait([oldest])

    async def _attend(self, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with client, suppress(OSError):
            async with asyncio.timeout(CONNECTION_SECONDS):
                request = await self._receive(client)
                response = await self._respond(request.decode("latin-1"))
                body = b"" if request.startswith(b"HEAD ") else response.body
                await loop.sock_sendall(client, response.head + body)
                client.shutdown(socket.SHUT_WR)
                # Closing on unread input would reset the connection, and lose the reply with it.
                for _ in range(8):
                    if not await loop.sock_recv(client, MAX_REQUEST_BYTES):
                        return

    async def _receive(self, client: socket.socket) -> bytes:
        request = b""
        while b"\r\n\r\n" not in request and (room := MAX_REQUEST_BYTES - len(request)):
            if not (piece := await asyncio.get_running_loop().sock_recv(client, room)):
                raise ConnectionAbortedError
            request += piece
            self._rest()
        return request

    async def _respond(self, request: str) -> Response:
        head, ended, _ = request.partition("\r\n\r\n")
        if not ended:
            rule = f"A request may take {MAX_REQUEST_BYTES:,} bytes."
            return Response.text(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, rule)
        first, *headers = head.split("\r\n")
        hosts = [line[5:] for line in headers if line[:5].lower() == "host:"]
        if not (parts := _REQUEST_LINE.fullmatch(first)) or len(hosts) != 1:
            return Response.text(HTTPStatus.BAD_REQUEST, "Send HTTP/1.1 with one Host header.")
        if not self._hosts.allow(hosts[0]):
            return Response.text(HTTPStatus.FORBIDDEN, _WRONG_HOST)
        if parts[1] not in ("GET", "HEAD"):
            return Response.text(HTTPStatus.METHOD_NOT_ALLOWED, "The dashboard is read-only.")
        if "?" not in parts[2]:
            return self._answer_safely(parts[2])
        # No cache holds every query's page, so they queue apart and cannot delay a health check.
        async with self._query_turn:
            await asyncio.sleep(self._query_budget.charge(0))
            before = time.process_time()
            response = self._answer_safely(parts[2])
            self._query_budget.charge(time.process_time() - before)
        return response

    def _answer_safely(self, target: str) -> Response:
        try:
            return self._answer(target)
        except Exception:
            if not self._has_failed:  # a page that asks every second must not fill the log
                traceback.print_exc()
            self._has_failed = True
            return Response.text(HTTPStatus.INTERNAL_SERVER_ERROR, "See the service's log.")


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
