"""An HTTP server, with or without TLS, whose connections and request sizes are bounded.

Tornado speaks the protocol. This module decides who gets a connection, and for how long.
"""

import asyncio
import select
import socket
import ssl
import time
import traceback
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

from tornado import httputil
from tornado.http1connection import HTTP1Connection, HTTP1ConnectionParameters
from tornado.iostream import IOStream, SSLIOStream, UnsatisfiableReadError

from qkdpost_services.transport import tls as handshakes

_HEAD_PATIENCE, _BODY_PATIENCE = 10, 512
"""So many times the limit is read, so that its refusal can be delivered."""


class Limits(NamedTuple):
    connections: int
    connection_seconds: float
    head_bytes: int
    body_bytes: int
    seconds_when_full: float = 0.25
    """How long a connection lasts at least, however many others wait."""
    clients: int | None = None
    """With more connections past their handshake, a request is answered that it must wait."""


class Request(NamedTuple):
    method: str
    target: str
    """The path and the query."""
    host: str | None
    """Whom the client meant to ask. HTTP/1.0 need not say."""
    body: bytes
    certificate: Mapping[str, object] | None
    """The client's, as `ssl.SSLSocket.getpeercert` gives it."""
    client_has_left: Callable[[], bool] = lambda: False


class Response(NamedTuple):
    status: HTTPStatus
    content_type: str
    body: bytes

    @classmethod
    def text(cls, status: HTTPStatus, text: str) -> "Response":
        return cls(status, "text/plain; charset=utf-8", f"{text}\n".encode(errors="replace"))


