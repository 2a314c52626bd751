"""The engine with its ledger and its log: counting that survives a crash.

`accept` counts in memory. `commit` writes the log, then the ledger, and only then hands out the
closed blocks. So the log is never behind the ledger, and a restart counts whatever it is ahead by.
"""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from qkdpost import Batch, Config, Engine, InputError, Link, Result, logs, settlement
from qkdpost.copies import Lookout, Spoilt
from qkdpost.errors import show
from qkdpost.formats.qkdlog import Checkpoint, Close
from qkdpost.streams import Position
from qkdpost_services.storage.ledger.writer import Ledger
from qkdpost_services.storage.recorder import Recorder

MAX_BLOCKS_PER_BATCH = 10_000
"""A tenth as many with a tolerance, whose search makes each block ten times slower."""
_MAX_UNWRITTEN_BYTES = 8 * 2**20


class Bookkeeper:
    """With no `ledger`, a temporary one holds the blocks until the bookkeeper closes."""

    def __init__(self, config: Config, ledger: Path | None, record: Path | None = None) -> None:
        self._closed_blocks: list[Result] = []
        self._discarded: list[Result] = []
        self._changed = False
        self._max_blocks = MAX_BLOCKS_PER_BATCH // (10 if any(config.link.tolerances) else 1)
        self._recorder: Recorder | None = None
        self._recorded_stream: str | None = None
        with ExitStack() as stack:
            if ledger is None:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="qkdpost-"))
            path = ledger or Path(folder, "ledger")
            self.ledger = stack.enter_context(Ledger(path, durable=ledger is not None))
            self.engine = Engine(config, self.ledger.load())
            self.lookout = Lookout(self.engine, self.ledger.atlas)
            self._check_open_block(config.link)
            if record is not None:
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
        return bool(self._closed_blocks or self.lookout.spoilt) or unwritten > _MAX_UNWRITTEN_BYTES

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
        stored = self._discarded + self._closed_blocks
        self._discarded, self._closed_blocks, self._changed = [], [], False
        return stored

    def _discard(self, spoilt: Spoilt) -> None:
        self._closed_blocks = [
            settlement.discard(result, spoilt.reason) if spoilt.touches(result) else result
            for result in self._closed_blocks
        ]
        for block in range(self.ledger.totals().blocks, spoilt.blocks_before, -1):
            result = self.ledger.block(block)
            if spoilt.touches(result):
                if result["status"] != "discarded":
                    self._discarded.insert(0, self.ledger.discard(block, spoilt.reason))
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
        # The last block may have been closed while the ledger was at rest. That close comes before
        # anything that the log is ahead by, which was never acknowledged and so can go.
        unlogged = self._last_close() if offset else None
        replayer = logs.Replayer(self.engine, lambda text: None, self.lookout)
        self.lookout.trusting = True  # it was checked when it came, and a refusal bars the start
        for entry in recorder.recover(offset or recorder.offset, keep_rest=not unlogged):
            self.take(replayer.apply(entry))
            if self.commit_due:
                self.commit()
        self.lookout.pause()
        self.lookout.trusting = False
        self._changed = True
        self.commit()  # the ledger must know the log before the log grows
        if unlogged:
            recorder.append(unlogged)
        if block := self.engine.progress.open_block:
            position = self.engine.position(block.stream)
            recorder.append(Checkpoint(block.stream, position, block.to_map()))
            self._recorded_stream = block.stream
        self._changed = True

    def _last_close(self) -> Close | None:
        """The close on request that the ledger ends with, if it ends with one."""
        if self.engine.open_block or not (last_id := self.ledger.totals().blocks):
            return None
        last = self.ledger.block(last_id)
        return _close_of(last) if last["closed_by"] == "request" else None


def _close_of(result: Result) -> Close:
    return Close(str(result["stream"]), result["segments"][-1][1])
