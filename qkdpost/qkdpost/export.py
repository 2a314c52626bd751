"""A .qkdlog's records as a CSV log."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from qkdpost import logs
from qkdpost.config.changes import Changes
from qkdpost.errors import InputError, show
from qkdpost.formats import qkdlog
from qkdpost.formats.csv_log import write_csv_log
from qkdpost.reading import Reading
from qkdpost.records import MISFIT, Batch

_NAMED = 10


def export_log(
    path: Path,
    file: BinaryIO,
    *,
    stream: str | None,
    window: object,
    changes: Changes,
    note: Callable[[str], None],
    advance: Callable[[int], None],
) -> int:
    """Write one stream, tell `note` what a table cannot hold, and return the number of records."""
    if not (path.is_file() and qkdlog.is_log(path)):
        raise InputError(f"{path}: must be a .qkdlog in an ordinary file")
    reading = Reading.of([path], None, changes, window=window)
    stream = _chosen(path, stream, sorted(logs.streams_in(path, reading)))

    def batches(note: Callable[[str], None], advance: Callable[[int], None]) -> Iterator[Batch]:
        found = logs.entries(path, reading, note, advance)
        return (entry for entry in found if isinstance(entry, Batch) and entry.stream == stream)

    def inside(batch: Batch) -> Batch:
        return reading.window.part(batch) if reading.window else batch

    # A first pass, since the header depends on it. It also finds damage before anything is written.
    warnings: dict[str, None] = {}
    has_misfit = has_gaps = has_records = False
    next_seq = None
    for batch in batches(note, lambda read_bytes: None):
        has_misfit |= bool(_misfits(batch))
        has_gaps |= bool(batch.gaps) or next_seq not in (None, batch.seq)
        next_seq = None if batch.seq is None else batch.seq + 1
        has_records = has_records or len(inside(batch)) > 0
        warnings |= dict.fromkeys(batch.warnings if len(warnings) < _NAMED else ())
    if reading.window and not has_records:
        raise InputError(f"{path}: has no record {reading.window.words}, so nothing was written")
    written = 0

    def rows() -> Iterator[Batch]:
        nonlocal written
        for part in map(inside, _marked(batches(lambda text: None, advance))):
            written += len(part)
            yield replace(part, gaps=())

    write_csv_log(file, rows(), reading.recorded, marks_misfits=has_misfit)
    if has_gaps:
        note(f"{path}: has gaps. A table cannot hold them, so its gains will be too low.")
    if any(tolerances := reading.recorded.tolerances):
        note(
            f"{path}: has link.intensity_tolerance = {show(tolerances)}. A table cannot hold it, "
            "so its lengths will be too long unless the config has it."
        )
    for text in warnings:
        note(f"{path}: the table leaves out this warning: {text}")
    if has_misfit:
        note("Its column `misfit` is 1 for the records that can give no key.")
    return written


def _chosen(path: Path, stream: str | None, streams: list[str]) -> str | None:
    if stream in streams or (stream is None and len(streams) < 2):
        return next(iter(streams), None) if stream is None else stream
    raise InputError(f"{path}: choose one of its streams with --stream: {show(streams)}")


def _misfits(batch: Batch) -> tuple[str, ...]:
    return tuple(text for text in batch.warnings if text.startswith(MISFIT))[:1]


def _marked(batches: Iterable[Batch]) -> Iterator[Batch]:
    """With no warning but a misfit. An empty batch hands its own to both of its neighbours."""
    held: Batch | None = None
    between: tuple[str, ...] = ()
    for batch in batches:
        if not len(batch):
            between = between or _misfits(batch)
            continue
        if held is not None:
            yield replace(held, warnings=held.warnings or between)
        held, between = replace(batch, warnings=_misfits(batch) or between), ()
    if held is not None:
        yield replace(held, warnings=held.warnings or between)
