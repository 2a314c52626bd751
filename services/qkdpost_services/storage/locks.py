"""One writer at a time for a ledger or a log. The kernel frees a lock when its process dies."""

import os
from pathlib import Path

from qkdpost import InputError, StorageError


def lock(
    descriptor: int, name: Path, cure: str = "Stop that one, or ask it through --control."
) -> None:
    """Lock an open file until it is closed, or raise InputError."""
    # Only this call: filelock's classes open, empty and delete their files by themselves.
    from filelock import lock_descriptor

    if not lock_descriptor(descriptor, blocking=False):
        raise InputError(
            f"{name}: is in use by another qkdpost process, and only one may write to it. {cure}"
        )


class Identity:
    """Notices when a file is deleted or replaced, after which writes to it would go nowhere."""

    def __init__(self, path: Path) -> None:
        self._path, self._original = path, path.stat()

    def size(self) -> int | None:
        """None if it is no longer there."""
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_size if os.path.samestat(found, self._original) else None

    def check(self) -> None:
        if self.size() is None:
            raise StorageError(f"{self._path}: was moved, replaced or deleted while in use")