class HttpServer:
    """One request for each connection. `headers` go with every response of `answer`.

    `complaint` words its own refusals. `on_refusal` gets a failed handshake's client and cause.
    """

    def __init__(
        self,
        answer: Callable[[Request], Awaitable[Response]],
        limits: Limits,
        headers: Mapping[str, str],
        tls: ssl.SSLContext | None = None,
        *,
        complaint: Callable[[HTTPStatus, str], Response] = Response.text,
        on_refusal: Callable[[str, str], object] = lambda client, cause: None,
    ) -> None:
        self._complaint, self._on_refusal, self._clients = complaint, on_refusal, 0
        self._answer, self._limits, self._headers, self._tls = answer, limits, headers, tls
        self._parameters = HTTP1ConnectionParameters(
            no_keep_alive=True,
            max_header_size=_HEAD_PATIENCE * limits.head_bytes,
            max_body_size=_BODY_PATIENCE * limits.body_bytes,
        )
        self._opened_at: dict[asyncio.Task[None], float] = {}
        self._replying: set[asyncio.Task[object]] = set()
        self._has_failed = False

    async def serve(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            await self._make_room()
            with suppress(OSError):  # the client has already left
                client, place = await asyncio.get_running_loop().sock_accept(listener)
                task = asyncio.create_task(self._attend(client, place[0]))
                self._opened_at[task] = time.monotonic()
                task.add_done_callback(self._opened_at.pop)
            await asyncio.sleep(0)

    async def finish(self) -> None:
        """After `serve`, let the replies that are under way go out."""
        while self._replying:
            await asyncio.wait(self._replying)

    async def _make_room(self) -> None:
        """The oldest connection gives way, so that stalled ones cannot lock the others out."""
        while len(self._opened_at) >= self._limits.connections:
            oldest, opened_at = next(iter(self._opened_at.items()))
            patience = max(0, opened_at + self._limits.seconds_when_full - time.monotonic())
            done, _ = await asyncio.wait(
                self._opened_at, timeout=patience, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                oldest.cancel()
                await asyncio.wait([oldest])

    async def _attend(self, client: socket.socket, address: str) -> None:
        with suppress(OSError), client:
            async with asyncio.timeout(self._limits.connection_seconds):
                if self._tls is None:
                    await self._converse(_LentStream(client))
                    # Closing with bytes unread resets the connection, so end the reply first.
                    client.shutdown(socket.SHUT_WR)
                else:
                    await self._attend_in_private(self._tls, client, address)

    async def _attend_in_private(
        self, tls: ssl.SSLContext, plain: socket.socket, address: str
    ) -> None:
        # The reply is several records, and the last must not wait for an acknowledgement.
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with tls.wrap_socket(plain, server_side=True, do_handshake_on_connect=False) as client:
            try:
                await handshakes.shake_hands(client)
            except OSError as error:
                self._on_refusal(address, handshakes.cause(error))
                await handshakes.let_alert_arrive(client)
            else:
                if not await self._converse(SSLIOStream(client)):  # curl checks the host only now
                    self._on_refusal(address, handshakes.HUNG_UP)

    async def _converse(self, stream: IOStream) -> bool:
        """Returns whether a request began."""
        connection = HTTP1Connection(stream, is_client=False, params=self._parameters)
        self._clients += 1
        try:
            async with asyncio.TaskGroup() as work:
                message = _Message(
                    lambda: work.create_task(self._reply(connection, message)),
                    self._limits.body_bytes,
                )
                with suppress(OSError, UnsatisfiableReadError):
                    await connection.read_response(message)
        finally:
            self._clients -= 1
            stream.close()
        return bool(message.head_bytes)

    async def _reply(self, connection: HTTP1Connection, message: "_Message") -> None:
        peer = connection.stream.socket
        if peer is None:
            return  # the client has left
        if task := asyncio.current_task():
            self._replying.add(task)
            task.add_done_callback(self._replying.discard)
        status, content_type, body = await self._respond(message, peer)
        headers = httputil.HTTPHeaders(self._headers)
        headers["Date"] = httputil.format_timestamp(time.time())
        headers["Content-Type"], headers["Content-Length"] = content_type, str(len(body))
        start = httputil.ResponseStartLine("HTTP/1.1", status.value, status.phrase)
        if isinstance(connection.stream, _LentStream):
            connection.stream.close()
            connection.stream = _LentStream(peer)
        with suppress(OSError), closing(connection.stream) as stream:
            connection.write_headers(start, headers, None if message.method == "HEAD" else body)
            # Done when all before it has been sent. Tornado's future must not be cancelled.
            await asyncio.shield(stream.write(b""))

    async def _respond(self, message: "_Message", peer: socket.socket) -> Response:
        if message.head_bytes > self._limits.head_bytes:
            rule = f"A request may take {self._limits.head_bytes:,} bytes."
            return self._complaint(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, rule)
        if message.body_bytes > (most := self._limits.body_bytes):
            return self._complaint(HTTPStatus.BAD_REQUEST, f"A body may take {most:,} bytes.")
        if self._clients > (most := self._limits.clients or self._clients):
            rule = f"Over {most:,} connections are open. Try again."
            return self._complaint(HTTPStatus.SERVICE_UNAVAILABLE, rule)
        try:
            target, host = message.address()
        except ValueError:
            return self._complaint(HTTPStatus.BAD_REQUEST, "Send a path, and one Host header.")
        certificate = peer.getpeercert() if isinstance(peer, ssl.SSLSocket) else None
        body, has_left = bytes(message.body), partial(_has_hung_up, peer)
        request = Request(message.method, target, host, body, certificate, has_left)
        try:
            return await self._answer(request)
        except Exception:
            if not self._has_failed:  # a page that asks every second must not fill the log
                traceback.print_exc()
            self._has_failed = True
            return self._complaint(HTTPStatus.INTERNAL_SERVER_ERROR, "See the service's log.")


def _has_hung_up(peer: socket.socket) -> bool:
    if peer.fileno() < 0:
        return True
    watch = select.poll()
    watch.register(peer, getattr(select, "POLLRDHUP", 0))
    return bool(watch.poll(0))


class _LentStream(IOStream):
    """Leaves its socket open.

    Tornado closes a stream when the client stops sending, though it may still be listening.
    So the reply goes through a second stream, which never reads.
    """

    def close_fd(self) -> None:
        pass


class _Message(httputil.HTTPMessageDelegate):
    """Gathers a request as Tornado reads it, and calls `when_whole`."""

    def __init__(self, when_whole: Callable[[], object], most_bytes: int) -> None:
        self._when_whole, self._most_bytes = when_whole, most_bytes
        self.body, self.body_bytes, self.head_bytes = bytearray(), 0, 0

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
        self.body_bytes += len(chunk)
        if self.body_bytes <= self._most_bytes:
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
