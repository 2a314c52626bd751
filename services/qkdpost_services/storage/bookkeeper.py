"""The engine with its ledger and its log: counting that survives a crash.

`accept` counts in memory. `commit` writes the log, then the ledger, and only then hands out the
closed blocks. So the log is never behind the ledger, and a restart counts whatever it is ahead by.
Before it hands blocks out, it notes them in the log: a ledger that lacks those has been set back.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from qkdpost import Batch, Config, Engine, InputError, Link, Result, logs, settlement
from qkdpost.copies import Lookout, Spoilt
from qkdpost.errors import show
from qkdpost.formats.qkdlog import Checkpoint, Close, Entry, LogReader
from qkdpost.records import MISFIT, PulseRange
from qkdpost.streams import Position
from qkdpost_services.storage.ledger.connection import Damage
from qkdpost_services.storage.ledger.writer import Ledger
from qkdpost_services.storage.outputs import check_new_store
from qkdpost_services.storage.recorder import Recorder

MAX_BLOCKS_PER_BATCH = 10_000
"""A tenth as many with a tolerance, whose search makes each block ten times slower."""
_MAX_UNWRITTEN_BYTES = 8 * 2**20
_PUBLISHED = "holds pulses that were published before, in a block that this ledger did not see."
_WHY_BEHIND = "as after restoring a backup or a run without --ledger"
_FORGOTTEN = (
    "A backup has also forgotten later discards and seeds, so discard each older block that was "
    "hashed or given up since."
)
NO_DISCARDS = (
    "Logs hold no discards and no seeds: if another ledger has counted these records, make their "
    "keys only with that one."
)


class OtherLink(InputError):
    """The ledger's open block was counted with other settings."""


