"""The other end of --subscribe, for hardware that cannot wait. What is lost becomes a gap."""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

import zmq
from numpy.typing import ArrayLike

from qkdpost import Link
from qkdpost.formats import wire
from qkdpost.records import check_stream
from qkdpost_services.clients.base import Client, own_batches
from qkdpost_services.transport import addresses
from qkdpost_services.transport.curve import ClientKeys

_QUEUED_BATCHES = 256
_LINGER_MS = 10_000


class Publisher(Client):
    """Binds `address` and publishes one stream's records. `send` never waits.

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
        self._seq = 0
        super().__init__(address, keys, zmq.XPUB)

    def _attach(self) -> None:
        self._socket.sndhwm, self._socket.linger = _QUEUED_BATCHES, _LINGER_MS
        public = self._insecure or self._keys is not None
        self.address = addresses.bind(self._socket, self.address, may_be_public=public)

    def wait_for_service(self, timeout: float | None = 60) -> None:
        """Wait until a service has subscribed. What is sent before then is lost."""
        seconds = math.inf if timeout is None else timeout
        deadline = time.monotonic() + seconds
        while not (self._ready(deadline - time.monotonic()) and self._socket.recv()[:1] == b"\1"):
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
            self._socket.send_multipart(wire.encode_batch(replace(batch, seq=self._seq)))
            self._seq += 1
