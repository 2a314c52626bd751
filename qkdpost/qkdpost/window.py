"""A stretch of a log, by the link's own clock."""

import math
import numbers
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from qkdpost.config.schema import as_list
from qkdpost.errors import InputError, show
from qkdpost.records import MAX_PULSE, Batch
from qkdpost.text.numbers import parse_number

_MILLISECONDS = {"ms": 1, "s": 1000, "sec": 1000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}
_TIME = re.compile(r"(.*?)\s*([a-z]*)", re.IGNORECASE | re.DOTALL)


def parse_seconds(text: str) -> float:
    """A time in seconds, or with its unit.

    >>> parse_seconds("90"), parse_seconds("1,5 min"), parse_seconds("300ms")
    (90.0, 90.0, 0.3)
    """
    number, unit = _TIME.fullmatch(text.strip()).groups()  # type: ignore[union-attr]
    try:
        return float(
            Fraction(repr(parse_number(number))) * _MILLISECONDS[unit.lower() or "s"] / 1000
        )
    except (KeyError, ValueError, OverflowError) as error:
        doubt = str(error).startswith("could mean")
        rule = "must be a time such as 90, 1.5min or 2h; the units are ms, s, min, h and d"
        raise ValueError(error if doubt else rule) from None


@dataclass(frozen=True)
class Window:
    """The pulses from `first` to `last`, both included."""

    first: int
    last: int
    words: str

    @classmethod
    def of(cls, seconds: object, pulse_rate_hz: float | None) -> Self:
        """From a start and an end, in seconds after pulse 0. Either may be None."""
        ends = as_list(_in_seconds(seconds))
        ends = list(map(_in_seconds, ends)) if isinstance(ends, list | tuple) else ends
        if not (isinstance(ends, list) and len(ends) == 2 and all(map(_is_time, ends))):
            raise InputError(
                f"window = {show(seconds)}: must be a start and an end, in seconds from 0 up"
            )
        start, end = float(ends[0] or 0), math.inf if ends[1] is None else float(ends[1])
        words = f"from {start:.15g} s " + ("on" if end == math.inf else f"to {end:.15g} s")
        if not start < end:
            raise InputError(f"the window {words} is empty: it must end after it starts")
        if pulse_rate_hz is None:
            raise InputError(
                f"the window {words} needs the link's clock: give it as in "
                "--set link.pulse_rate_hz=1e9"
            )
        return cls(_pulse_at(start, pulse_rate_hz), _pulse_at(end, pulse_rate_hz) - 1, words)

    @property
    def has_end(self) -> bool:
        return self.last < MAX_PULSE

    def __contains__(self, pulse: int | None) -> bool:
        return pulse is not None and self.first <= pulse <= self.last

    def part(self, batch: Batch) -> Batch:
        batch = batch.after(min(self.first - 1, MAX_PULSE) if self.first else None)
        end = int(batch.pulses.searchsorted(np.uint64(self.last), side="right"))
        gaps = tuple(gap for gap in batch.gaps if gap[0] <= self.last)
        return replace(batch, pulses=batch.pulses[:end], codes=batch.codes[:end], gaps=gaps)


def _in_seconds(value: Any) -> Any:
    """numpy would give a duration as a bare number of its own units."""
    if hasattr(value, "total_seconds"):
        return value.total_seconds()
    is_duration = isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "m"
    return value / np.timedelta64(1, "s") if is_duration else value


def _is_time(value: object) -> bool:
    return value is None or (isinstance(value, numbers.Real) and float(value) >= 0)


def _pulse_at(seconds: float, pulse_rate_hz: float) -> int:
    """The first pulse at or after a time. Exact, since 0.3 × 1e9 must not miss by one."""
    if seconds == math.inf:
        return MAX_PULSE + 1
    return min(math.ceil(Fraction(repr(seconds)) * Fraction(repr(pulse_rate_hz))), MAX_PULSE + 1)
