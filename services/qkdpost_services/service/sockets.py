"""The service's sockets: their limits, and who may connect."""

import contextlib
import time
from collections.abc import Callable

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from qkdpost.formats import wire
from qkdpost_services.service.options import ServiceOptions
from qkdpost_services.transport import addresses
from qkdpost_services.transport.addresses import has_input
from qkdpost_services.transport.curve import Socket

MAX_FRAME_BYTES = 16 * 2**20
"""Twice a full batch's, so that a batch somewhat too large gets a refusal, not a cut link."""
QUEUED_MESSAGES = 6
"""For each connection. Beyond it TCP holds the sender back."""
MAX_REQUEST_BYTES = 2**16
QUEUED_RESULTS = 1000
"""For each subscriber. Beyond it that subscriber misses results, and fetches them later."""
_LINGER_MS = 500


class Sockets:
    """Opens whichever sockets the options name. `addresses` has those that it bound."""

    def __init__(self, options: ServiceOptions, on_unlisted_key: Callable[[str], None]) -> None:
        self._options = options
        self._context: zmq.Context[Socket] = zmq.Context()
        self._opened: list[Socket] = []
        self._doorman: ThreadAuthenticator | None = None
        self.addresses: dict[str, str] = {}
        try:
            if options.keys:
                self._doorman = options.keys.start_doorman(self._context, on_unlisted_key)
            self.ingest = self._bind("ingest", zmq.ROUTER, MAX_FRAME_BYTES, queued_out=1000)
            self.control = self._bind("control", zmq.ROUTER, MAX_REQUEST_BYTES, queued_out=8)
            self.publish = self._bind("publish", zmq.PUB, 1024, queued_out=QUEUED_RESULTS)
            self.subscription = None
            if options.subscribe:
                self.subscription = Subscription(self._new(zmq.SUB, MAX_FRAME_BYTES))
                self._opened.append(self.subscription.events)
                self.subscription.connect(options.subscribe)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for socket in self._opened:
            socket.close()
        if self._doorman:
            self._doorman.stop()
        self._context.term()

    def _new(self, kind: int, largest_frame: int) -> Socket:
        socket = addresses.new_socket(self._context, kind)
        self._opened.append(socket)
        socket.maxmsgsize, socket.rcvhwm = largest_frame, QUEUED_MESSAGES
        if self._options.keys:
            self._options.keys.apply(socket)
        return socket

    def _bind(self, name: str, kind: int, largest_frame: int, queued_out: int) -> Socket | None:
        if not (address := getattr(self._options, name)):
            return None
        socket = self._new(kind, largest_frame)
        socket.sndhwm, socket.linger = queued_out, _LINGER_MS
        if kind == zmq.ROUTER:
            # Else a peer that comes back under its routing id is ignored, for its dead connection.
            socket.router_handover = True
        public = self._options.insecure or self._options.keys is not None
        self.addresses[name] = addresses.bind(socket, address, may_be_public=public)
        return socket


class Subscription:
    """A SUB socket that survives an oversized frame or a failed handshake.

    After either, libzmq drops the connection for good and reports no error. It shows as a
    disconnection that no retry follows.
    """

    _RETRY_EXPECTED_SECONDS = 0.1

    def __init__(self, socket: Socket) -> None:
        self.socket = socket
        self.events = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self.revive_at = float("inf")
        self.last_confirmed: str | None = None

    def connect(self, address: str) -> None:
        self._address = address
        self.socket.subscribe(wire.RECORDS)
        addresses.connect(self.socket, address)

    def confirm(self, token: str) -> None:
        """Tell the publisher that its run was read to the end, in the one way that a SUB can."""
        self.last_confirmed, topic = token, wire.RECEIPT + token.encode()
        self.socket.subscribe(topic)
        self.socket.unsubscribe(topic)

    def revive_if_dropped(self) -> bool:
        """Reconnect if libzmq has given up. Returns whether it had."""
        while has_input(self.events):
            self.revive_at = float("inf")
            if recv_monitor_message(self.events)["event"] == zmq.EVENT_DISCONNECTED:
                self.revive_at = time.monotonic() + self._RETRY_EXPECTED_SECONDS
        # Disconnecting throws away what is queued, so that is counted first.
        if time.monotonic() < self.revive_at or has_input(self.socket):
            return False
        with contextlib.suppress(zmq.ZMQError):
            self.socket.disconnect(self._address)
        self.socket.connect(self._address)
        self.revive_at = float("inf")
        return True


def receive(socket: Socket, keep: int) -> list[wire.Frame] | None:
    """A waiting message's first `keep` frames, without copying them. None if none is waiting."""
    try:
        frame = socket.recv(zmq.NOBLOCK, copy=False)
    except zmq.Again:
        return None
    frames: list[wire.Frame] = [frame.buffer]
    while frame.more:
        frame = socket.recv(copy=False)
        if len(frames) < keep:
            frames.append(frame.buffer)
    return frames
