"""Logs through the engine. What it has counted before is skipped, so replaying twice is safe."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from qkdpost.blocks import OpenBlock
from qkdpost.config import Config, Link
from qkdpost.copies import Lookout
from qkdpost.engine import Engine
from qkdpost.errors import InputError
from qkdpost.formats import qkdlog
from qkdpost.formats.csv_log import read_csv_log
from qkdpost.formats.qkdlog import Checkpoint, Close, Entry, LogReader
from qkdpost.records import Batch
from qkdpost.results import Result


def replay(
    *logs: str | os.PathLike[str], config: Config, flush: bool = False, stream: str | None = None
) -> Iterator[Result]:
    """The blocks of .qkdlog and CSV logs, taken in order. `flush` closes the last, partial one.

    `stream` names the stream of CSV logs. A torn end or skipped records raise a UserWarning.
    Detections that come again, under another stream id or other pulse numbers, raise InputError.
    """
    engine = Engine(config)
    lookout = Lookout(engine)
    for log in logs:
        steps = replay_log(lookout, Path(log), config.link, stream=stream, note=warnings.warn)
        for results in steps:
            yield from results
    if flush and (last := engine.close()):
        yield last


def replay_log(
    lookout: Lookout,
    path: Path,
    link: Link,
    *,
    stream: str | None,
    note: Callable[[str], None],
    advance: Callable[[int], None] = lambda read_bytes: None,
) -> Iterator[list[Result]]:
    """Feed one log to the lookout's engine, yielding the blocks that each of its entries closes."""
    engine = lookout.engine
    replayer = Replayer(engine, lambda text: note(f"{path}: {text}"), lookout)
    read, counted = 0, engine.progress.records
    for number, entry in enumerate(_entries(path, link, stream, note, advance)):
        try:
            results = replayer.apply(entry)
        except InputError as error:
            raise InputError(f"{path}: entry {number}: {error}") from None
        read += len(entry) if isinstance(entry, Batch) else 0
        yield results
    if complaint := lookout.pause():
        raise InputError(f"{path}: {complaint}")
    if skipped := read - (engine.progress.records - counted):
        note(f"{path}: skipped {skipped:,} records whose stream was already counted past them")


class Replayer:
    """Does again what one log's entries recorded, as far as it is new to the engine."""

    def __init__(
        self, engine: Engine, note: Callable[[str], None], lookout: Lookout | None = None
    ) -> None:
        self._engine, self._note, self._lookout = engine, note, lookout or Lookout(engine)
        self._next_seq: dict[str, int] = {}

    def apply(self, entry: Entry) -> list[Result]:
        if isinstance(entry, Batch):
            # Also the records that are skipped: they show whether the pulse numbers have shifted.
            self._lookout.check(entry)
            results = self._feed(entry)
            self._lookout.remember(entry)
            return results
        if isinstance(entry, Checkpoint):
            return [] if entry.published else self._adopt(entry)
        block = self._engine.open_block
        same = block is not None and Close(block.stream, block.segments[-1][1]) == entry
        return [result] if same and (result := self._engine.close()) else []

    def _feed(self, batch: Batch) -> list[Result]:
        # Another copy of the run may have been cut into other batches. So pulses tell what is new,
        # and only this log's own numbering tells what was lost.
        position = self._engine.position(batch.stream)
        new = batch.after(position.last_pulse)
        if batch.seq is None:
            return self._engine.feed(new) if len(new) else []
        lost = batch.seq - self._next_seq.get(batch.stream, position.next_seq)
        self._next_seq[batch.stream] = batch.seq + 1
        if not len(new) and (len(batch) or batch.seq < position.next_seq):
            return []
        seq = position.next_seq + (max(0, lost) if len(new) == len(batch) else 0)
        return self._engine.feed(new if seq == new.seq else replace(new, seq=seq))

    def _adopt(self, checkpoint: Checkpoint) -> list[Result]:
        block, terms = None, self._engine.terms
        if checkpoint.open_block is not None:
            block = OpenBlock.from_map(checkpoint.open_block)
            block.terms = replace(block.terms, link=terms.link)  # with the config's tolerance
        results = self._engine.adopt(checkpoint.stream, checkpoint.position, block)
        if block and block is self._engine.open_block and block.terms != terms:
            self._note("its first block began earlier, and keeps its own method, ε and rule")
        return results


def streams_in(path: Path, link: Link, stream: str | None) -> set[str]:
    """The ids of a log's streams, found quickly."""
    if not _is_native(path):
        return {batch.stream for batch in islice(read_csv_log(path, link, stream=stream), 1)}
    with path.open("rb") as file:
        reader = LogReader(file, str(path))
        reader.check_link(link)
        return reader.streams()


def _is_native(path: Path) -> bool:
    if path.suffix.lower() == ".qkdlog":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(qkdlog.MAGIC)) == qkdlog.MAGIC


def _entries(
    path: Path,
    link: Link,
    stream: str | None,
    note: Callable[[str], None],
    advance: Callable[[int], None],
) -> Iterator[Entry]:
    if not _is_native(path):
        yield from read_csv_log(path, link, stream=stream, advance=advance)
        return
    if stream is not None:
        raise InputError(f"{path}: a .qkdlog names its own streams, so --stream cannot rename them")
    with path.open("rb") as file:
        reader, reported = LogReader(file, str(path)), 0
        reader.check_link(link)
        for entry in reader.entries():
            advance(reader.offset - reported)
            reported = reader.offset
            yield entry
    if reader.torn:
        note(reader.torn)
