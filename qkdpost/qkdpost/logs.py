"""Logs through the engine. What it has counted before is skipped, so replaying twice is safe."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from qkdpost.blocks import OpenBlock
from qkdpost.config import Config, Link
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
    """
    engine = Engine(config)
    for log in logs:
        steps = replay_log(engine, Path(log), config.link, stream=stream, note=warnings.warn)
        for results in steps:
            yield from results
    if flush and (last := engine.close()):
        yield last


def replay_log(
    engine: Engine,
    path: Path,
    link: Link,
    *,
    stream: str | None,
    note: Callable[[str], None],
    advance: Callable[[int], None] = lambda read_bytes: None,
) -> Iterator[list[Result]]:
    """Feed one log to the engine, yielding the blocks that each of its entries closes."""
    read, counted = 0, engine.progress.records
    for number, entry in enumerate(_entries(path, link, stream, note, advance)):
        try:
            results = apply(engine, entry)
        except InputError as error:
            raise InputError(f"{path}: entry {number}: {error}") from None
        read += len(entry) if isinstance(entry, Batch) else 0
        yield results
    if skipped := read - (engine.progress.records - counted):
        note(f"{path}: skipped {skipped:,} records whose stream was already counted past them")


def apply(engine: Engine, entry: Entry) -> list[Result]:
    """Do again what a log's entry recorded, as far as it is new to the engine."""
    if isinstance(entry, Checkpoint):
        saved = None if entry.open_block is None else OpenBlock.from_map(entry.open_block)
        return engine.adopt(entry.stream, entry.position, saved)
    if isinstance(entry, Close):
        block = engine.open_block
        same = block is not None and Close(block.stream, block.segments[-1][1]) == entry
        return [result] if same and (result := engine.close()) else []

    position = engine.position(entry.stream)
    new = entry.after(position.last_pulse)
    numbered_anew = entry.seq is not None and entry.seq >= position.next_seq
    if len(new) == len(entry) and numbered_anew:
        return engine.feed(new)
    # A longer copy of a counted log is cut into other batches, so only its pulses tell what is new.
    return engine.feed(replace(new, seq=None)) if len(new) else []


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
