"""Logs through the engine. What it has counted before is skipped, so replaying twice is safe."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, cast

from qkdpost.blocks import OpenBlock
from qkdpost.config.changes import Changes
from qkdpost.config.file import AnyConfig
from qkdpost.copies import Lookout
from qkdpost.engine import Engine
from qkdpost.errors import InputError, check_path
from qkdpost.figures import is_dataframe, is_many
from qkdpost.formats import qkdlog
from qkdpost.formats.csv_log import read_csv_log
from qkdpost.formats.qkdlog import Checkpoint, Close, Entry, LogReader
from qkdpost.reading import Reading
from qkdpost.records import MAX_PULSE, Batch, PulseRange, fitting
from qkdpost.results import Result
from qkdpost.window import Window

_REMEASURED = ". To apply new figures, keep the recorded ones and give --measured-intensities"


def replay(
    *logs: str | os.PathLike[str],
    config: AnyConfig | None = None,
    flush: bool = False,
    stream: str | None = None,
    changes: Changes | None = None,
    window: tuple[float | None, float | None] | None = None,
    measured_intensities: Sequence[float] | None = None,
) -> Iterator[Result]:
    """The blocks of .qkdlog and CSV logs, taken in order. `flush` closes the last, partial one.

    `config` is a Config, its tables or its file; a .qkdlog needs none. `changes` are laid over
    it, such as {"block.seconds": 10}. With no block rule, each stream is one block. `window` is a
    start and an end in seconds. `stream` names the stream of CSV logs.

    A torn end or skipped records raise a UserWarning. Detections that come again, under another
    stream id or other pulse numbers, raise InputError.
    """
    if any(map(is_dataframe, logs)):
        raise InputError("log is a DataFrame: it must be a file's path. Save it with to_csv")
    named = chain.from_iterable(log if is_many(log) else [log] for log in cast(Any, logs))
    paths = [Path(check_path("log", log)) for log in named]
    options = {"window": window, "measured_intensities": measured_intensities}
    reading = Reading.of(paths, config, changes, stream=stream, **options)
    engine = reading.prepare(Engine(reading.config))
    lookout = Lookout(engine)
    for path in paths:
        for results in replay_log(lookout, path, reading, note=warnings.warn):
            yield from results
    if (flush or reading.flushes) and (last := engine.close()):
        yield last


def replay_log(
    lookout: Lookout,
    path: Path,
    reading: Reading,
    *,
    note: Callable[[str], None],
    advance: Callable[[int], None] = lambda read_bytes: None,
) -> Iterator[list[Result]]:
    """Feed one log to the lookout's engine, yielding the blocks that each of its entries closes."""
    engine = lookout.engine
    replayer = Replayer(engine, lambda text: note(f"{path}: {text}"), lookout, reading)
    counted = engine.progress.records
    for number, entry in enumerate(entries(path, reading, note, advance)):
        try:
            results = replayer.apply(entry)
        except InputError as error:
            raise InputError(f"{path}: entry {number}: {error}") from None
        yield results
    if complaint := lookout.pause():
        raise InputError(f"{path}: {complaint}")
    if skipped := replayer.offered - (engine.progress.records - counted):
        note(f"{path}: skipped {skipped:,} records whose stream was already counted past them")
    if reading.window and replayer.outside and not replayer.offered:
        start, end = (pulse / (reading.recorded.pulse_rate_hz or 1) for pulse in replayer.outside)
        note(
            f"{path}: has no record {reading.window.words}. By the link's clock, which starts at "
            f"pulse 0, it runs from {start:.9g} s to {end:.9g} s."
        )


