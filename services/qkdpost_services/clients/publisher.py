"""The other end of --subscribe, for hardware that cannot wait. What is lost becomes a gap."""

import logging
import secrets
import time
import weakref
from collections.abc import Iterable
from dataclasses import replace

import zmq
from numpy.typing import ArrayLike

from qkdpost import Batch, Link
from qkdpost.formats import wire
from qkdpost.records import check_stream
from qkdpost_services.clients.base import Client, own_batches, patience, wait_for_input
from qkdpost_services.transport import addresses
from qkdpost_services.transport.curve import ClientKeys, Socket

_QUEUED_BATCHES = 256
_RECEIPT_SECONDS = 10
_REPEAT_SECONDS = 0.5
_JOINS, _LEAVES = b"\1", b"\0"


class Publisher(Client):
    """Binds `address` and publishes one stream's records. `send` never waits.

    Closing waits up to 10 s for the service to read the rest, and logs a warning if it has not.
    An address that other machines can reach needs `keys`, or `insecure`.
    """

    def __init__(
        self,
        address: str,
        stream: str,
        *,
        link: Link | None = None,
        keys: ClientKeys | None = None,
        insecure: bool = False,
    ) -> None:
        self.stream, self._link, self._insecure = check_stream(stream), link, insecure
        super().__init__(address, keys, zmq.XPUB)
        self._run = _Run(self._socket, self.address, self.stream, link)
        # Made after the socket's finalizer, so that it runs first if nobody calls `close`.
        self._end = weakref.finalize(self, self._run.end)

    def close(self) -> None:
        try:
            self._end()
        finally:
            super().close()

    def _attach(self) -> None:
        self._socket.sndhwm, self._socket.linger = _QUEUED_BATCHES, 1000 * _RECEIPT_SECONDS
        self._socket.setsockopt(zmq.XPUB_VERBOSER, 1)  # tell of every subscriber, not the first
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)  # until the first overflow, so that we see it
        public = self._insecure or self._keys is not None
        self.address = addresses.bind(self._socket, self.address, may_be_public=public)

    def wait_for_service(self, timeout: float | None = 60) -> None:
        """Wait until a service has subscribed. What is sent before then is lost."""
        seconds = patience(timeout)
        deadline = time.monotonic() + seconds
        while not (self._ready(deadline - time.monotonic()) and self._run.hear()[:1] == _JOINS):
            if time.monotonic() >= deadline:
                raise self._no_answer(seconds)

    def send(
        self,
        pulses: ArrayLike,
        codes: ArrayLike,
        *,
        gaps: Iterable[tuple[int, int]] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        for batch in own_batches(self.stream, self._link, pulses, codes, gaps, warnings):
            self._run.send(batch)


class _Run:
    """Numbers the batches, and keeps the connection up until the last one has been read.

    Lingering is not enough: on ipc, a receiver whose queue is full when the connection closes
    throws away all that the kernel still holds for it.
    """

    def __init__(self, socket: Socket, address: str, stream: str, link: Link | None) -> None:
        self._socket, self._address, self._stream, self._link = socket, address, stream, link
        self._batches = self._services = 0
        self._overflowed = False

    def send(self, batch: Batch) -> None:
        self._transmit(wire.encode_batch(replace(batch, seq=self._batches)))
        self._batches += 1

    def hear(self) -> bytes:
        """The next change of a subscription."""
        news = self._socket.recv()
        self._services += (news == _JOINS + wire.RECORDS) - (news == _LEAVES + wire.RECORDS)
        return news

    def end(self) -> None:
        if self._batches and not self._is_read_to_the_end():
            logging.getLogger("qkdpost").warning(
                f"{self._address}: the last batches of stream {self._stream} may be lost, since "
                "their receipt was not confirmed. The service is gone, stalled or an older release."
            )

    def _is_read_to_the_end(self) -> bool:
        while addresses.has_input(self._socket):
            self.hear()
        token, receipts = secrets.token_hex(8), 0
        last = wire.encode_end(self._stream, self._batches, self._link, token)
        deadline = time.monotonic() + _RECEIPT_SECONDS
        self._transmit(last)
        while receipts < self._services:
            if time.monotonic() >= deadline:
                self._socket.linger = 0  # it has had its time
                return False
            if wait_for_input(self._socket, _REPEAT_SECONDS):
                receipts += self.hear() == _JOINS + wire.RECEIPT + token.encode()
            elif self._overflowed:  # so the end may have been dropped as well
                self._transmit(last)
        return receipts > 0

    def _transmit(self, frames: list[wire.Frame]) -> None:
        try:
            self._socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:  # from now on drop for a subscriber that is behind, and serve the others
            self._overflowed = True
            self._socket.setsockopt(zmq.XPUB_NODROP, 0)
            self._socket.send_multipart(frames)
