"""Small TOML and JSON files, however they were saved or typed. `-` is standard input.

The readers raise only InputError. A list such as `[0,4, 0,15]` may come back as a `TwoReadings`;
`Settings.parse` takes the one reading that keeps the rules.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from typing import Any, Literal

from qkdpost.errors import InputError, show
from qkdpost.text.decoding import decode, open_text
from qkdpost.text.readings import TwoReadings, doubtful_lists, with_readings
from qkdpost.text.tidy import Tidied, tidy

MAX_DOCUMENT_BYTES = 2**20
Language = Literal["TOML", "JSON"]

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_TOML_PLACE = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
_TOML_RULES = {
    "Cannot overwrite": "this key is given twice",
    "Cannot declare": "this table is given twice",
    "Duplicate inline": "a key is given twice",
    "Invalid value": "a value is missing or incomplete",
    "Illegal character '\\n'": "a closing quote is missing",
    "Unclosed array": "a list lacks a comma or its closing bracket",
    "Expected '='": "must have the form key = value",
    "Invalid statement": "must have the form key = value",
}


class _SyntaxFault(ValueError):
    def __init__(self, line: int, rule: str) -> None:
        super().__init__(rule)
        self.line = line


def read_toml(path: str | os.PathLike[str]) -> object:
    """The tables of a TOML file."""
    with open_text(path) as text:
        return parse_document(document_lines(text, text.name, "TOML"), text.name, "TOML")


def toml_value(typed: str, place: str) -> tuple[object, list[TwoReadings]]:
    """One value as it might stand in a TOML file, and its lists that have two readings."""
    document: Any = parse_document([f"value = {' '.join(typed.split())}"], place, "TOML")
    return document["value"], list(doubtful_lists(document))


def language_of(lines: list[str]) -> Language:
    """TOML if a key is set with = before any brace opens."""
    for line in lines:
        if start := re.match(r"""[^#/{=]*+{|\s*+[\w .'"-]++=""", line):
            return "JSON" if "{" in start[0] else "TOML"
    return "JSON"


def parse_document(lines: list[str], name: str, language: Language) -> object:
    parse = _parse_toml if language == "TOML" else _parse_json
    try:
        tidied = tidy(lines, toml=language == "TOML")
        if not tidied.text.strip():
            raise ValueError("is empty")
        return with_readings(parse(tidied), tidied.doubtful)
    except _SyntaxFault as fault:
        number = min(fault.line, len(lines))
        typed = show(lines[number - 1].strip())
        raise InputError(f"{name}: line {number}: {typed}: not {language}: {fault}") from None
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def document_lines(pieces: Iterable[bytes], name: str, kind: str) -> list[str]:
    data = b""
    for piece in pieces:
        data += piece
        if len(data) > MAX_DOCUMENT_BYTES:
            limit = f"{MAX_DOCUMENT_BYTES:,} bytes, the limit for a {kind} file"
            raise InputError(f"{name}: is larger than {limit}")
    data = data.removesuffix(b"\x1a").rstrip()
    if _CONTROL.search(data):
        raise InputError(f"{name}: holds binary data, but must be {kind} text")
    # Line by line, as one comment may be in another encoding than the rest.
    return [decode(line) for line in data.split(b"\n")]


def _parse_toml(tidied: Tidied) -> object:
    try:
        return tomllib.loads(tidied.text + "\n")
    except tomllib.TOMLDecodeError as error:
        place = _TOML_PLACE.fullmatch(str(error))
        said, line = place.groups() if place else (str(error), None)
        rule = next((ours for start, ours in _TOML_RULES.items() if said.startswith(start)), said)
        raise _SyntaxFault(int(line or tidied.text.count("\n") + 1), _lowered(rule)) from None


def _parse_json(tidied: Tidied) -> object:
    try:
        return json.loads(tidied.text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        rule = error.msg.removesuffix(" at").removesuffix(" starting")
        if error.msg == "Extra data":
            rule = "more follows the first value; a file holds only one"
        elif error.pos >= len(tidied.text.rstrip()):
            rule = "it ends before its last bracket is closed"
        raise _SyntaxFault(error.lineno, _lowered(rule)) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {show(key)} is given twice")
        table[key] = value
    return table


def _lowered(rule: str) -> str:
    return rule[:1].lower() + rule[1:200]
