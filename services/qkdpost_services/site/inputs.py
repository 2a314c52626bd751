"""Opening Bob's input, whatever it is."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qkdpost import Config, InputError
from qkdpost.protocol.sources import DetectionSource, Source, TagSource
from qkdpost.sifting.detections import Chunks, from_arrays, from_npy, from_table, is_array_file
from qkdpost.timetags import TagReader, open_tags
from qkdpost.timetags.array_tags import as_chunks
from qkdpost.timetags.columns import Columns
from qkdpost_services.console.follow import live_file, live_tags

Given = str | os.PathLike[str] | Iterable[Any] | None
"""A file's name, or arrays."""


@dataclass(frozen=True)
class BobsInput:
    tags: Given
    detections: Given = None
    format: str | None = None
    bob_bases: str | os.PathLike[str] | None = None
    repeating: bool = False
    stream: str | None = None
    follow: bool = False
    time_unit: str | None = None
    columns: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if (self.tags is None) == (self.detections is None):
            raise InputError("Bob needs exactly one of --tags and --detections")
        if self.tags is None and (self.format or self.bob_bases or self.repeating):
            raise InputError("--format, --bob-bases and --repeating go with --tags only")
        if Columns.parse(self.time_unit, self.columns) != Columns() and self.tags is None:
            raise InputError("--time-unit and --columns go with --tags only")

    @contextmanager
    def open(
        self, config: Config, stopped: Callable[[], bool], tell: Callable[[str], object]
    ) -> Iterator[Source]:
        with ExitStack() as stack:
            if self.detections is not None:
                yield DetectionSource(
                    self._detections(self.detections, stack, stopped, tell), self.stream
                )
                return
            reader = stack.enter_context(self._tags(stopped))
            yield TagSource(
                reader,
                config,
                stream=self.stream,
                bob_bases=self.bob_bases,
                repeats=self.repeating,
                endless=self.follow,
                tell=tell,
            )
            for warning in reader.warnings:
                tell(f"Warning: {reader.source.name}: {warning}")

    def _tags(self, stopped: Callable[[], bool]) -> AbstractContextManager[TagReader]:
        stated: dict[str, Any] = {"time_unit": self.time_unit, "columns": self.columns}
        if not isinstance(self.tags, str | os.PathLike):
            return open_tags(_until(stopped, self.tags), **stated)
        path = Path(self.tags)
        return live_tags(path, self.format, follow=self.follow, stopped=stopped, **stated)

    def _detections(
        self,
        given: Given,
        stack: ExitStack,
        stopped: Callable[[], bool],
        tell: Callable[[str], object],
    ) -> Chunks:
        if not isinstance(given, str | os.PathLike):
            return from_arrays(_until(stopped, given), "the detections")
        if not is_array_file(given):
            file = stack.enter_context(live_file(Path(given), follow=self.follow, stopped=stopped))
            return from_table(file, file.name, tell)
        if self.follow:
            raise InputError(f"{given}: a .npy file cannot be followed. Write a table, or a pipe")
        return from_npy(given)


def _until(stopped: Callable[[], bool], chunks: Any) -> Iterator[Any]:
    for chunk in as_chunks(chunks):
        yield chunk
        if stopped():
            return
