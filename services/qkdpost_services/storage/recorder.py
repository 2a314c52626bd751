"""Appending to the --record log. An entry is written at `sync`, whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from qkdpost import InputError, Link, StorageError
from qkdpost.formats import qkdlog
from qkdpost.formats.wire import Frame
from qkdpost_services.storage.locks import Identity, lock

_PIECES_PER_WRITE = 1000  # below every system's IOV_MAX


class Recorder:
    """The one writer of a log. Call `recover` before appending."""

    def __init__(self, path: Path, link: Link) -> None:
        self.path = path
        self._pending: list[Frame] = []
        self.pending_bytes = 0
        self._file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0)
        try:
            if not path.is_file():
                raise InputError(f"{path}: a log must be an ordinary file")
            lock(self._file.fileno(), path)
            self._identity, self.offset = Identity(path), 0
            if not path.stat().st_size:
                self._start(link)
            self._reader = qkdlog.LogReader(self._file, str(path))
            self._reader.check_link(link)
        except BaseException:
            self._file.close()
            raise
        self.log_id, self.offset = self._reader.log_id, self._reader.offset

    def _start(self, link: Link) -> None:
        os.fchmod(self._file.fileno(), 0o600)
        self._pending.append(qkdlog.start_log(link)[1])
        self.sync()
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
        self._file.seek(0)

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    @property
    def torn(self) -> str | None:
        """What `recover` cut from the log's end."""
        return self._reader.torn

    def recover(self, offset: int, *, keep_rest: bool) -> Iterator[qkdlog.Entry]:
        """The whole entries from `offset` on, if they are to be kept. The rest is then cut off."""
        if offset > self.size:
            raise InputError(
                f"{self.path}: has {self.size:,} bytes, but {offset:,} were recorded: it was cut "
                "short. Keep it for replay, and give --record a new file."
            )
        self._reader.seek(offset)
        self.offset = offset
        for entry in self._reader.entries() if keep_rest else ():
            self.offset = self._reader.offset
            yield entry
        self._file.truncate(self.offset)

    def append(self, entry: qkdlog.Entry) -> None:
        pieces = qkdlog.encode_entry(entry)
        self._pending += pieces
        self.pending_bytes += sum(map(len, pieces))

    def sync(self) -> None:
        """Put the appended entries on disk. After a StorageError it can be tried again."""
        if not self._pending:
            return
        if self.size < self.offset:
            raise StorageError(f"{self.path}: was cut short while in use; restart with a new log")
        try:
            end = self._write_pending()
            os.fsync(self._file.fileno())
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self.offset)
            raise StorageError(f"{self.path}: cannot write to the log: {error.strerror}") from None
        self._identity.check()
        self.offset, self._pending, self.pending_bytes = end, [], 0

    def _write_pending(self) -> int:
        end = self._file.seek(self.offset)
        for start in range(0, len(self._pending), _PIECES_PER_WRITE):
            pieces = self._pending[start : start + _PIECES_PER_WRITE]
            written, size = os.writev(self._file.fileno(), pieces), sum(map(len, pieces))
            while written < size:  # the next write says why this one fell short
                written += os.write(self._file.fileno(), b"".join(pieces)[written:])
            end += size
        return end

    def close(self) -> None:
        self._file.close()
