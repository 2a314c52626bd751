"""An HTTP server, with or without TLS, whose connections and request sizes are bounded.

Tornado speaks the protocol. This module decides who gets a connection, and for how long.
"""

import asyncio
import socket
import ssl
import time
import traceback
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, suppress
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

from tornado import httputil
from tornado.http1connection import HTTP1Connection, HTTP1ConnectionParameters
from tornado.iostream import IOStream, SSLIOStream, UnsatisfiableReadError

_SECONDS_WHEN_FULL = 0.25
_PATIENCE_FACTOR = 10
"""A head of up to this many times the limit is read, so that its refusal can be delivered."""


class Limits(NamedTuple):
    connections: int
    connection_seconds: float
    head_bytes: int
    body_bytes: int


class Request(NamedTuple):
    method: str
    target: str
    """The path and the query."""
    host: str | None
    """Whom the client meant to ask. HTTP/1.0 need not say."""
    body: bytes
    certificate: Mapping[str, object] | None
    """The client's, as `ssl.SSLSocket.getpeercert` gives it."""


class Response(NamedTuple):
    status: HTTPStatus
    content_type: str
    body: bytes

    @classmethod
    def text(cls, status: HTTPStatus, text: str) -> "Response":
        return cls(status, "text/plain; charset=utf-8", f"{text}\n".encode(errors="replace"))


class HttpServer:
    """One request for each connection. `headers` go with every response of `answer`."""

    def __init__(
        self,
        answer: Callable[[Request], Awaitable[Response]],
        limits: Limits,
        headers: Mapping[str, str],
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._answer, self._limits, self._headers, self._tls = answer, limits, headers, tls
        self._parameters = HTTP1ConnectionParameters(
            no_keep_alive=True,
            max_header_size=_PATIENCE_FACTOR * limits.head_bytes,
            max_body_size=limits.body_bytes,
        )
        self._opened_at: dict[asyncio.Task[None], float] = {}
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

    async def _make_room(self) -> None:
        """The oldest connection gives way, so that stalled ones cannot lock the others out."""
        while len(self._opened_at) >= self._limits.connections:
            oldest, opened_at = next(iter(self._opened_at.items()))
            patience = max(0, opened_at + _SECONDS_WHEN_FULL - time.monotonic())
            done, _ = await asyncio.wait(
                self._opened_at, timeout=patience, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                oldest.cancel()
                await asyncio.wait([oldest])

    async def _attend(self, client: socket.socket) -> None:
        with suppress(OSError), client, closing(self._stream(client)) as stream:
            connection = HTTP1Connection(stream, is_client=False, params=self._parameters)
            async with (
                asyncio.timeout(self._limits.connection_seconds),
                asyncio.TaskGroup() as work,
            ):
                message = _Message(lambda: work.create_task(self._reply(connection, message)))
                with suppress(OSError, UnsatisfiableReadError):
                    await connection.read_response(message)
            # Closing with bytes unread resets the connection, so end the reply first.
            client.shutdown(socket.SHUT_WR)

    def _stream(self, client: socket.socket) -> IOStream:
        if self._tls is None:
            return _LentStream(client)
        wrapped = self._tls.wrap_socket(client, server_side=True, do_handshake_on_connect=False)
        return SSLIOStream(wrapped)

    async def _reply(self, connection: HTTP1Connection, message: "_Message") -> None:
        peer = connection.stream.socket
        certificate = peer.getpeercert() if isinstance(peer, ssl.SSLSocket) else None
        status, content_type, body = await self._respond(message, certificate)
        headers = httputil.HTTPHeaders(self._headers)
        headers["Date"] = httputil.format_timestamp(time.time())
        headers["Content-Type"], headers["Content-Length"] = content_type, str(len(body))
        start = httputil.ResponseStartLine("HTTP/1.1", status.value, status.phrase)
        if isinstance(connection.stream, _LentStream):
            connection.stream.close()
            connection.stream = _LentStream(peer)
        with suppress(OSError), closing(connection.stream) as stream:
            connection.write_headers(start, headers, None if message.method == "HEAD" else body)
            await stream.write(b"")  # done when all before it has been sent

    async def _respond(
        self, message: "_Message", certificate: Mapping[str, object] | None
    ) -> Response:
        if message.head_bytes > self._limits.head_bytes:
            rule = f"A request may take {self._limits.head_bytes:,} bytes."
            return Response.text(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, rule)
        try:
            target, host = message.address()
        except ValueError:
            return Response.text(HTTPStatus.BAD_REQUEST, "Send a path, and one Host header.")
        request = Request(message.method, target, host, bytes(message.body), certificate)
        try:
            return await self._answer(request)
        except Exception:
            if not self._has_failed:  # a page that asks every second must not fill the log
                traceback.print_exc()
            self._has_failed = True
            return Response.text(HTTPStatus.INTERNAL_SERVER_ERROR, "See the service's log.")


class _LentStream(IOStream):
    """Leaves its socket open.

    Tornado closes a stream when the client stops sending, though it may still be listening.
    So the reply goes through a second stream, which never reads.
    """

    def close_fd(self) -> None:
        pass


class _Message(httputil.HTTPMessageDelegate):
    """Gathers a request as Tornado reads it, and calls `when_whole`."""

    def __init__(self, when_whole: Callable[[], object]) -> None:
        self._when_whole = when_whole
        self.body = bytearray()

    def headers_received(
        self,
        start_line: httputil.RequestStartLine | httputil.ResponseStartLine,
        headers: httputil.HTTPHeaders,
    ) -> None:
        self.method, self._target, self._version = map(str, start_line)
        self._hosts = headers.get_list("Host")
        lines = [" ".join(map(str, start_line)), *map(": ".join, headers.get_all()), ""]
        self.head_bytes = sum(len(line) + len("\r\n") for line in lines)

    def data_received(self, chunk: bytes) -> None:
        self.body += chunk

    def finish(self) -> None:
        self._when_whole()

    def address(self) -> tuple[str, str | None]:
        """The target and the host, by RFC 9112, section 3.2. Raises ValueError."""
        if len(self._hosts) > 1 or not (self._hosts or self._version == "HTTP/1.0"):
            raise ValueError
        if not self._target.lower().startswith(("http://", "https://")):
            return self._target, next(iter(self._hosts), None)
        url = urlsplit(self._target)
        return (url.path or "/") + (url.query and f"?{url.query}"), url.netloc
