"""Alice's process: she listens, and answers."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import zmq
from structlog.typing import FilteringBoundLogger
from zmq.utils.monitor import recv_monitor_message

from qkdpost import InputError, Result
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.memory import keep_freed_memory
from qkdpost.protocol.alice import Alice
from qkdpost.protocol.messages import MAX_MESSAGE_BYTES
from qkdpost.sifting import Pattern
from qkdpost.sifting.asked_pattern import AskedPattern
from qkdpost.sifting.pattern import Sent
from qkdpost_services.service.journal import Journal, make_logger
from qkdpost_services.service.sockets import receive
from qkdpost_services.site import opening
from qkdpost_services.site.opening import END_WAIT_SECONDS, NONCE_BYTES, PING, SILENT_SECONDS
from qkdpost_services.site.reporter import Outlets, Reporter
from qkdpost_services.storage.site.database import SiteSettings
from qkdpost_services.storage.site.memory import StoredMemory
from qkdpost_services.transport import addresses
from qkdpost_services.transport.curve import ServerKeys, Socket

_BEAT_MS = 200


def run_alice(
    site: str | os.PathLike[str],
    config: AnyConfig,
    pattern: Any,
    *,
    listen: str,
    follow: bool = False,
    repeating: bool = False,
    http: str | None = None,
    insecure: bool = False,
    on_ready: Callable[[dict[str, str]], object] = lambda addresses: None,
    on_block: Callable[[Result], object] = lambda result: None,
    stopped: Callable[[], bool] = lambda: False,
    log: FilteringBoundLogger | None = None,
) -> None:
    """Do what `qkdpost alice` does. `pattern` is a file's name, or gives the states of pulses.

    That is a function of rising pulse numbers, or an object whose `take` is one, such as an array.
    It returns packed bytes, or a tuple of intensities, bases and bits, also for undetected pulses.
    A live source needs a `len` that grows, and `follow=True`.
    `on_ready` gets the bound addresses, and `on_block` each result. It ends once `stopped()`.
    """
    config, log = config_of(config), log or make_logger()
    with ExitStack() as stack:
        database = stack.enter_context(opening.open_site(site, "alice"))
        sent: Sent
        if isinstance(pattern, str | os.PathLike):
            sent = stack.enter_context(Pattern(pattern, config.link, repeats=repeating))
        elif repeating:
            raise InputError("repeating goes with a pattern in a file")
        else:
            sent = AskedPattern(pattern, config.link)
        alice, journal = Alice(StoredMemory(database), config, sent, growing=follow), Journal(log)
        outlets = Outlets(on_block, http, insecure)
        reporter = stack.enter_context(Reporter(alice, database, outlets, journal))
        desk = _Desk(alice, reporter, journal)
        socket, events = stack.enter_context(_listening(database.settings, desk.note_stranger))
        bound = {"listen": addresses.bind(socket, listen, may_be_public=True)} | reporter.addresses
        log.info("waiting for Bob", **bound, pair=database.settings.pair)
        on_ready(bound)
        keep_freed_memory()
        desk.serve(socket, events, follow=follow, stopped=stopped)
        alice.memory.commit()


class _Desk:
    def __init__(self, alice: Alice, reporter: Reporter, journal: Journal) -> None:
        self._alice, self._reporter, self._journal = alice, reporter, journal
        self._heard_at, self._warned_of_stranger = time.monotonic(), False

    def serve(
        self, socket: Socket, events: Socket, *, follow: bool, stopped: Callable[[], bool]
    ) -> None:
        alice, reporter, log = self._alice, self._reporter, self._journal.log
        poller = zmq.Poller()
        for each in socket, events:
            poller.register(each, zmq.POLLIN)
        while not stopped():
            reporter.tick()
            ready = dict(poller.poll(_BEAT_MS))
            if events in ready:
                recv_monitor_message(events)
                self.note_stranger()
            if socket in ready:
                self._answer(socket)
            elif reporter.peer_present and time.monotonic() > self._heard_at + SILENT_SECONDS:
                reporter.peer_present = False
                self._journal.warn("Bob is silent", "Alice waits, and goes on when he is back.")
            if bye := alice.farewell:
                alice.farewell, reporter.peer_present = None, False
                if bye.fault and not follow:
                    raise InputError(f"Bob has stopped: {bye.fault}")
                if bye.fault:
                    self._journal.warn("Bob has stopped", bye.fault)
                    continue
                log.info("Bob's input has ended, and every closed block is settled")
                if not follow:
                    return
            if alice.ended and not follow and time.monotonic() > self._heard_at + END_WAIT_SECONDS:
                log.info(
                    f"this pattern's last run has ended, and no Bob came for {END_WAIT_SECONDS} s. "
                    "To wait for more, pass --follow, or start Bob first"
                )
                return

    def note_stranger(self, key: str = "") -> None:
        if not (self._warned_of_stranger or self._reporter.peer_present):
            self._warned_of_stranger = True
            self._journal.warn(
                "a caller was refused",
                "it is not this pair's Bob. If it should be, his folder is from another "
                "`qkdpost pair`: both folders must come from one.",
            )

    def _answer(self, socket: Socket) -> None:
        if not (frames := receive(socket, keep=3)) or len(frames) != 2:
            return
        if not self._reporter.peer_present:
            self._reporter.peer_present, self._warned_of_stranger = True, False
            self._journal.log.info("Bob is here")
        frame = memoryview(frames[1])
        nonce, message = bytes(frame[:NONCE_BYTES]), bytes(frame[NONCE_BYTES:])
        if message.startswith(PING):
            self._reporter.detections, answer = int.from_bytes(message[:8]), PING
        else:
            answer = self._alice.handle(message)
        socket.send(frames[0], zmq.SNDMORE)
        socket.send(nonce + answer)
        self._alice.work()
        self._reporter.tick()
        self._heard_at = time.monotonic()


@contextmanager
def _listening(
    settings: SiteSettings, on_stranger: Callable[[str], None]
) -> Iterator[tuple[Socket, Socket]]:
    """A socket that admits Bob alone, and one that tells of handshakes that failed."""
    keys = ServerKeys(settings.secret, frozenset([settings.peer_public]))
    context: zmq.Context[Socket] = zmq.Context()
    with ExitStack() as stack:
        stack.callback(context.term)
        stack.callback(keys.start_doorman(context, on_stranger).stop)
        socket = stack.enter_context(addresses.new_socket(context, zmq.ROUTER))
        socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = MAX_MESSAGE_BYTES + 1024, 4, 16
        socket.linger = 1000  # for the last answer
        keys.apply(socket)
        events = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        stack.enter_context(events)
        stack.callback(socket.disable_monitor)
        yield socket, events
