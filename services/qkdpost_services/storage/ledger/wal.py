"""The `-wal` file, in which SQLite takes any damage for a torn end and drops all that follows.

So each commit, once it is synced, is followed by a stop: a commit of page 1 alone. A power cut
can tear nothing that lies before a stop.
"""

import os
import sqlite3
import struct
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qkdpost import InputError
from qkdpost_services.storage.ledger.connection import Damage

_HEADER, _FRAME_HEAD, _USUAL_PAGE = 32, 24, 4096
_FRAMES_PER_READ = 256

Words = NDArray[np.uint32]


def beside(path: Path, ending: str = "-wal") -> Path:
    return Path(f"{path.resolve()}{ending}")


def is_in_use(path: Path) -> bool:
    try:
        return beside(path).stat().st_size > 0
    except OSError:
        return False


def commits(path: Path) -> int:
    """No fewer than the -wal holds, not counting stops."""
    found = 0
    with suppress(FileNotFoundError), beside(path).open("rb", buffering=0) as file:
        header = file.read(_HEADER)
        while len(head := file.read(_FRAME_HEAD)) == _FRAME_HEAD and head[8:16] == header[16:24]:
            page, pages_after_commit = struct.unpack_from(">2I", head)
            found += page != 1 and pages_after_commit > 0
            file.seek(int.from_bytes(header[8:12]), os.SEEK_CUR)
    return found


def add_stop(db: sqlite3.Connection, application_id: int) -> None:
    """It needs no sync of its own, and the commit stands without it."""
    with suppress(sqlite3.Error):
        db.execute("PRAGMA synchronous = NORMAL")
        try:
            db.execute(f"PRAGMA application_id = {application_id}")
        finally:
            db.execute("PRAGMA synchronous = FULL")


def fold(db: sqlite3.Connection, mode: str) -> bool:
    """Copy the commits into the main file. Returns whether it now has them all."""
    with suppress(sqlite3.Error):
        _, frames, copied = db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
        return bool(frames == copied >= 0)
    return False


def check_one_name(path: Path) -> None:
    """Each name has its own -wal and locks, so only the name that is in use may go on."""
    if (names := path.stat().st_nlink) > 1 and not is_in_use(path):
        raise InputError(
            f"{path}: has {names} names (hard links), and may be in use under another, whose "
            "changes do not show here. Remove the other names, or use the one that a service has."
        )


def check(path: Path) -> None:
    """Call before SQLite opens the ledger, since it would write over the evidence."""
    wal = beside(path)
    # Twice, because a writer may be adding the very frames that are read.
    if (fault := _first_fault(wal)) and fault == _first_fault(wal):
        raise Damage(
            wal,
            f"the changes from byte {fault[1]:,} on cannot be read. Without this file the ledger "
            "opens as it was earlier: read it so, but make no more keys of it.",
        )


def _first_fault(wal: Path) -> tuple[bytes, int] | None:
    """The file's header, and the offset of the first bad frame if a stop comes after it."""
    try:
        file = wal.open("rb")
    except (FileNotFoundError, PermissionError):  # SQLite will say so, if it matters
        return None
    with file:
        if len(header := file.read(_HEADER)) < _HEADER:
            return None
        magic, _, page, _, *salt, first, second = struct.unpack(">8I", header)
        order = ">u4" if magic & 1 else "<u4"
        sums, fault = np.array([[first, second]], np.uint32), None
        if not page or (np.frombuffer(header, order, 6) @ _weights(6)[2:] != sums).any():
            fault, page = 0, _USUAL_PAGE
        size, offset = _FRAME_HEAD + page, _HEADER
        while count := len(chunk := file.read(size * _FRAMES_PER_READ)) // size:
            words = np.frombuffer(chunk, order, count * size // 4).reshape(count, -1)
            heads = words[:, :6].view(">u4").astype(np.uint32)
            if fault == 0 and offset == _HEADER:
                salt = heads[0, 2:4].tolist()
            ours, starts = (heads[:, 2:4] == salt).all(axis=1), offset + size * np.arange(count)
            if fault is None:
                summed = np.hstack([np.vstack([sums, heads[:-1, 4:]]), words[:, :2], words[:, 6:]])
                good = ours & (summed @ _weights(page // 4 + 2) == heads[:, 4:]).all(axis=1)
                fault, sums = None if good.all() else int(starts[good.argmin()]), heads[-1:, 4:]
            stops = ours & (heads[:, 0] == 1) & (heads[:, 1] > 0)
            if fault is not None and (starts[stops] > fault).any():
                return header, fault
            offset += size * count
    return None


@cache
def _weights(words: int) -> Words:
    """SQLite's checksum is linear in the previous sums and the words, with Fibonacci weights."""
    fibonacci = [1, 0]  # from the number with the index −1
    while len(fibonacci) < words + 3:
        fibonacci.append(sum(fibonacci[-2:]) % 2**32)
    rows = [fibonacci[at : at + 2] for at in (words, words + 1, *range(words, 0, -1))]
    return np.array(rows, np.uint32)
