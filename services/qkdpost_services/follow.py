"""Reading a file that a tagger is still writing, or a pipe, until the user says stop."""

import contextlib
import os
import select
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from qkdpost import InputError
from qkdpost.timetags import TagReader
from qkdpost_services.terminal import note, progress_bar

_BEAT_SECONDS = 0.05


class LiveFile:
    """A stream that ends when `stopped()`, or else at its own end.

    With `follow`, an ordinary file has no end of its own: a read waits until it grows.
    """

    def __init__(
        self, handle: int, name: str, stopped: Callable[[], bool], *, follow: bool
    ) -> None:
        self._handle, self._name, self._stopped = handle, name, stopped
        status = os.fstat(handle)
        self._is_file = stat.S_ISREG(status.st_mode)
        self._follow = follow and self._is_file
        self.size = status.st_size if self._is_file and not follow else None
        self.advance: Callable[[float], None] = lambda read_bytes: None

    def read(self, size: int, /) -> bytes:
        while not self._stopped():
            if not self._is_file and not select.select([self._handle], [], [], _BEAT_SECONDS)[0]:
                continue
            if self._follow:
                self._check_not_restarted()
            if (data := os.read(self._handle, size)) or not self._follow:
                self.advance(len(data))
                return data
            time.sleep(_BEAT_SECONDS)
        return b""

    def _check_not_restarted(self) -> None:
        mine, place = os.fstat(self._handle), os.lseek(self._handle, 0, os.SEEK_CUR)
        replaced = False
        with contextlib.suppress(OSError):  # a file that was only renamed is still ours
            replaced = not os.path.samestat(mine, Path(self._name).stat())
        if mine.st_size < place or (replaced and mine.st_size == place):
            raise InputError(
                f"{self._name}: was cut short or replaced after {place:,} bytes: "
                "a new recording needs a new run of sift"
            )


@contextlib.contextmanager
def live_tags(
    path: Path,
    format: str | None,
    *,
    follow: bool = False,
    stopped: Callable[[], bool] = lambda: False,
) -> Iterator[TagReader]:
    """The tags of a file, a named pipe or `-` for standard input, with a progress bar."""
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
            handle = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            stack.callback(os.close, handle)
        file = LiveFile(handle, name, stopped, follow=follow)
        file.advance = stack.enter_context(progress_bar(f"Reading {name}", file.size))
        yield TagReader(file, name, format)