class Bookkeeper:
    """With no `ledger`, a temporary one holds the blocks until the bookkeeper closes."""

    def __init__(self, config: Config, ledger: Path | None, record: Path | None = None) -> None:
        self._closed_blocks: list[Result] = []
        self._stored: list[Result] = []  # but not yet handed out
        self._unnoted: dict[str, PulseRange] = {}
        self._published: dict[str, PulseRange] = {}  # by a run that this ledger did not see
        self._repeats = 0
        self.catching_up: list[str] = []
        """What the operator should know of the records that the log was ahead by."""
        self._changed = False
        self._max_blocks = MAX_BLOCKS_PER_BATCH // (10 if any(config.link.tolerances) else 1)
        self._recorder: Recorder | None = None
        self._recorded_stream: str | None = None
        with ExitStack() as stack:
            if ledger is None:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="qkdpost-"))
            path = ledger or Path(folder, "ledger")
            check_new_store(path)
            self.ledger = stack.enter_context(Ledger(path, durable=ledger is not None))
            self.engine = Engine(config, self.ledger.load())
            self.lookout = Lookout(self.engine, self.ledger.atlas)
            self._check_open_block(config.link)
            if record is not None:
                check_new_store(record)
                self._recorder = Recorder(record, config.link)
                stack.callback(self._recorder.close)
                self._recover(self._recorder, whole_log=ledger is None)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def torn_log(self) -> str | None:
        """What was cut from the log's end at the start."""
        return self._recorder.torn if self._recorder else None

    @property
    def understated(self) -> str | None:
        """A warning, if the start counted records of the log with less than their tolerance."""
        return self._recorder.understated if self._recorder else None

    @property
    def commit_due(self) -> bool:
        """Whether a closed block is waiting, or the log's buffer is full."""
        unwritten = self._recorder.pending_bytes if self._recorder else 0
        waiting = self._closed_blocks or self._stored or self.lookout.spoilt
        return bool(waiting) or unwritten > _MAX_UNWRITTEN_BYTES

    def accept(self, batch: Batch) -> None:
        """Count a batch, or raise InputError and take nothing from it."""
        before = self.engine.position(batch.stream)
        self.lookout.check(batch)
        self.take(self.engine.feed(batch, max_blocks=self._max_blocks))
        self.lookout.remember(batch)
        if self._recorder:
            if batch.stream != self._recorded_stream and before != Position():
                self._recorder.append(Checkpoint(batch.stream, before, None))
            self._recorded_stream = batch.stream
            self._recorder.append(batch)

    def close_block(self) -> Result | None:
        """Close the open block, if there is one."""
        self.lookout.check_tail()
        result = self.engine.close()
        if result:
            self.take([result])
            if self._recorder:
                self._recorder.append(_close_of(result))
        return result

    def take(self, closed: Sequence[Result]) -> None:
        """Note that the engine has moved on, and closed these blocks."""
        for result in closed:
            again = self._was_published(str(result["stream"]), _span(result)[0])
            kept = settlement.discard(result, f"it {_PUBLISHED}") if again else result
            self._closed_blocks.append(kept)
            self._repeats += again
        self._changed = True

    def _was_published(self, stream: str, first_pulse: int) -> bool:
        return stream in self._published and first_pulse <= self._published[stream][1]

    def look_ahead(self, log: Path) -> str | None:
        """Call before replaying a log. Returns a warning if its blocks went to another ledger."""
        if not log.is_file():  # a pipe can be read only once
            return None
        try:
            with log.open("rb") as file:
                reader = LogReader(file, str(log))
                reader.check_link(self.engine.terms.link)
                noted = list(reader.checkpoints())
        except InputError:  # a CSV log, or a fault that the replay will name in its turn
            return None
        if not (published := self._published_elsewhere(noted)):
            return None
        if self.ledger.counted_log(reader.log_id) is None:
            return f"{log} was recorded without {self.ledger.path}. {NO_DISCARDS}"
        self._expect(published)
        return (
            f"{self.ledger.path} is behind {log}, {_WHY_BEHIND}. Blocks whose pulses were "
            f"published before may have made keys, and are discarded. {_FORGOTTEN}"
        )

    def _expect(self, published: dict[str, PulseRange]) -> None:
        for stream, pulses in published.items():
            _widen(self._published, stream, pulses)
        self._repeats += self._discard_overtaken(published)

    def commit(self) -> list[Result]:
        """Put everything on disk and return the blocks that are new, or were found to be copies.

        After StorageError, try again.
        """
        self._store()
        self.ledger.check_files()
        if self._recorder:
            self._note_published(self._recorder)
            self._recorder.sync()
        stored, self._stored = self._stored, []
        return stored

    def _note_published(self, recorder: Recorder) -> None:
        for stream, pulses in self._unnoted.items():
            recorder.append(Checkpoint(stream, self.engine.position(stream), None, pulses))
        self._unnoted = {}

    def _store(self) -> None:
        while self.lookout.spoilt:
            self._discard(self.lookout.spoilt[0])
            del self.lookout.spoilt[0]
            self._changed = True
        block = self.engine.open_block if self._published else None
        if block and self._was_published(block.stream, block.segments[0][0]):
            block.warn([f"{MISFIT}The block {_PUBLISHED}"])
        if self._changed or self.ledger.atlas.places:
            mark = None
            if self._recorder:
                self._recorder.sync()
                mark = self._recorder.log_id, self._recorder.offset
            self.ledger.store(self.engine.progress, self._closed_blocks, mark)
        for result in self._closed_blocks if self._recorder else ():
            _widen(self._unnoted, str(result["stream"]), _span(result))
        self._stored += self._closed_blocks
        self._closed_blocks, self._changed = [], False

    def _discard(self, spoilt: Spoilt) -> None:
        self._closed_blocks = [
            settlement.discard(result, spoilt.reason) if spoilt.touches(result) else result
            for result in self._closed_blocks
        ]
        for block, result in self._newest_first(spoilt.blocks_before):
            if spoilt.touches(result):
                if result["status"] != "discarded":
                    self._stored.insert(0, self.ledger.discard(block, spoilt.reason))
            elif result["stream"] == spoilt.stream:
                return

    def _check_open_block(self, link: Link) -> None:
        if self.engine.open_block is None:
            self.engine.progress.open_block = None  # the next block opens on today's terms
            return
        opened_with = self.engine.open_block.terms.link
        difference = link.difference(opened_with)
        if difference is None and link.tolerances != opened_with.tolerances:
            theirs, ours = show(opened_with.tolerances), show(link.tolerances)
            difference = f"link.intensity_tolerance = {theirs} differs from the config's {ours}"
        if difference:
            raise OtherLink(
                f"{self.ledger.path}: the open block's {difference}. Close that block first, with "
                f"`qkdpost close --ledger {self.ledger.path}`, or use a new ledger."
            )

    def _recover(self, recorder: Recorder, *, whole_log: bool) -> None:
        offset = self.ledger.counted_log(recorder.log_id)
        if offset is None and recorder.size > recorder.offset and not whole_log:
            raise InputError(
                f"{recorder.path}: holds records that were not recorded with {self.ledger.path}. "
                "Give --record a new file."
            )
        # Without a ledger every start counts the whole log again, and its blocks make no keys.
        start = offset or recorder.offset
        published = {} if whole_log else self._published_elsewhere(recorder.entries(start))
        # The last block may have been closed at rest. A log that is ahead misses that close.
        unlogged = self._last_closed_on_request() if offset else None
        records = self.engine.progress.records
        self.lookout.trusting = whole_log  # else a run that lacked this ledger may have written it
        self._expect(published)
        self._catch_up(recorder.recover(start))
        self.lookout.trusting, self._published = False, {}
        added = self.engine.progress.records - records
        if published:
            self.catching_up.append(
                f"{self.ledger.path} was behind {recorder.path}, {_WHY_BEHIND}, and has now "
                f"counted {added:,} records more. Blocks whose pulses were published before may "
                f"have made keys: {self._repeats:,} are discarded. {_FORGOTTEN}"
            )
        if unlogged and not added:
            recorder.append(_close_of(unlogged))
            _widen(self._unnoted, str(unlogged["stream"]), _span(unlogged))
        self._note_published(recorder)
        if block := self.engine.progress.open_block:
            position = self.engine.position(block.stream)
            recorder.append(Checkpoint(block.stream, position, block.to_map()))
            self._recorded_stream = block.stream
        self._changed = True

    def _catch_up(self, entries: Iterable[Entry]) -> None:
        replayer = logs.Replayer(self.engine, lambda text: None, self.lookout)
        for entry in entries:
            try:
                self.take(replayer.apply(entry))
            except InputError as error:
                self.catching_up = self.catching_up or [f"Left out some of the log: {error}"]
            if self.commit_due:
                self._store()
                self._stored = []
        self.lookout.pause()
        self._changed = True
        self._store()  # the ledger must know the log before the log grows
        self._stored = []

    def _published_elsewhere(self, entries: Iterable[Entry]) -> dict[str, PulseRange]:
        """Each stream's pulses that a log notes as published, and no block here reaches."""
        published: dict[str, PulseRange] = {}
        block = self.engine.open_block
        for entry in entries:
            if isinstance(entry, Checkpoint) and entry.published:
                closed_to = self.engine.position(entry.stream).last_pulse
                if block and block.stream == entry.stream:
                    closed_to = block.segments[0][0] - 1
                if closed_to is None or entry.published[1] > closed_to:
                    _widen(published, entry.stream, entry.published)
        return published

    def _discard_overtaken(self, published: dict[str, PulseRange]) -> int:
        """Discard the blocks that were closed at rest, while the log had them go on."""
        discarded, streams = 0, set(published)
        for number, result in self._newest_first():
            if not streams:
                break
            if (stream := result["stream"]) in streams:
                first, last = published[stream]
                if _span(result)[1] < first:
                    streams.remove(stream)
                elif _span(result)[1] < last and result["status"] != "discarded":
                    self.ledger.discard(number, f"it {_PUBLISHED}")
                    discarded += 1
        return discarded

    def _last_closed_on_request(self) -> Result | None:
        for _, last in self._newest_first(self.ledger.totals().blocks - 1):
            if last["closed_by"] == "request" and not self.engine.open_block:
                return last
        return None

    def _newest_first(self, after: int = 0) -> Iterator[tuple[int, Result]]:
        for number in range(self.ledger.totals().blocks, max(0, after), -1):
            with suppress(Damage):  # such a block gives no key, and must not stop the counting
                yield number, self.ledger.block(number)


def _widen(spans: dict[str, PulseRange], stream: str, pulses: PulseRange) -> None:
    first, last = spans.get(stream, pulses)
    spans[stream] = min(first, pulses[0]), max(last, pulses[1])


def _span(result: Result) -> PulseRange:
    return result["segments"][0][0], result["segments"][-1][1]


def _close_of(result: Result) -> Close:
    return Close(str(result["stream"]), _span(result)[1])
