"""The client of --control."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import msgpack
import zmq

from qkdpost import InputError, Result, StorageError
from qkdpost.printing import printable
from qkdpost_services.clients.base import Client, patience
from qkdpost_services.transport.curve import ClientKeys

_IDLE_SECONDS = 0.25
"""An older connection is made anew. After a failed handshake libzmq gives one up, with no sign."""


class Control(Client):
    """Asks a running service. A refusal raises InputError, and silence NoAnswer.

    Every request but `close_block` is safe to repeat after NoAnswer.
    """

    def __init__(self, address: str, *, keys: ClientKeys | None = None, timeout: float = 5) -> None:
        self._timeout = patience(timeout)
        super().__init__(address, keys, zmq.REQ)

    def status(self) -> dict[str, Any]:
        """The service's counters and its open block; see docs/wire.md."""
        return self._ask(op="status")

    def blocks(self, after: int = 0) -> Iterator[Result]:
        """Every block with an id above `after`, in order."""
        while page := self._ask(op="blocks", after=after)["blocks"]:
            yield from map(printable, page)
            after = page[-1]["block"]

    def close_block(self) -> Result | None:
        """Close the open block now. None if it has no records."""
        result: Result | None = self._ask(op="close")["block"]
        return result and printable(result)

    def finalize(
        self,
        block: int,
        leak_bits: int,
        key_errors: Sequence[int] | None = None,
        *,
        errors_disclosed: bool = False,
        amend: bool = False,
    ) -> Result:
        """Report every bit that error correction disclosed, and get the final length.

        Cascade needs `errors_disclosed`. With `amend`, a larger leak replaces a reported one.
        """
        flags = {"errors_disclosed": errors_disclosed, "amend": amend}
        given = {name: flag for name, flag in flags.items() if flag}  # an older service has none
        reply = self._ask(
            op="finalize", block=block, leak_bits=leak_bits, key_errors=key_errors, **given
        )
        result: Result = reply["block"]
        return printable(result)

    def discard(self, block: int, reason: str) -> Result:
        """Give a block up, for instance because its verification failed."""
        result: Result = self._ask(op="discard", block=block, reason=reason)["block"]
        return printable(result)

    def _ask(self, **request: object) -> dict[str, Any]:
        packed = msgpack.packb(request, default=lambda numpy_value: numpy_value.tolist())
        if time.monotonic() - self._heard_at > _IDLE_SECONDS:
            self._reopen()
        try:
            self._socket.send(packed, zmq.NOBLOCK)
            answered = self._ready(self._timeout)
        except zmq.Again:
            answered = False
        if not answered:
            self._reopen()  # a REQ socket cannot ask again until it has been answered
            raise self._no_answer(self._timeout)
        reply: dict[str, Any] = msgpack.unpackb(self._socket.recv())
        if not reply.pop("ok"):
            raise (StorageError if reply.get("retry") else InputError)(reply["error"])
        return reply
