"""What the clients share: one socket, its keys, and cutting arrays into batches."""

import math
import time
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from qkdpost import Batch, Link, QkdpostError
from qkdpost.records import BATCH_RECORDS, check_rising
from qkdpost_services.transport import addresses
from qkdpost_services.transport.curve import ClientKeys, Socket


class NoAnswer(QkdpostError, TimeoutError):
    """The service stayed silent for too long."""


class Client:
    def __init__(self, address: str, keys: ClientKeys | None, kind: int) -> None:
        addresses.check(address)
        self.address, self._keys, self._kind = address, keys, kind
        self._context: zmq.Context[Socket] = zmq.Context()
        # Left to the garbage collector, a client that was never closed would hang the exit.
        self._sockets: list[Socket] = []
        self._shut = weakref.finalize(self, _shut, self._context, self._sockets)
        self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._shut()

    def _open(self) -> None:
        self._socket = addresses.new_socket(self._context, self._kind)
        self._sockets[:] = [self._socket]
        if self._keys:
            self._keys.apply(self._socket)
        self._attach()
        self._heard_at = time.monotonic()

    def _attach(self) -> None:
        addresses.connect(self._socket, self.address)

    def _reopen(self) -> None:
        self._socket.close()
        self._open()

    def _ready(self, seconds: float) -> bool:
        """Wait for a message to arrive."""
        if ready := wait_for_input(self._socket, seconds):
            self._heard_at = time.monotonic()
        return ready

    def _no_answer(self, seconds: float, hint: str = "") -> NoAnswer:
        keys = "is this client's key allowed" if self._keys else "does it need CURVE keys"
        return NoAnswer(
            f"{self.address}: no answer in {seconds:g} s. "
            f"Is the service running, is this its address, and {keys}?{hint}"
        )


def patience(timeout: float | None) -> float:
    """A caller's timeout as plain seconds: a small numpy integer would overflow."""
    return math.inf if timeout is None else float(timeout)


def wait_for_input(socket: Socket, seconds: float) -> bool:
    return bool(socket.poll(round(1000 * min(max(seconds, 0), 86400))))


def _shut(context: zmq.Context[Socket], sockets: list[Socket]) -> None:
    for socket in sockets:
        socket.close()
    context.term()


def own_batches(
    stream: str,
    link: Link | None,
    pulses: ArrayLike,
    codes: ArrayLike,
    gaps: Iterable[tuple[int, int]],
    warnings: Iterable[str],
) -> Iterator[Batch]:
    """A caller's records as unnumbered batches of our own, so that it may reuse its arrays."""
    ranges = tuple((int(first), int(last)) for first, last in gaps)
    given: tuple[Any, ...] = pulses, codes, ranges, warnings, link  # Batch converts them
    whole = Batch(stream, None, *given)
    check_rising(whole.pulses)
    # A gap travels with the record after it, so that no lost batch can hide it.
    firsts = np.array([first for first, _ in whole.gaps], dtype=np.uint64)
    following = np.minimum(whole.pulses.searchsorted(firsts), max(len(whole) - 1, 0))
    for start in range(0, max(len(whole), 1), BATCH_RECORDS):
        part = slice(start, start + BATCH_RECORDS)
        yield replace(
            whole,
            pulses=whole.pulses[part].copy(),
            codes=whole.codes[part].copy(),
            gaps=tuple(compress(whole.gaps, (part.start <= following) & (following < part.stop))),
        )
