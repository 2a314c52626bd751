"""Writing a command's output files without harming the user's others."""

import os
from itertools import combinations
from pathlib import Path

from qkdpost import InputError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost.formats.key_file import private_file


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
