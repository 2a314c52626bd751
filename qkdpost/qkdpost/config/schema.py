"""Checked, frozen settings on top of pydantic, whose complaints become one plain message."""

import contextlib
import math
import numbers
import re
from collections.abc import Iterable, Mapping, ValuesView
from contextvars import ContextVar
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from qkdpost.config.plain_help import PlainHelp
from qkdpost.errors import InputError, show, suggest
from qkdpost.text.numbers import PLAIN_SIGNS, ROUNDED, looks_rounded, parse_number, parse_whole
from qkdpost.text.readings import doubtful_lists, readings

FOLDER: ContextVar[Path] = ContextVar("FOLDER", default=Path())
"""Where a relative path starts, in the table that is being checked."""


class RuleError(ValueError):
    """A broken rule about one key of a table, raised by a check that reads several keys."""

    def __init__(self, key: str, value: object, rule: str) -> None:
        super().__init__(rule)
        self.key, self.value = key, value


def _number(value: object) -> float:
    if isinstance(value, str):
        value = parse_number(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("must be a number")
    with contextlib.suppress(OverflowError):
        if math.isfinite(value):
            return float(value)
    raise ValueError("must be a finite number")


def _whole(value: object) -> int:
    if isinstance(value, str):
        if looks_rounded(value):
            raise ValueError(ROUNDED)
        return parse_whole(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, np.floating):
        value = float(value)
    if isinstance(value, float) and value.is_integer():
        # Past 2^53 a float holds the number that was typed only if that had few digits.
        if abs(value) >= 2**53 and float(f"{value:.15g}") != value:
            raise ValueError("is too large for a decimal point or an exponent; write every digit")
        return int(Decimal(repr(float(value))))
    raise ValueError("must be a whole number")


def as_list(value: Any) -> Any:
    """An array, a pandas Series or a range as a list. Anything else stays as it is."""
    if isinstance(value, range | ValuesView):
        return list(value)
    return value.tolist() if getattr(value, "ndim", 0) and hasattr(value, "tolist") else value


def _list(value: object) -> object:
    if not isinstance(value := as_list(value), list | tuple):
        raise ValueError("must be a list in square brackets")
    return value


def whole_number(name: str, value: object) -> int:
    """An argument as a plain int. SQLite takes numpy's for bytes, and they overflow."""
    try:
        return _whole(value)
    except ValueError as error:
        raise InputError(f"{name} = {show(value)}: {error}") from None


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
IS_LIST = BeforeValidator(_list)


def choose(value: object, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case and with - or _ between words."""
    names = list(choices)
    typed = "-".join(str(value).translate(PLAIN_SIGNS).lower().replace("_", " ").split())
    for name in names:
        if typed == name.lower():
            return name
    raise ValueError(f"is not known; {suggest(str(value), names)}")


class Settings(BaseModel, metaclass=PlainHelp):
    """One table of a config or counts file. Building it from bad values raises InputError."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(error, values)) from None

    # Tables inside a table must fail with pydantic's own error, which knows the path to them.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def parse(cls, table: object, place: str) -> Self:
        """Check a table that came from `place`, such as a file's name."""
        valid: list[Self] = []
        failures: list[ValidationError] = []
        for reading in readings(table):
            try:
                valid.append(cls.model_validate(reading))
            except ValidationError as error:
                failures.append(error)
        if not valid:
            closest = min(failures, key=ValidationError.error_count)
            raise InputError(f"{place}: {_explain(closest, table)}")
        if any(other != valid[0] for other in valid[1:]):
            typed = " or ".join(show(doubt.typed) for doubt in doubtful_lists(table))
            raise InputError(
                f"{place}: a comma in {typed} may mark decimals or separate numbers; "
                "write decimals with a point, and a space after each comma"
            )
        return valid[0]

    def replace(self, **changes: object) -> Self:
        """A checked copy with some values changed."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | changes)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, table: object) -> object:
        if not isinstance(table, Mapping):
            raise ValueError("must be a table of keys and values")
        if table.keys() <= cls.model_fields.keys():
            return table
        known = {spelling(key): key for key in cls.model_fields}
        matched: dict[str, object] = {}
        for typed, value in table.items():
            if (key := known.get(spelling(typed))) is None:
                plain = isinstance(typed, str) and typed.isidentifier() and len(typed) < 80
                label = typed if plain else show(typed)
                raise RuleError(label, value, f"unknown key; {suggest(label, cls.model_fields)}")
            if key in matched:
                raise RuleError(key, value, "is given twice")
            matched[key] = value
        return matched


def spelling(key: object) -> str:
    """What counts in a key: `Key basis`, `key-basis` and `keyBasis` are all `key_basis`."""
    text = key if isinstance(key, str) else show(key)
    return "".join(text.lower().replace("-", "").replace("_", "").split())


def _as_typed(path: Iterable[int | str], table: object) -> list[int | str]:
    """The path without its index where one number was typed in place of a list."""
    steps: list[int | str] = []
    for step in path:
        if isinstance(table, Mapping):
            table = next((table[key] for key in table if spelling(key) == spelling(step)), [])
        elif isinstance(table, list | tuple):
            table = table[step] if isinstance(step, int) and step < len(table) else []
        elif isinstance(step, int) and not getattr(table, "ndim", 0):
            continue
        steps.append(step)
    return steps


def _explain(failure: ValidationError, table: object) -> str:
    error = failure.errors(include_url=False)[0]
    path, value = _as_typed(error["loc"], table), error["input"]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, RuleError):
        path, value = [*path, cause.key], cause.value
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)[1:]
    if error["type"] == "missing":
        return f"{place} is missing; it is required"
    rule = str(cause) if cause else _plain_rule(error["msg"])
    return f"{place} = {show(value)}: {rule}" if place else f"{show(value)}: {rule}"


def _plain_rule(message: str) -> str:
    """pydantic writes out every zero of a limit such as 1e-100."""
    rule = message.replace("Input should", "must")
    return re.sub(r"\b(0\.0{4,}1|10{7,})$", lambda limit: f"{float(limit[0]):.0e}", rule)
