"""Files that hold secrets: readable by their owner alone, and never seen half-written."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from qkdpost.errors import InputError, StorageError
from qkdpost.formats.keepsakes import check_replaceable, write_receipt


@contextlib.contextmanager
def private_file(path: str | os.PathLike[str], maker: str | None = None) -> Iterator[BinaryIO]:
    """A seekable binary file that replaces `path`, with mode 0600, if the block ends well.

    On any failure `path` stays as it was and nothing is left beside it. A path that `maker` may not
    replace raises InputError before the block runs; a write that fails raises StorageError.
    """
    target = Path(os.path.realpath(path))  # write through a link, not over it
    try:
        check_replaceable(path, maker)
        handle, draft = tempfile.mkstemp(".part", f".{target.name[:40]}.", target.parent)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: the folder {target.parent} does not exist") from None
    except OSError as error:
        raise _unwritable(path, error) from None
    try:
        with os.fdopen(handle, "w+b") as file:
            yield file
            file.flush()
            os.fsync(handle)
        check_replaceable(path, maker)  # a long run gives others time to take the name
        write_receipt(target, Path(draft), maker)
        Path(draft).replace(target)
    except OSError as error:
        if error.filename not in (None, draft):
            raise  # about some other file that the block used
        raise _unwritable(path, error) from None
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_folder(target.parent)


def _unwritable(path: str | os.PathLike[str], error: OSError) -> StorageError:
    return StorageError(f"{path}: was not written: {error.strerror or error}")


def sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
