"""Writing a command's output files without harming the user's others."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import combinations
from pathlib import Path
from typing import BinaryIO

from qkdpost import InputError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost.formats.key_file import private_file
from qkdpost_services.storage.locks import lock


def check_distinct(*paths: Path | None) -> None:
    """A command must not write over one of its own inputs."""
    for first, second in combinations(filter(None, paths), 2):
        linked = first.exists() and second.exists() and first.samefile(second)
        if linked or first.resolve() == second.resolve():
            raise InputError(f"{second}: is named twice; each input and output needs its own file")


def check_new_store(path: Path) -> None:
    """A new ledger or log must not begin in an empty file, or under a name, that is another's."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        check_replaceable(path)


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file that is no secret, in one step. It keeps its mode, or gets the usual one."""
    umask = os.umask(0o077)
    os.umask(umask)
    mode = path.stat().st_mode & 0o777 if path.exists() else 0o666 & ~umask
    with private_file(path, maker="document") as file:
        file.write(content)
    path.chmod(mode)


@contextmanager
def new_key_file(path: Path, size: int) -> Iterator[BinaryIO]:
    """For a key that can be had only once: its name and its room are made sure of beforehand."""
    check_replaceable(path)
    with suppress(OSError):
        if str(path) == "-" or os.path.samestat(path.stat(), os.fstat(1)):
            raise InputError(f"{path}: a key goes into a file, and its id to standard output")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    with ExitStack() as stack:
        is_new = not os.path.lexists(path)
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        stack.callback(os.close, handle)
        lock(handle, path, "Name another file.")
        if path.stat().st_size:
            raise InputError(f"{path}: already exists, and a key replaces nothing. Name a new file")
        path.chmod(0o600)  # which fails for another user's file, as replacing it could
        if os.name != "posix":  # Windows replaces no file that is open
            stack.close()
        try:
            with private_file(path) as file:
                file.write(bytes(size))
                file.flush()
                os.fsync(file.fileno())
                file.seek(0)
                yield file
                file.truncate()
        except BaseException:
            if is_new:
                path.unlink(missing_ok=True)
            raise
