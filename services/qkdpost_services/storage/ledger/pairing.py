"""A ledger and its `-wal` belong together, but SQLite pairs them by name alone.

It lays a -wal over whatever file has taken the ledger's name, and deletes one that it finds alone.
"""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from qkdpost import InputError
from qkdpost_services.storage.ledger import wal
from qkdpost_services.storage.ledger.connection import Damage


class Mark(NamedTuple):
    """Which ledger it is, and how far it has come. A commit adds at most one change."""

    id: str
    changes: int


def check(path: Path, read: Callable[[bool], Mark | None]) -> None:
    """`read(True)` reads the main file alone. Neither it nor `read(False)` may write."""
    if not (path.stat().st_size and _fits(path, read)):
        raise InputError(
            f"{path}: does not fit {wal.beside(path)}, which was left by a file that had this name "
            "before, as when a backup is restored. Stop whatever uses the ledger. Then put that "
            "file back, or move the -wal file away and lose the changes in it."
        )


def _fits(path: Path, read: Callable[[bool], Mark | None]) -> bool:
    def alone() -> Mark | None:
        try:
            return read(True)
        except InputError:  # in mid-checkpoint, it need not be whole
            return None

    # In this order a writer at work cannot make either comparison fail.
    if (before := alone()) is None:
        return True
    try:
        together = read(False)
    except Damage:
        return False
    if together is None or together.id != before.id or together.changes < before.changes:
        return False
    least = together.changes - wal.commits(path)
    return before.changes >= least or (after := alone()) is None or after.changes >= least


def set_orphan_aside(path: Path) -> str | None:
    """Call under the lock, before a new ledger is made. Returns what to tell the operator."""
    if path.exists() or not wal.is_in_use(path):
        return None
    aside = wal.beside(path).rename(wal.beside(path, f"-wal.{secrets.token_hex(4)}"))
    wal.beside(path, "-shm").unlink(missing_ok=True)
    return (
        f"The latest changes of the ledger that was {path} before are kept in {aside}. If you "
        "moved that ledger to NAME, rename this file to NAME-wal before you use it."
    )
