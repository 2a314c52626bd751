"""Small TOML and JSON files."""

import json
import os
import tomllib
from pathlib import Path

from qkdpost.errors import InputError


def read_toml(path: str | os.PathLike[str]) -> object:
    """The tables of a TOML file."""
    try:
        return tomllib.loads(Path(path).read_text())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def read_json(path: str | os.PathLike[str]) -> object:
    """The value of a JSON file."""
    try:
        return json.loads(Path(path).read_text())
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
