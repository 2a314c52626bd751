"""What-ifs: values such as `security.method = renyi`, laid over a document before it is checked."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

from qkdpost.config.schema import Settings, spelling
from qkdpost.errors import InputError, show, suggest
from qkdpost.text.documents import toml_value
from qkdpost.text.numbers import PLAIN_SIGNS, parse_number
from qkdpost.text.readings import doubtful_lists, with_doubts

Changes = Mapping[str, Any]
"""Values by TABLE.KEY. None takes a key away, and text is read as if it were typed."""


def parse_changes(settings: Iterable[str]) -> dict[str, str]:
    """The changes that are typed as TABLE.KEY=VALUE. Of two for one key, the later holds."""
    changes: dict[str, str] = {}
    for text in settings:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise InputError(
                f"--set {show(text)}: must be TABLE.KEY=VALUE, such as security.method=renyi"
            )
        changes.pop(name, None)
        changes[name] = value
    return changes


def steps_of(changes: Changes | None) -> list[tuple[list[str], Any]]:
    """Each change's path of keys, and its value. A whole table stands for each of its keys."""
    if not isinstance(changes, Mapping | None):
        raise InputError(
            f"changes = {show(changes)}: must be a dict such as {{'security.method': 'renyi'}}"
        )
    steps = []
    for name, value in (changes or {}).items():
        if isinstance(value, Mapping):
            steps += steps_of({f"{name}.{key}": item for key, item in value.items()})
        else:
            steps.append(([part.strip() for part in str(name).split(".")], value))
    return steps


def check_key(path: list[str], known: list[str]) -> None:
    """Also a key that is taken away must exist: else a slip would silently change nothing."""
    name = ".".join(path)
    if spelling(name) in map(spelling, known):
        return
    same = [key for key in known if spelling(key.rpartition(".")[2]) == spelling(path[-1])]
    near = [key for key in known if spelling(key.partition(".")[0]) == spelling(path[0])]
    hint = f"did you mean {same[0]!r}?" if same else suggest(name, near or known)
    raise InputError(f"{show(name)} cannot be set: it is no key here; {hint}")


def takes_away(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def changed(document: object, steps: Iterable[tuple[list[str], Any]]) -> object:
    """A copy with the changes. The document's own rules then judge their keys and values."""
    if not isinstance(document, Mapping):
        return document
    table, doubts = dict(document), list(doubtful_lists(document))
    for path, value in steps:
        if takes_away(value):
            value = None
        elif isinstance(value, str):
            value, more = _typed(value, f"--set {'.'.join(path)}")
            doubts += more
        _put(table, path, value)
    return with_doubts(table, doubts)


def lookup(document: object, *path: str) -> Any:
    """A value under any spelling of its keys; None if there is none."""
    for name in path:
        if not isinstance(document, Mapping):
            return None
        document = document.get(_as_spelt(document, name))
    return document


def _as_spelt(table: Mapping[str, Any], name: str) -> str:
    return next((key for key in table if spelling(key) == spelling(name)), name)


def _put(table: dict[str, Any], path: list[str], value: object) -> None:
    key = _as_spelt(table, path[0])
    if len(path) > 1:
        inner = table.get(key)
        if isinstance(inner, Settings):
            inner = inner.model_dump(exclude_unset=True)
        table[key] = dict(inner) if isinstance(inner, Mapping) else {}
        _put(table[key], path[1:], value)
    elif value is None:
        table.pop(key, None)
    else:
        table[key] = value


def _typed(text: str, place: str) -> tuple[object, list[Any]]:
    """A value, and its lists with two readings. A list needs no brackets, which shells expand."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] in "\"'":
        return text[1:-1], []
    if not text.startswith(("[", "{")):
        with contextlib.suppress(ValueError):
            parse_number(text, ".")
            return text, []
        if not {",", ";"} & set(text.translate(PLAIN_SIGNS)):
            return text, []
        text = f"[{text}]"
    return toml_value(text, place)
