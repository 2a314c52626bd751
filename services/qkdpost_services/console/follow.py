"""Reading a file that a tagger is still writing, or a pipe, until the user says stop."""

import contextlib
import os
import select
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path

from qkdpost import InputError
from qkdpost.timetags import TagReader
from qkdpost.timetags.columns import Columns
from qkdpost.timetags.source import is_spreadsheet
from qkdpost_services.console.terminal import note, progress_bar

_BEAT_SECONDS = 0.05
_NO_WAIT = getattr(os, "O_NONBLOCK", 0)


class LiveFile:
    """A file or pipe whose reads wait for data, until it ends or `stopped()`.

    With `follow`, an ordinary file ends only where it stood at the stop.
    """

    def __init__(
        self, handle: int, name: str, stopped: Callable[[], bool], *, follow: bool
    ) -> None:
        self._handle, self.name, self._stopped = handle, name, stopped
        status = os.fstat(handle)
        self._is_file = stat.S_ISREG(status.st_mode)
        self.size = status.st_size if self._is_file and not follow else None
        self.advance: Callable[[float], None] = lambda read_bytes: None
        self._place = 0

    def read(self, size: int, /) -> bytes:
        data = self._read_file(size) if self._is_file else self._read_pipe(size)
        self._place += len(data)
        self.advance(len(data))
        return data

    def _read_pipe(self, size: int) -> bytes:
        if not _NO_WAIT:
            return self._read_pipe_in_a_thread(size)
        while not self._stopped():
            if select.select([self._handle], [], [], _BEAT_SECONDS)[0]:
                return os.read(self._handle, size)
        return b""

    def _read_pipe_in_a_thread(self, size: int) -> bytes:
        """Windows cannot poll a pipe, nor interrupt a read, nor close a descriptor during one."""
        data: Future[bytes] = Future()

        def read(copy: int) -> None:
            try:
                with open(copy, "rb", buffering=0) as pipe:
                    data.set_result(pipe.read(size))
            except OSError as error:
                data.set_exception(error)

        if not self._stopped():
            threading.Thread(target=read, args=[os.dup(self._handle)], daemon=True).start()
        while not self._stopped():
            with contextlib.suppress(TimeoutError):
                return data.result(_BEAT_SECONDS)
        return b""

    def _read_file(self, size: int) -> bytes:
        while self.size is None:
            if self._stopped():
                self.size = os.fstat(self._handle).st_size
                break
            self._check_not_restarted()
            if data := os.read(self._handle, size):
                return data
            time.sleep(_BEAT_SECONDS)
        return os.read(self._handle, max(0, min(size, self.size - self._place)))

    def _check_not_restarted(self) -> None:
        mine, place = os.fstat(self._handle), self._place
        replaced = False
        with contextlib.suppress(OSError):  # a file that was only renamed is still ours
            replaced = not os.path.samestat(mine, Path(self.name).stat())
        if mine.st_size < place or (replaced and mine.st_size == place):
            raise InputError(
                f"{self.name}: was cut short or replaced after {place:,} bytes: "
                "a new recording needs a new run of sift"
            )


@contextlib.contextmanager
def live_file(path: Path, *, follow: bool, stopped: Callable[[], bool]) -> Iterator[LiveFile]:
    """A file, a named pipe or `-` for standard input, with a progress bar."""
    name = "standard input" if str(path) == "-" else str(path)
    with contextlib.ExitStack() as stack:
        if str(path) == "-":
            handle = sys.stdin.fileno()
        else:
            if follow and not path.exists() and path.parent.is_dir():
                note(f"Waiting for {path} to appear.")
                while not (path.exists() or stopped()):
                    time.sleep(_BEAT_SECONDS)
            # Without O_NONBLOCK, opening a named pipe would wait for its writer, deaf to a stop.
            handle = os.open(path, os.O_RDONLY | _NO_WAIT | getattr(os, "O_BINARY", 0))
            stack.callback(os.close, handle)
        file = LiveFile(handle, name, stopped, follow=follow)
        file.advance = stack.enter_context(progress_bar(f"Reading {name}", file.size))
        yield file


@contextlib.contextmanager
def live_tags(
    path: Path,
    format: str | None,
    *,
    time_unit: str | None = None,
    columns: str | Sequence[str] | None = None,
    follow: bool = False,
    stopped: Callable[[], bool] = lambda: False,
) -> Iterator[TagReader]:
    Columns.parse(time_unit, columns)  # refused before any wait for the file
    with live_file(path, follow=follow, stopped=stopped) as file:
        reader = TagReader(file, file.name, format, time_unit=time_unit, columns=columns)
        if follow and (reader.format == "npy" or is_spreadsheet(file.name)):
            raise InputError(
                f"{file.name}: a .npy file or a workbook cannot be followed, as it is saved "
                "whole. Leave out --follow, or write text"
            )
        yield reader
