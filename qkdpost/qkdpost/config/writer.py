"""A config as TOML text, which `read_config` reads back to the same values."""

import json
import re
from typing import Any

from qkdpost.config.file import Config

_ONE_FOR_ALL = ("key_basis_probability", "intensity_tolerance")


def config_text(config: Config) -> str:
    """The keys that were set, table by table."""
    tables = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    link = tables["link"]
    link |= {key: link[key][0] for key in _ONE_FOR_ALL if len(set(link.get(key, ()))) == 1}
    return "\n".join(
        f"[{name}]\n" + "".join(f"{_pair(*item)}\n" for item in table.items())
        for name, table in tables.items()
        if table
    )


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(*item) for item in value.items()) + " }"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + "".join(f"    {_value(item)},\n" for item in value) + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if type(value) is int:
        return f"{value:_}"
    # JSON spells floats, booleans and strings as TOML does, but leaves DEL bare.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
