"""From a producer's message to the bookkeeper, and the replies that wait for the disk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from qkdpost import Batch, InputError, Link
from qkdpost.config.link import understatement
from qkdpost.errors import show
from qkdpost.formats import wire
from qkdpost.records import with_warning
from qkdpost.streams import Position
from qkdpost_services.service.journal import Journal
from qkdpost_services.storage.bookkeeper import Bookkeeper

_SESSIONS_KEPT = 1024
_SENT_AGAIN = "what was counted of {} is skipped. If these are new records, give them a new id."


@dataclass
class Tally:
    """What has come in since the service started."""

    batches: int = 0
    bad_messages: int = 0
    repeated_batches: int = 0
    lost_batches: int = 0


class Intake:
    """A message is counted whole, or nothing is taken from it."""

    def __init__(self, book: Bookkeeper, link: Link, journal: Journal) -> None:
        self._book, self._link, self._journal = book, link, journal
        self.tally = Tally()
        self.stream: str | None = None
        self._passed_over = ("", 0)
        self._understated: str | None = None
        self._sessions: dict[str, str] = {}
        self._acks: dict[tuple[bytes, str], str | None] = {}
        self._refusals: list[list[bytes]] = []

    def from_subscription(self, frames: Sequence[wire.Frame]) -> None:
        """Take a published message. Batches that were skipped are lost, and become a gap."""
        try:
            batch, tolerances = self._published(frames)
            position = self._book.engine.position(batch.stream)
            if batch.seq == 0:
                self.note_break(batch.stream)
            if position.repeats(batch):
                self.tally.repeated_batches += 1
            elif (batch.seq or 0) < position.next_seq:
                self._passed_over = batch.stream, int(batch.pulses[-1])
            self._count(self._with_passed_over(batch, position), tolerances)
        except InputError as error:
            self.note_bad_message("--subscribe", str(error))
            return
        if lost := (batch.seq or 0) - position.next_seq:
            self._note_loss(lost, f"before batch {batch.seq} of stream {show(batch.stream)}")

    def end_of_run(self, frames: Sequence[wire.Frame]) -> None:
        """Take a publisher's last, empty batch, whose number shows a loss just before it."""
        try:
            batch, _ = self._published(frames)
            if (lost := (batch.seq or 0) - self._book.engine.position(batch.stream).next_seq) > 0:
                block = self._book.engine.open_block
                # Another stream's would close the open block.
                if batch.stream == (block.stream if block else self.stream):
                    self._book.accept(batch)
                self._note_loss(lost, f"at the end of stream {show(batch.stream)}")
        except InputError as error:
            self.note_bad_message("--subscribe", str(error))

    def from_producer(self, peer: bytes, frames: Sequence[wire.Frame]) -> None:
        """Take a message on --ingest. Only the next batch in turn is counted: none is lost."""
        try:
            message = wire.decode(frames, self._link)
        except wire.BadMessage as error:
            self._refuse(peer, error.stream, error.seq, error)
            return
        if message.batch is None:
            self._resume(peer, message)
            return
        batch, position = message.batch, self._book.engine.position(message.stream)
        seq = batch.seq or 0
        try:
            if message.session and message.session != self._sessions.get(
                batch.stream, message.session
            ):
                raise InputError("another producer has taken this stream over")
            if position.repeats(batch):
                self.tally.repeated_batches += 1
                if seq == 0:
                    self._journal.warn("stream sent again", _SENT_AGAIN.format(show(batch.stream)))
            elif seq <= position.next_seq:
                self._count(batch, message.tolerances)
        except InputError as error:
            self._refuse(peer, batch.stream, seq, error)
        else:
            self._acks.setdefault((peer, batch.stream), None)

    @property
    def has_replies(self) -> bool:
        return bool(self._acks or self._refusals)

    def replies(self) -> Iterator[list[bytes]]:
        """The waiting replies. Ask only after a commit: an acknowledgement promises the disk."""
        for (peer, stream), session in self._acks.items():
            position = self._book.engine.position(stream)
            ack: dict[str, object] = {"stream": stream, "next": position.next_seq}
            if session is not None:
                ack |= {"session": session, "last_pulse": position.last_pulse}
            yield [peer, wire.ACK, wire.pack(ack)]
        yield from self._refusals
        self._acks, self._refusals = {}, []

    def note_break(self, stream: str | None = None) -> None:
        """A stream's sender starts anew, or all of them stop."""
        if complaint := self._book.lookout.pause(stream):
            self._journal.warn("counted before", complaint)

    def note_bad_message(self, socket: str, why: str, **context: object) -> None:
        self.tally.bad_messages += 1
        self._journal.warn("message refused", why, socket=socket, **context)

    def _published(self, frames: Sequence[wire.Frame]) -> tuple[Batch, tuple[float, ...]]:
        if (message := wire.decode(frames, self._link)).batch is None:
            raise InputError("a resume belongs on --ingest")
        return message.batch, message.tolerances

    def _note_loss(self, batches: int, where: str) -> None:
        self.tally.lost_batches = min(self.tally.lost_batches + batches, 2**63)  # fits msgpack
        self._journal.warn("batches lost", f"{batches:,} {where}")

    def _with_passed_over(self, batch: Batch, position: Position) -> Batch:
        """A publisher that restarts its `seq` loses records without skipping a number."""
        stream, pulse = self._passed_over
        last = -1 if position.last_pulse is None else position.last_pulse
        if stream != batch.stream or not (len(batch) and last < pulse < int(batch.pulses[0])):
            return batch
        warning = "Records came under old batch numbers, and are left out of the segments."
        return with_warning(replace(batch, gaps=(*batch.gaps, (pulse, pulse))), warning)

    def _count(self, batch: Batch, tolerances: tuple[float, ...]) -> None:
        warning = understatement(self._link, tolerances)
        self._book.accept(with_warning(batch, warning) if warning else batch)
        if warning and (warning != self._understated or batch.stream != self.stream):
            self._journal.warn("tolerance too small", warning, stream=show(batch.stream))
        self._understated = warning
        self.tally.batches += 1
        if batch.stream != self.stream:
            self.stream = batch.stream
            self._journal.log.info("counting stream", stream=batch.stream)

    def _resume(self, peer: bytes, message: wire.Message) -> None:
        self.note_break(message.stream)
        if message.session:
            # A dead producer's batches may still be queued, and would clash with its successor's.
            self._sessions.pop(message.stream, None)
            self._sessions[message.stream] = message.session
            if len(self._sessions) > _SESSIONS_KEPT:
                del self._sessions[next(iter(self._sessions))]
        self._acks[peer, message.stream] = message.session

    def _refuse(self, peer: bytes, stream: str, seq: int, error: InputError) -> None:
        self.note_bad_message("--ingest", str(error), stream=show(stream), seq=seq)
        refusal = {"stream": stream, "seq": seq, "error": str(error)}
        self._refusals.append([peer, wire.REFUSED, wire.pack(refusal)])
