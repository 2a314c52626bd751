"""The service's one loop: take messages, store them, and only then publish and acknowledge."""

import contextlib
import math
import socket
import time
from collections.abc import Callable
from typing import Any, Self

import zmq
from structlog.typing import FilteringBoundLogger

from qkdpost import Config, InputError, Result, StorageError
from qkdpost.formats import wire
from qkdpost.memory import keep_freed_memory
from qkdpost_services.service.intake import Intake
from qkdpost_services.service.journal import Journal
from qkdpost_services.service.options import ServiceOptions
from qkdpost_services.service.requests import Requests
from qkdpost_services.service.sockets import MAX_FRAME_BYTES, Sockets, receive
from qkdpost_services.service.status import Status
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.ledger.writer import Superseded
from qkdpost_services.transport import addresses
from qkdpost_services.transport.curve import Socket

_HEARTBEAT_SECONDS = 1.0
_TURN_SECONDS, _SHORT_TURN_SECONDS = 0.03, 0.005
"""How long one socket may keep the loop, and how long if a request waits.

Batches that arrive within a turn share one commit. A closed block ends the turn at once.
"""


class Service:
    """Opens its files and sockets when made, serves in `run`, and closes as a context manager."""

    def __init__(self, config: Config, options: ServiceOptions, log: FilteringBoundLogger) -> None:
        self._log, self._journal = log, Journal(log)
        self._stopping, self._next_heartbeat = False, 0.0
        self._show: Callable[[dict[str, Any]], None] = lambda status: None
        with contextlib.ExitStack() as stack:
            self._book = stack.enter_context(Bookkeeper(config, options.ledger, options.record))
            self._sockets = Sockets(options, self._note_unlisted_key)
            stack.callback(self._sockets.close)
            self.addresses = dict(self._sockets.addresses)
            if options.http:
                from qkdpost_services.dashboard import Dashboard

                dashboard = Dashboard(options.http, self._book.ledger.path, options.insecure)
                stack.enter_context(dashboard)
                self._show, self.addresses["http"] = dashboard.update, dashboard.url
            self._alarm, self._bell = map(stack.enter_context, socket.socketpair())
            self._resources = stack.pop_all()
        self._intake = Intake(self._book, config.link, self._journal)
        self._status = Status(config, self._book, self._intake, self._journal)
        self._requests = Requests(
            self._book, status=self._status_now, commit=self._commit, publish=self._publish
        )
        self._announce(options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def stop(self) -> None:
        """Make `run` return. Safe in a signal handler or another thread."""
        if not self._stopping:
            self._stopping = True
            self._bell.send(b"!")

    def run(self) -> None:
        """Serve until `stop`. The open block stays open, in the ledger."""
        keep_freed_memory()
        ingest, control = self._sockets.ingest, self._sockets.control
        subscription = self._sockets.subscription
        published = subscription and subscription.socket
        always = [self._alarm, control, subscription and subscription.events]
        # While the disk fails, records stay in the senders' queues.
        stalled, counting = _poller(always), _poller([*always, ingest, published])
        while not self._stopping:
            failing = self._status.storage_error is not None
            wake_at = self._next_heartbeat
            if subscription and not failing:
                wake_at = min(wake_at, subscription.revive_at)
            wait_ms = math.ceil(1000 * max(0, wake_at - time.monotonic()))
            ready = dict((stalled if failing else counting).poll(wait_ms))

            if ingest and ingest in ready:
                self._take_turn(ingest, self._take_from_producer)
            if published and published in ready:
                self._take_turn(published, self._take_from_publisher)
            if not failing and (self._book.commit_due or self._intake.has_replies):
                self._try_commit()
            if subscription and subscription.revive_if_dropped():
                why = f"a frame over {MAX_FRAME_BYTES:,} bytes, or a failed handshake, cut the link"
                self._intake.note_bad_message("--subscribe", f"{why}; reconnecting")
            if control and control in ready:
                self._answer(control)
            if time.monotonic() >= self._next_heartbeat:
                self._heartbeat()
        self._intake.note_break()
        self._commit()
        if warning := self._book.ledger.fold():
            self._journal.warn("ledger not in one file", warning)
        progress = self._book.engine.progress
        self._log.info("stopped", records=progress.records, blocks=progress.blocks)

    def _take_turn(self, source: Socket, take: Callable[[list[wire.Frame]], None]) -> None:
        start, taken, control = time.monotonic(), 0, self._sockets.control
        while (spent := time.monotonic() - start) < _TURN_SECONDS and not self._book.commit_due:
            if spent > _SHORT_TURN_SECONDS and control and addresses.has_input(control):
                return
            # Room for the sender's id, and for one frame too many.
            if frames := receive(source, keep=wire.MAX_FRAMES + 2):
                take(frames)
                taken += 1
            # A sender that does not wait for each answer has more on the way: spare a commit.
            elif taken < 2 or not source.poll(1):
                return

    def _take_from_producer(self, frames: list[wire.Frame]) -> None:
        self._intake.from_producer(bytes(frames[0]), frames[1:])

    def _take_from_publisher(self, frames: list[wire.Frame]) -> None:
        subscription = self._sockets.subscription
        if (token := wire.end_token(frames)) is None:
            self._intake.from_subscription(frames)
        elif subscription and token != subscription.last_confirmed:
            self._intake.end_of_run(frames)
            subscription.confirm(token)

    def _commit(self) -> None:
        """Store what was counted, then publish and acknowledge it. Raises StorageError."""
        try:
            stored = self._book.commit()
        except StorageError as error:
            if self._status.storage_error is None:
                self._log.error("cannot store: acknowledgements have stopped", detail=str(error))
            self._status.storage_error = str(error)
            self._stopping |= isinstance(error, Superseded)  # only a new start can go on
            raise
        if self._status.storage_error:
            self._status.storage_error = None
            self._log.info("storage works again")
        self._status.note_records(self._book.engine.progress.records)
        for result in stored:
            self._publish(result)
        if self._sockets.ingest:
            for reply in self._intake.replies():
                self._sockets.ingest.send_multipart(reply)

    def _try_commit(self) -> None:
        with contextlib.suppress(StorageError):  # logged, and tried again at each heartbeat
            self._commit()

    def _publish(self, result: Result) -> None:
        if self._sockets.publish:
            self._sockets.publish.send_multipart([wire.BLOCK, wire.pack(result)])
        self._journal.block(result)

    def _answer(self, control: Socket) -> None:
        if (frames := receive(control, keep=8)) is None:
            return
        # A REQ client's request comes after its return address and an empty frame.
        split = next((index + 1 for index, frame in enumerate(frames) if not len(frame)), 1)
        envelope, body = frames[:split], frames[split:]
        try:
            if len(body) != 1:
                raise InputError("a request must be one frame that holds a msgpack map")
            reply = {"ok": True} | self._requests.answer(wire.unpack_map(body[0]))
        except InputError as error:
            self._journal.warn("request refused", str(error))
            reply = {"ok": False, "error": str(error)}
        except StorageError as error:
            self._journal.warn("request failed", str(error))
            reply = {"ok": False, "error": str(error), "retry": True}
        control.send_multipart([*envelope, wire.pack(reply)])

    def _status_now(self) -> dict[str, Any]:
        if self._status.storage_error is None:
            self._try_commit()
        return self._status.to_map()

    def _heartbeat(self) -> None:
        self._try_commit()
        self._journal.next_second()
        self._status.next_second()
        status = self._status.to_map()
        if self._sockets.publish:
            self._sockets.publish.send_multipart([wire.STATUS, wire.pack(status)])
        self._show(status)
        self._next_heartbeat = time.monotonic() + _HEARTBEAT_SECONDS

    def _note_unlisted_key(self, key: str) -> None:
        self._journal.warn("client refused", f"its key {key} is not among the allowed ones")

    def _announce(self, options: ServiceOptions) -> None:
        if self._book.ledger.orphan:
            self._journal.warn("-wal file set aside", self._book.ledger.orphan)
        if self._book.torn_log:
            self._journal.warn("log repaired", self._book.torn_log)
        for text in self._book.catching_up:
            self._journal.warn("ledger behind the log", text)
        used = [*self._sockets.addresses.values(), options.subscribe]
        for address in filter(None, used):
            if not (options.keys or addresses.is_local(address)):
                self._journal.warn("no CURVE", f"whoever controls {address} can decide key lengths")
        if not options.ledger:
            lost = "finalize and discard" if options.record else "blocks and counts"
            self._log.info(f"no --ledger: a restart will forget {lost}")
            if options.record and self._book.engine.progress.records:
                self._journal.warn(
                    "log counted again",
                    f"{options.record} holds no discards and no seeds, so its blocks are all "
                    "provisional again. Make keys only with the ledger that first counted them.",
                )
        subscribe = {"subscribe": options.subscribe} if options.subscribe else {}
        self._log.info("serving", **self.addresses, **subscribe)
        # After that line, which programs read first to learn the ports.
        if self._book.understated:
            self._journal.warn("tolerance too small", self._book.understated)
        if options.ledger and self._book.ledger.is_new:
            self._log.info("new ledger: it knows no earlier pulses", path=str(options.ledger))


def _poller(sources: list[Any]) -> zmq.Poller:
    poller = zmq.Poller()
    for source in filter(None, sources):
        poller.register(source, zmq.POLLIN)
    return poller
