"""Bob's line to Alice. It notices a cut or a silence, says so, and sends again when she is back."""

import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import zmq
from zmq.utils.monitor import recv_monitor_message

from qkdpost import QkdpostError
from qkdpost.protocol.messages import MAX_MESSAGE_BYTES
from qkdpost_services.service.journal import Journal
from qkdpost_services.service.sockets import receive
from qkdpost_services.site.opening import NONCE_BYTES, PING, SILENT_SECONDS
from qkdpost_services.transport import addresses
from qkdpost_services.transport.curve import ClientKeys, Socket

_BEAT_SECONDS = 0.1
_PING_SECONDS = 1.0
_SLOWEST_BYTES_A_SECOND = 1e6
"""A slower line takes a few tries, since each waits twice as long."""
_TELL_AFTER_SECONDS = 1.0
_FAILED_HANDSHAKES = 3
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED


class Gone(Exception):
    """Alice is not there, and Bob is not to wait for her."""


class WrongPair(QkdpostError):
    pass


class ZmqLine:
    """`tick` is called while it waits, and returns the number of detections read so far."""

    def __init__(
        self, address: str, keys: ClientKeys, journal: Journal, stopped: Callable[[], bool]
    ) -> None:
        addresses.check(address)
        self._address, self._keys, self._journal, self._stopped = address, keys, journal, stopped
        self._context: zmq.Context[Socket] = zmq.Context()
        self.tick: Callable[[], int] = lambda: 0
        self.present, self.patience = False, math.inf
        """`patience` is how many seconds `ask` waits for an Alice who is not there."""
        self._nonce = secrets.randbits(62)
        self._pinged_at, self._heard_at = 0.0, time.monotonic()
        self._silences = self._strangers = 0
        self._missed_at = self._heard_at + SILENT_SECONDS
        self._ever_heard, self._pausing_for, self._paused = False, "", 0.0
        try:
            self._connect()
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._disconnect()
        self._context.term()

    def ask(self, message: bytes) -> bytes:
        self._nonce = nonce = self._nonce + 1
        began, sent = time.monotonic(), None
        while True:
            if not self._connected:
                sent = None
            elif sent is None:
                self._send(nonce, message)
                sent, self._quiet_since = self._nonce, time.monotonic()
            if (heard := self._listen(_BEAT_SECONDS, len(message))) is None:
                waited = time.monotonic() - max(began, self._heard_at)
                if waited > self.patience or (self._stopped() and not self.present):
                    raise Gone
            elif heard[0] == nonce:
                self._silences = 0
                return heard[1]
            elif sent is not None and heard[0] > sent:  # she answers in order, so it was lost
                sent = None

    def pause(self, seconds: float, reason: str) -> None:
        """It is told once, if it goes on for a while."""
        before = self._paused if reason == self._pausing_for else 0
        self._pausing_for, self._paused = reason, before + seconds
        if before < _TELL_AFTER_SECONDS <= self._paused:
            self._journal.warn("Bob waits", reason)
        until = time.monotonic() + seconds
        while (left := until - time.monotonic()) > 0:
            if self._stopped():
                raise Gone
            self._listen(min(left, _BEAT_SECONDS))

    def look(self) -> None:
        """Keep in touch, without waiting."""
        while self._listen(0):
            pass

    def _listen(self, seconds: float, awaited_bytes: int = 0) -> tuple[int, bytes] | None:
        detections = self.tick()
        if self._connected and (now := time.monotonic()) > self._pinged_at + _PING_SECONDS:
            if self._heard_at >= self._pinged_at and not awaited_bytes:
                self._quiet_since = now
            self._nonce, self._pinged_at = self._nonce + 1, now
            self._send(self._nonce, PING + detections.to_bytes(7))
        if self._missed_at < time.monotonic() and not self._ever_heard:
            self._missed_at = math.inf
            self._journal.warn("Alice is not there", f"Bob goes on calling {self._address}.")
        ready = dict(self._poller.poll(math.ceil(1000 * seconds)))
        if self._socket in ready and (frames := receive(self._socket, keep=1)):
            self._heard_at = self._quiet_since = time.monotonic()
            if not self.present:
                self.present = self._ever_heard = True
                self._journal.log.info("Alice is here")
            frame = memoryview(frames[0])
            return int.from_bytes(frame[:NONCE_BYTES]), bytes(frame[NONCE_BYTES:])
        if self._events in ready:
            self._note(recv_monitor_message(self._events)["event"])
        elif self._connected and (quiet := time.monotonic() - self._quiet_since) > SILENT_SECONDS:
            self._lose("Alice is silent")
            if (
                quiet
                > (SILENT_SECONDS + awaited_bytes / _SLOWEST_BYTES_A_SECOND) * 2**self._silences
            ):
                self._silences = min(self._silences + 1, 8)
                self._disconnect()
                self._connect()
        return None

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._connected, self._strangers = True, 0
            self._quiet_since, self._pinged_at = time.monotonic(), 0.0
            return
        self._lose("the line to Alice is cut")
        shook_hands = self._connected
        # A new socket, since libzmq gives up after some faults, and would send what is stale.
        self._disconnect()
        if not (shook_hands or self._ever_heard):
            # A tunnel with nobody behind it hangs up too.
            self._strangers = self._strangers + 1 if addresses.speaks_zeromq(self._address) else 0
        if self._strangers >= _FAILED_HANDSHAKES:
            self._connect()
            raise WrongPair(
                f"{self._address}: what listens there does not know Bob's keys. Either it is no "
                "`qkdpost alice`, or its folder is from another `qkdpost pair`: both folders "
                "must come from one"
            )
        time.sleep(_BEAT_SECONDS)
        self._connect()

    def _lose(self, event: str) -> None:
        if self.present:
            self.present = False
            self._journal.warn(event, "Bob waits, and goes on when she is back.")

    def _send(self, nonce: int, message: bytes) -> None:
        with suppress(zmq.Again):  # as if the line had lost it
            self._socket.send(nonce.to_bytes(NONCE_BYTES) + message, zmq.NOBLOCK)

    def _connect(self) -> None:
        self._socket = socket = addresses.new_socket(self._context, zmq.DEALER)
        socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = MAX_MESSAGE_BYTES + 1024, 16, 16
        socket.handshake_ivl = socket.connect_timeout = 2000 * SILENT_SECONDS
        self._keys.apply(socket)
        self._events = socket.get_monitor_socket(_EVENTS)
        self._poller, self._connected, self._quiet_since = zmq.Poller(), False, 0.0
        for each in socket, self._events:
            self._poller.register(each, zmq.POLLIN)
        addresses.connect(socket, self._address)

    def _disconnect(self) -> None:
        self._socket.disable_monitor()
        self._events.close(linger=0)
        self._socket.close()
