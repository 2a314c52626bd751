"""The client of --ingest: it keeps each batch until the service has it on disk."""

import math
import secrets
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import zmq
from numpy.typing import ArrayLike

from qkdpost import Batch, InputError, Link, QkdpostError
from qkdpost.formats import wire
from qkdpost.records import MAX_WARNINGS, MISFIT, check_stream
from qkdpost_services.clients.base import Client, own_batches, patience
from qkdpost_services.transport.addresses import has_input
from qkdpost_services.transport.curve import ClientKeys

_WINDOW_RECORDS = 2**23
"""More than the service counts in one turn, so that it never waits for us."""
_WINDOW_BATCHES = 1024
_RETRY_SECONDS = 0.5
# The service never sees skipped records, and a short overlap may hold no landmark.
_RENUMBERED = MISFIT + (
    "The stream was sent again, but without the last pulse that had been counted. If its pulses "
    "were renumbered, as by a longer pattern, this block holds detections a second time."
)


class Producer(Client):
    """Sends one stream's records, and resends them until they are acknowledged.

    It starts by asking how far the stream has been counted, and skips the records up to there. So
    after a crash, send the same records again under the same stream id, in batches of any size.
    It works only while it is called: leave its `with` block or `flush` to be sure of delivery.
    `timeout` is how many seconds the service may stay silent; None waits for ever.
    """

    def __init__(
        self,
        address: str,
        stream: str,
        *,
        link: Link | None = None,
        keys: ClientKeys | None = None,
        timeout: float | None = 60,
    ) -> None:
        self.stream, self._link = check_stream(stream), link
        self.skipped = 0
        """How many records the service had counted before this producer sent them."""
        self._timeout = patience(timeout)
        self._unacknowledged: deque[Batch] = deque()
        self._records_waiting = 0
        self._acknowledged = 0  # the number of the first batch that is not known to be on disk
        self._counted_to: int | None = None
        self._sent_to = -1
        self._session, self._in_step = secrets.token_hex(8), False
        self._moved_at = -math.inf
        super().__init__(address, keys, zmq.DEALER)

    def _attach(self) -> None:
        self._socket.sndhwm = 0  # the window is the limit
        super()._attach()

    def __exit__(self, *exception: object) -> None:
        try:
            if exception[0] is None:
                self.flush()
        finally:
            self.close()

    def send(
        self,
        pulses: ArrayLike,
        codes: ArrayLike,
        *,
        gaps: Iterable[tuple[int, int]] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        """Send records, waiting while the service is behind. Raises InputError if it refuses."""
        for batch in own_batches(self.stream, self._link, pulses, codes, gaps, warnings):
            if len(batch):
                if int(batch.pulses[0]) <= self._sent_to:
                    raise InputError(
                        f"pulse = {batch.pulses[0]} follows pulse {self._sent_to}: "
                        "pulse numbers must rise strictly"
                    )
                self._sent_to = int(batch.pulses[-1])
            self._wait(_WINDOW_BATCHES, _WINDOW_RECORDS)
            self.skipped += len(batch) - self._queue(batch)

    def resume(self) -> int | None:
        """The last pulse that the service has counted on this stream, if any.

        If you cannot send again all that follows it, declare the rest as a gap.
        """
        self.flush()
        self._ask_position()
        self.flush()
        return self._counted_to

    def flush(self) -> None:
        """Wait until everything that was sent is on the service's disk."""
        self._wait(0, 0)

    def _queue(self, batch: Batch) -> int:
        """Number and send what is new in a batch. Returns how many records that is."""
        new = batch.after(self._counted_to)
        skipped = len(batch) - len(new)
        if skipped and len(new) and int(batch.pulses[skipped - 1]) != self._counted_to:
            new = replace(new, warnings=(_RENUMBERED, *new.warnings)[:MAX_WARNINGS])
        if len(new) or new.gaps or not len(batch):
            if not self._unacknowledged:
                self._moved_at = time.monotonic()
            new = replace(new, seq=self._acknowledged + len(self._unacknowledged))
            self._unacknowledged.append(new)
            self._records_waiting += len(new)
            self._transmit(wire.encode_batch(new, self._session))
        return len(new)

    def _wait(self, batches: int, records: int) -> None:
        """Take in replies until we are in step, with no more than this much unacknowledged."""
        heard_at = time.monotonic()
        while True:
            while has_input(self._socket):
                self._take_reply(*self._socket.recv_multipart())
                heard_at = time.monotonic()
            now = time.monotonic()
            pending = self._unacknowledged or not self._in_step
            if pending and now - self._moved_at >= _RETRY_SECONDS:
                self._ask_position()
            has_room = len(self._unacknowledged) <= batches and self._records_waiting <= records
            if self._in_step and has_room:
                return
            if now - heard_at > self._timeout:
                raise self._no_answer(self._timeout, " It is also silent while its disk is full.")
            self._ready(min(self._moved_at + _RETRY_SECONDS, heard_at + self._timeout) - now)

    def _ask_position(self) -> None:
        # Nothing more is sent until the answer comes, so what it leaves out is known to be lost.
        if self._in_step:
            self._session, self._in_step = secrets.token_hex(8), False
        self._transmit(wire.encode_resume(self.stream, self._session))
        self._moved_at = time.monotonic()

    def _take_reply(self, kind: bytes, *frames: bytes) -> None:
        if kind not in (wire.ACK, wire.REFUSED) or len(frames) != 1:
            raise QkdpostError(f"{self.address}: is not a service's --ingest address")
        reply = wire.unpack_map(frames[0])
        if kind == wire.REFUSED:
            raise InputError(f"{self.address}: refused batch {reply['seq']}: {reply['error']}")
        if not self._in_step:
            if reply.get("session") == self._session:
                self._resume(reply)
        elif reply["next"] > self._acknowledged:
            while self._acknowledged < reply["next"] and self._unacknowledged:
                self._records_waiting -= len(self._unacknowledged.popleft())
                self._acknowledged += 1
            self._moved_at = time.monotonic()
        elif "session" not in reply:
            self._ask_position()  # the service saw a batch out of turn

    def _resume(self, reply: dict[str, Any]) -> None:
        if reply["next"] < self._acknowledged:
            raise QkdpostError(
                f"{self.address}: acknowledged {self._acknowledged} batches of this stream, and "
                f"now knows of {reply['next']}: its ledger was replaced"
            )
        again, self._unacknowledged, self._records_waiting = self._unacknowledged, deque(), 0
        self._acknowledged, self._counted_to = reply["next"], reply.get("last_pulse")
        self._in_step = True
        for batch in again:
            self._queue(batch)

    def _transmit(self, frames: list[wire.Frame]) -> None:
        try:
            self._socket.send_multipart(frames, zmq.NOBLOCK, copy=False)
        except zmq.Again:  # libzmq gives a connection up for good after a failed handshake
            self._reopen()
