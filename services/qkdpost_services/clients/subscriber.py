"""The client of --publish. It fetches what it missed through --control."""

import time
from collections.abc import Iterator
from typing import Any

import msgpack
import zmq

from qkdpost import QkdpostError, Result
from qkdpost.config.schema import whole_number
from qkdpost.formats import wire
from qkdpost.printing import printable
from qkdpost_services.clients.base import Client, NoAnswer, patience
from qkdpost_services.clients.control import Control
from qkdpost_services.transport.curve import ClientKeys

_SILENT_SECONDS = 3
"""Heartbeats come once a second."""


class Subscriber(Client):
    """Receives results. `status` holds the latest heartbeat that it has seen."""

    def __init__(self, publish: str, control: str, *, keys: ClientKeys | None = None) -> None:
        self.status: dict[str, Any] | None = None
        self._control = Control(control, keys=keys, timeout=2)
        super().__init__(publish, keys, zmq.SUB)

    def _attach(self) -> None:
        self._socket.subscribe(b"")
        super()._attach()

    def close(self) -> None:
        self._control.close()
        super().close()

    def blocks(self, after: int = 0, *, timeout: float | None = None) -> Iterator[Result]:
        """Every block with an id above `after`, once and in order, for as long as you iterate.

        It outlasts restarts of the service. Raises NoAnswer if it hears no heartbeat, or cannot
        fetch what it missed, for `timeout` seconds.
        """
        after, seconds = whole_number("after", after), patience(timeout)
        behind, level_at = True, time.monotonic()
        while True:
            try:
                if behind:
                    self._note_status(self._control.status())
                    for result in self._control.blocks(after):
                        after += 1
                        yield result
                level_at = time.monotonic()
            except NoAnswer:  # the next heartbeat brings us back here
                if time.monotonic() - level_at > seconds:
                    raise
            kind, message = self._receive(seconds)
            if kind == wire.STATUS:
                self._note_status(message)
                behind = message["blocks"] > after
            else:
                behind = message["block"] > after + 1
                if message["block"] == after + 1:
                    after += 1
                    yield printable(message)

    def _note_status(self, status: dict[str, Any]) -> None:
        if self.status and self.status["ledger_id"] != status["ledger_id"]:
            raise QkdpostError(
                f"{self.address}: the service now has another ledger, so block ids have restarted"
            )
        self.status = status

    def _receive(self, seconds: float) -> tuple[bytes, Any]:
        deadline = time.monotonic() + seconds
        while not self._ready(min(deadline, self._heard_at + _SILENT_SECONDS) - time.monotonic()):
            if time.monotonic() >= self._heard_at + _SILENT_SECONDS:
                self._reopen()  # libzmq gives a connection up for good after a failed handshake
            if time.monotonic() >= deadline:
                raise self._no_answer(seconds)
        kind, *frames = self._socket.recv_multipart()
        if kind not in (wire.BLOCK, wire.STATUS):
            raise QkdpostError(f"{self.address}: is not a service's --publish address")
        return kind, msgpack.unpackb(frames[0])
