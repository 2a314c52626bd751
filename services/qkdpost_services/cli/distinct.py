"""A command must not write over one of its own inputs."""

from pathlib import Path

from qkdpost import InputError


def check_distinct(*paths: Path | None) -> None:
    named = [path for path in paths if path]
    for index, path in enumerate(named):
        if any(path.resolve() == other.resolve() for other in named[:index]):
            raise InputError(f"{path}: is named twice; each input and output needs its own file")
