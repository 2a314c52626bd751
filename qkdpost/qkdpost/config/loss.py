"""`channel.loss_db`: one number, or a table against time, typed in or read from a file."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from qkdpost.config.schema import FOLDER, _number
from qkdpost.errors import InputError
from qkdpost.text.numbers import decimal_mark, parse_number
from qkdpost.text.table import Chunk, NoHeaderError, open_table

MOST_LOSS_DB = 1000
MOST_ROWS = 20_000
"""Written out in a config, so many still fit its limit of a megabyte."""

Rows = tuple[tuple[float, float], ...]
_Refuse = Callable[[int, int, str], Exception]
"""The error for a row, a column (0 is the time, 1 the loss) and a rule."""

_SECONDS_IN = {"time_s": 1.0, "time_ms": 1e-3, "time_min": 60.0} | dict.fromkeys(
    ("time", "t", "t_s", "seconds", "time_sec", "time_seconds", "time_utc", "utc", "timestamp"), 1.0
)
_LOSSES = (
    *(f"{kind}loss_db" for kind in ("", "channel_", "link_", "total_")),
    *("attenuation_db", "transmittance_db", "transmission_db", "db", "loss", "attenuation"),
)
_CLOCK = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ])?(\d\d?):([0-5]\d):([0-5]\d(?:[.,]\d+)?)Z?")


class _Checked(Rows):
    """Rows that a copy of the settings need not check again."""


def parse_loss(value: object) -> float | Rows:
    """A loss in dB, or rows of seconds and dB in the order of time. No loss is negative.

    >>> parse_loss("−30 dB"), parse_loss([[-60, -41], [0, -32.5]])
    (30.0, ((-60.0, 41.0), (0.0, 32.5)))
    """
    if isinstance(value, _Checked):
        return value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return _typed(value)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and _names_a_file(value)):
        try:
            return _read(FOLDER.get() / value)
        except InputError as error:  # whoever reports it names the value
            raise ValueError(str(error).removeprefix(f"{value}: ")) from None
    loss = abs(_decibels(value) if isinstance(value, str) else _number(value))
    if loss > MOST_LOSS_DB:
        raise ValueError(f"must be at most {MOST_LOSS_DB} dB")
    return loss


def _names_a_file(text: str) -> bool:
    """A mistyped number gets a number's message."""
    return not re.fullmatch(r"(?i)[-−–+\d.,'%e\s]*(db|nan|inf)?\s*", text)


def _decibels(text: str, mark: str | None = None) -> float:
    if "%" in text:
        raise ValueError("must be in dB, not a percentage")
    return parse_number(re.sub(r"(?i)db\s*$", "", text), mark)


def _typed(pairs: Sequence[object]) -> Rows:
    rule = "must list pairs of seconds and dB, as in [[0, 40], [150, 30], [300, 40]]"
    rows = []
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise ValueError(rule)
        try:
            rows.append((_number(pair[0]), _number(pair[1])))
        except ValueError:
            raise ValueError(rule) from None

    def refuse(row: int, column: int, rule: str) -> Exception:
        return ValueError(f"pair {row + 1}: {rows[row][column]:g} {('s', 'dB')[column]} {rule}")

    return _checked(rows, refuse)


def _read(path: Path) -> Rows:
    cells: list[tuple[Chunk, int]] = []
    texts: list[tuple[str, str]] = []
    names = tuple(_SECONDS_IN), _LOSSES
    try:
        with open_table(path, names) as table:
            time, loss = (_only(path, table.columns, choices) for choices in names)
            for chunk in table:
                cells += ((chunk, row) for row in range(len(chunk)))
                texts += zip(chunk.text(time), chunk.text(loss), strict=True)
                if len(texts) > MOST_ROWS:
                    break
    except NoHeaderError:
        raise InputError(
            f"{path}: needs a header that names a column of times, such as time_s or "
            "`Time (min)`, and one of losses, such as loss_db or `Attenuation (dB)`"
        ) from None
    mark = next(filter(None, map(decimal_mark, chain.from_iterable(texts))), None)

    def refuse(row: int, column: int, rule: str) -> Exception:
        chunk, place = cells[row]
        return chunk.error(place, (time, loss)[column], rule)

    def column(index: int, parse: Callable[[str, str | None], float]) -> Iterator[float]:
        for row, cell in enumerate(texts):
            try:
                yield parse(cell[index], mark)
            except ValueError as error:
                raise refuse(row, index, str(error)) from None

    times = list(column(0, partial(_seconds, _SECONDS_IN[time])))
    losses = list(column(1, _decibels))
    if not loss.endswith("db") and losses and all(0 <= each <= 1 for each in losses):
        raise InputError(
            f"{path}: the column {loss} lies between 0 and 1, as a share of the light would; "
            "give it in dB, under the heading loss_db"
        )
    return _checked(list(zip(times, losses, strict=True)), refuse)


def _only(path: Path, headings: dict[str, str], choices: Sequence[str]) -> str:
    name, *others = (each for each in headings if each in choices)
    if others:
        raise InputError(
            f"{path}: the columns {headings[name]!r} and {headings[others[0]]!r} could both be "
            f"{choices[0]}; rename the one that is not"
        )
    return name


def _seconds(unit: float, text: str, mark: str | None) -> float:
    """A clock's time, or a number in the column's unit unless it names its own."""
    if not (clock := _CLOCK.fullmatch(text)):
        if ":" in text:
            raise ValueError("must be seconds, or a time such as 21:04:30 or 2025-03-01 21:04:30")
        number, own = re.split(r"\s*(?=(?:ms|s|min)?$)", text, maxsplit=1)
        return parse_number(number, mark) * _SECONDS_IN.get(f"time_{own}", unit)
    days = int(np.datetime64(clock[1] or "1970-01-01", "D").astype(int))
    minutes = (days * 24 + int(clock[2])) * 60 + int(clock[3])
    return minutes * 60 + float(clock[4].replace(",", "."))


def _checked(rows: list[tuple[float, float]], refuse: _Refuse) -> Rows:
    if len(rows) < 2:
        raise ValueError("must have at least 2 rows: a pass lasts from the first to the last")
    if len(rows) > MOST_ROWS:
        raise ValueError(f"may have up to {MOST_ROWS:,} rows; take a longer step in time")
    rows = [(round(time, 9), round(loss, 6)) for time, loss in rows]
    falling = len(rows) > 2 and rows[2][0] < rows[1][0] < rows[0][0]  # a countdown, or newest first
    sign = next((loss for _, loss in rows if loss), 0)
    for row, (time, loss) in enumerate(rows):
        if row and (time >= rows[row - 1][0] if falling else time <= rows[row - 1][0]):
            raise refuse(row, 0, f"must {'fall' if falling else 'rise'} from each row to the next")
        if abs(loss) > MOST_LOSS_DB:
            raise refuse(row, 1, f"must be at most {MOST_LOSS_DB} dB")
        if loss * sign < 0:
            raise refuse(row, 1, f"must have the sign of the {sign:g} dB before it")
    return _Checked(sorted((time, abs(loss)) for time, loss in rows))
