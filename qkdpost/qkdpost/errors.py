"""The exceptions that qkdpost raises, and the wording that their messages share."""

import difflib
import os
import reprlib
from collections.abc import Iterable


class QkdpostError(Exception):
    """Something that qkdpost could not do. The message is written for the user."""


class InputError(QkdpostError, ValueError):
    """Bad input. The message names the place, the value and the rule."""


class StorageError(QkdpostError):
    """A ledger, log or key file could not be written."""


_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80
_short.maxlist = _short.maxtuple = 16
_short.maxlevel = 2


def show(value: object) -> str:
    """A value for a message: short, and with its control characters escaped."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "a number of more than 77 digits"
    return _short.repr(list(value) if isinstance(value, tuple) else value)


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def check_path(name: str, value: object) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    raise InputError(f"{name} = {show(value)}: must be a file's path")


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known word that `word` is most likely a slip for."""
    by_lower = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(word[:80].lower(), by_lower, n=1, cutoff=cutoff)
    return by_lower[matches[0]] if matches else None


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = list(known)
    match = nearest(word, names)
    if not names:
        return "none is expected here"
    return f"did you mean {match!r}?" if match else f"choose from {', '.join(names)}"
