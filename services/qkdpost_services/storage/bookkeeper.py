"""The engine with its ledger and its log: counting that survives a crash.

`accept` counts in memory. `commit` writes the log, then the ledger, and only then hands out the
closed blocks. So the log is never behind the ledger, and a restart counts whatever it is ahead by.
Before it hands blocks out, it notes them in the log: a ledger that lacks those has been set back.
"""

import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from qkdpost import Batch, Config, Engine, InputError, Link, Result, logs, settlement
from qkdpost.copies import Lookout, Spoilt
from qkdpost.errors import show
from qkdpost.formats.qkdlog import Checkpoint, Close, Entry
from qkdpost.records import MISFIT, PulseRange
from qkdpost.streams import Position
from qkdpost_services.storage.ledger.writer import Ledger
from qkdpost_services.storage.outputs import check_new_store
from qkdpost_services.storage.recorder import Recorder

MAX_BLOCKS_PER_BATCH = 10_000
"""A tenth as many with a tolerance, whose search makes each block ten times slower."""
_MAX_UNWRITTEN_BYTES = 8 * 2**20
_PUBLISHED = "holds pulses that were published before, in a block that this ledger did not see."


class Bookkeeper:
    """With no `ledger`, a temporary one holds the blocks until the bookkeeper closes."""

    def __init__(self, config: Config, ledger: Path | None, record: Path | None = None) -> None:
        self._closed_blocks: list[Result] = []
        self._stored: list[Result] = []  # but not yet handed out
        self._unnoted: dict[str, PulseRange] = {}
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
        self._closed_blocks += closed
        self._changed = True

    def commit(self) -> list[Result]:
        """Put everything on disk and return the blocks that are new, or were found to be copies.

        After StorageError, try again.
        """
        self._store()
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
        for block in range(self.ledger.totals().blocks, spoilt.blocks_before, -1):
            result = self.ledger.block(block)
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
            raise InputError(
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
        # The last block may have been closed while the ledger was at rest.
        unlogged = self._last_closed_on_request() if offset else None
        records = self.engine.progress.records
        self.lookout.trusting = whole_log  # else a run that lacked this ledger may have written it
        discarded = self._discard_overtaken(published)
        discarded += self._catch_up(recorder.recover(start), published)
        self.lookout.trusting = False
        added = self.engine.progress.records - records
        if published:
            self.catching_up.append(
                f"{self.ledger.path} was behind {recorder.path}, as after restoring a backup or a "
                f"run without --ledger, and has now counted {added:,} records more. Blocks whose "
                f"pulses were published before may have made keys: {discarded:,} are discarded. A "
                "backup has also forgotten later discards and seeds, so discard each older block "
                "that was hashed or given up since."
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

    def _catch_up(self, entries: Iterable[Entry], published: dict[str, PulseRange]) -> int:
        """Count a log's entries. Returns how many blocks were discarded as `published` before."""

        def repeats(stream: str, first_pulse: int) -> bool:
            return stream in published and first_pulse <= published[stream][1]

        replayer, discarded = logs.Replayer(self.engine, lambda text: None, self.lookout), 0
        for entry in entries:
            try:
                closed = replayer.apply(entry)
            except InputError as error:
                closed = []
                self.catching_up = self.catching_up or [f"Left out some of the log: {error}"]
            for result in closed:
                again = repeats(str(result["stream"]), _span(result)[0])
                self.take([settlement.discard(result, f"it {_PUBLISHED}") if again else result])
                discarded += again
            if self.commit_due:
                self._store()
                self._stored = []
        if (block := self.engine.open_block) and repeats(block.stream, block.segments[0][0]):
            block.warn([f"{MISFIT}The block {_PUBLISHED}"])
        self.lookout.pause()
        self._changed = True
        self._store()  # the ledger must know the log before the log grows
        self._stored = []
        return discarded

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
        for number in range(self.ledger.totals().blocks, 0, -1):
            if not streams:
                break
            if (stream := (result := self.ledger.block(number))["stream"]) in streams:
                first, last = published[stream]
                if _span(result)[1] < first:
                    streams.remove(stream)
                elif _span(result)[1] < last and result["status"] != "discarded":
                    self.ledger.discard(number, f"it {_PUBLISHED}")
                    discarded += 1
        return discarded

    def _last_closed_on_request(self) -> Result | None:
        if self.engine.open_block or not (last_id := self.ledger.totals().blocks):
            return None
        last = self.ledger.block(last_id)
        return last if last["closed_by"] == "request" else None


def _widen(spans: dict[str, PulseRange], stream: str, pulses: PulseRange) -> None:
    first, last = spans.get(stream, pulses)
    spans[stream] = min(first, pulses[0]), max(last, pulses[1])


def _span(result: Result) -> PulseRange:
    return result["segments"][0][0], result["segments"][-1][1]


def _close_of(result: Result) -> Close:
    return Close(str(result["stream"]), _span(result)[1])