class Replayer:
    """Does again what one log's entries recorded, as far as it is new to the engine."""

    def __init__(
        self,
        engine: Engine,
        note: Callable[[str], None],
        lookout: Lookout | None = None,
        reading: Reading | None = None,
    ) -> None:
        self._engine, self._note, self._lookout = engine, note, lookout or Lookout(engine)
        self._window = reading.window if reading else None
        self._whole_streams = bool(reading and reading.whole_streams)
        self._next_seq: dict[str, int] = {}
        self._inside = engine.open_block is not None  # whether the last record was in the window
        self._waiting: tuple[str, ...] = ()  # warnings for the next record's block
        self.offered = 0
        """How many records the log had, in the window if there is one."""
        self.outside: PulseRange | None = None
        """The span of the batches that the window left out."""

    def apply(self, entry: Entry) -> list[Result]:
        if isinstance(entry, Batch):
            # Also the records that are skipped: they show whether the pulse numbers have shifted.
            self._lookout.check(entry)
            results = self._feed_window(entry, self._window) if self._window else self._feed(entry)
            self._lookout.remember(entry)
            return results
        if isinstance(entry, Checkpoint):
            return [] if entry.published else self._adopt(entry)
        block = self._engine.open_block
        same = block is not None and Close(block.stream, block.segments[-1][1]) == entry
        asked = same and not self._whole_streams
        return [result] if asked and (result := self._engine.close()) else []

    def _feed_window(self, batch: Batch, window: Window) -> list[Result]:
        """An empty batch warns of the block around it, so it counts if a neighbour does."""
        part = window.part(batch)
        if not len(batch):
            if self._inside:
                return self._feed(part)
            self._waiting = fitting(sorted({*self._waiting, *batch.warnings}))
            self._pass_over(batch, including=True)
            return []
        first, last, waiting = int(batch.pulses[0]), int(batch.pulses[-1]), self._waiting
        self._inside, self._waiting = last in window, ()
        if not len(part):
            low, high = self.outside or (first, last)
            self.outside = min(low, first), max(high, last)
            self._pass_over(batch, including=True)
            return []
        if first not in window:
            self._pass_over(batch, including=False)
            return self._feed(part)
        early = replace(part.after(MAX_PULSE), seq=None, warnings=waiting)
        return self._feed(early) + self._feed(part)

    def _pass_over(self, batch: Batch, *, including: bool) -> None:
        """The batches up to this one are left out, and not lost."""
        if batch.seq is not None:
            position = self._engine.position(batch.stream)
            self._next_seq[batch.stream] = next_seq = max(position.next_seq, batch.seq + including)
            self._engine.progress.positions[batch.stream] = replace(position, next_seq=next_seq)

    def _feed(self, batch: Batch) -> list[Result]:
        # Another copy of the run may have been cut into other batches. So pulses tell what is new,
        # and only this log's own numbering tells what was lost.
        self.offered += len(batch)
        position = self._engine.position(batch.stream)
        new = batch.after(position.last_pulse)
        if batch.seq is None:
            return self._engine.feed(new) if len(new) or (new.warnings and not len(batch)) else []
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
            rule = terms.rule if self._whole_streams else block.terms.rule
            block.terms = replace(block.terms, link=terms.link, rule=rule)  # with our tolerance
            block.warn(terms.warnings)
        if self._window:  # the records that were counted before the log began cannot be cut
            ends = (block.segments[0][0], block.segments[-1][1]) if block and block.segments else ()
            self._inside = checkpoint.position.last_pulse in self._window
            if not (self._inside and all(end in self._window for end in ends)):
                block = None
        results = self._engine.adopt(checkpoint.stream, checkpoint.position, block)
        if block and block is self._engine.open_block and block.terms != terms:
            self._note("its first block began earlier, and keeps its own method, ε and rule")
        return results


def streams_in(path: Path, reading: Reading) -> set[str]:
    """The ids of a log's streams, found quickly."""
    link, stream = reading.recorded, reading.stream
    if not qkdlog.is_log(path):
        return {batch.stream for batch in islice(read_csv_log(path, link, stream=stream), 1)}
    with path.open("rb") as file:
        reader = LogReader(file, str(path))
        reader.check_link(link, _REMEASURED)
        return reader.streams()


def entries(
    path: Path, reading: Reading, note: Callable[[str], None], advance: Callable[[int], None]
) -> Iterator[Entry]:
    link, stream = reading.recorded, reading.stream
    if not qkdlog.is_log(path):
        yield from read_csv_log(path, link, stream=stream, advance=advance)
        return
    if stream is not None:
        raise InputError(f"{path}: a .qkdlog names its own streams, so --stream cannot rename them")
    with path.open("rb") as file:
        reader, reported = LogReader(file, str(path)), 0
        reader.check_link(link, _REMEASURED)
        told = None
        for entry in reader.entries(link):
            if not told and (told := reader.understated):
                note(told)
            advance(reader.offset - reported)
            reported = reader.offset
            yield entry
    if reader.torn:
        note(reader.torn)
