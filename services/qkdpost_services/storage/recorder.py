"""Appending to the --record log. Entries are kept until `sync` has them all on disk."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from qkdpost import InputError, Link, StorageError
from qkdpost.formats import qkdlog
from qkdpost.formats.key_file import sync_folder
from qkdpost.formats.wire import Frame
from qkdpost_services.storage.locks import Identity, lock

_PIECES_PER_WRITE = 1000  # below every system's IOV_MAX
_WRITE_AHEAD_BYTES = 2**20
_KEEP = "Keep it for replay, and give --record a new file."


class Recorder:
    """The one writer of a log. Call `recover` before appending."""

    def __init__(self, path: Path, link: Link) -> None:
        self.path, self._link = path, link
        self._pending: list[Frame] = []
        self.pending_bytes = 0
        self._written_pieces = self._written_bytes = 0  # of those pending: in the file, not synced
        self._file = open(path, "r+b", buffering=0, opener=_open_or_create)  # noqa: SIM115
        try:
            if not path.is_file():
                raise InputError(f"{path}: a log must be an ordinary file")
            lock(self._file.fileno(), path)
            self._identity, self.offset = Identity(path), 0
            if not path.stat().st_size:
                self._start(link)
            self._reader = qkdlog.LogReader(self._file, str(path))
            self._reader.check_link(link)
            # A killed writer may have left it unsynced, and a ledger is about to count on it.
            os.fsync(self._file.fileno())
            sync_folder(path.resolve().parent)
        except BaseException:
            self._file.close()
            raise
        self.log_id, self.offset = self._reader.log_id, self._reader.offset
        self._first_entry = self.offset
        self._tolerances = link.tolerances * (link.tolerances != self._reader.link.tolerances)

    def _start(self, link: Link) -> None:
        self.path.chmod(0o600)
        self._pending.append(qkdlog.start_log(link)[1])
        self.sync()
        self._file.seek(0)

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size

    @property
    def torn(self) -> str | None:
        """What `recover` cut from the log's end."""
        return self._reader.torn

    @property
    def understated(self) -> str | None:
        """A warning, if `entries` met records with a wider tolerance than the link's."""
        return self._reader.understated

    def entries(self, offset: int) -> Iterator[qkdlog.Entry]:
        """The whole entries from `offset` on. Damage among them raises InputError."""
        if offset > self.size:
            raise InputError(
                f"{self.path}: has {self.size:,} bytes, but {offset:,} were recorded: it was cut "
                f"short. {_KEEP}"
            )
        self._reader.seek(offset)
        try:
            yield from self._reader.entries(self._link)
        except InputError as error:
            raise InputError(f"{error}. {_KEEP}") from None

    def recover(self, offset: int) -> Iterator[qkdlog.Entry]:
        """The same entries, with `offset` following them. Then a torn end is cut off."""
        self.offset = offset
        for entry in self.entries(offset):
            self.offset = self._reader.offset
            yield entry
        if self.offset < self.size:
            if not self._is_between_entries(self.offset):
                raise InputError(
                    f"{self.path}: is damaged, or not as the ledger knew it: no entry is seen to "
                    f"end at byte {self.offset:,}. {_KEEP}"
                )
            self._file.truncate(self.offset)

    def _is_between_entries(self, offset: int) -> bool:
        self._reader.seek(self._first_entry)
        ends = (end for end, _, _ in self._reader.outline())
        return offset == self._first_entry or offset in ends

    def append(self, entry: qkdlog.Entry) -> None:
        pieces = qkdlog.encode_entry(entry, self._tolerances)
        self._pending += pieces
        self.pending_bytes += sum(map(len, pieces))
        if self.pending_bytes - self._written_bytes >= _WRITE_AHEAD_BYTES:
            with contextlib.suppress(StorageError):  # `sync` tries again, and reports it
                self._write(self._start_writeback)

    def sync(self) -> None:
        """Put the appended entries on disk. After a StorageError it can be tried again."""
        if not self._pending:
            return
        self._write(os.fsync)
        self._identity.check()
        self.offset += self._written_bytes
        self._pending = []
        self.pending_bytes = self._written_pieces = self._written_bytes = 0

    def _write(self, then: Callable[[int], None]) -> None:
        """Write the rest of what is pending. After a fault, all of it counts as unwritten."""
        done, end = self._written_pieces, self.offset + self._written_bytes
        self._written_pieces = self._written_bytes = 0
        if self.size < end:
            raise StorageError(f"{self.path}: was cut short while in use; restart with a new log")
        try:
            self._file.seek(end)
            for start in range(done, len(self._pending), _PIECES_PER_WRITE):
                end += _write_whole(
                    self._file.fileno(), self._pending[start : start + _PIECES_PER_WRITE]
                )
            then(self._file.fileno())
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self.offset)
            raise StorageError(f"{self.path}: cannot write to the log: {error.strerror}") from None
        self._written_pieces, self._written_bytes = len(self._pending), end - self.offset

    def _start_writeback(self, file: int) -> None:
        """On this advice Linux starts writing to the disk, which then works while we count."""
        with contextlib.suppress(AttributeError, OSError):
            os.posix_fadvise(file, self.offset, 0, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        self._file.close()


def _open_or_create(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o600)


def _write_whole(file: int, pieces: list[Frame]) -> int:
    written = os.writev(file, pieces) if hasattr(os, "writev") else 0
    size = sum(map(len, pieces))
    while written < size:  # the next write says why this one fell short
        written += os.write(file, b"".join(pieces)[written:])
    return size
