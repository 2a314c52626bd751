"""Which columns of a text or an array hold the times and the channels, and in what unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from qkdpost.errors import InputError, show
from qkdpost.text.table.header import heading_key
from qkdpost.timetags.source import Source
from qkdpost.timetags.units import UNITS, parse_unit, unit_in

_STEMS = "time", "timestamp", "times", "timestamps", "timetag", "timetags", "t"
# By rank, for a file that has several.
_TIMES = (
    ("time_ps", "timestamp_ps"),
    ("time", "timestamp"),
    (*(f"{stem}_{unit}" for stem in _STEMS for unit in UNITS), "timetag", "t"),
)
TIME_NAMES = tuple(dict.fromkeys(name for rank in _TIMES for name in rank))
CHANNEL_NAMES = "channel", "channels", "ch"
_BY_KEY = {heading_key(name): name for name in (*TIME_NAMES, *CHANNEL_NAMES)}


@dataclass(frozen=True)
class Columns:
    """What the user has said of them."""

    unit: Fraction | None = None
    order: tuple[str, ...] | None = None
    """A name for each column: one of the times', one of the channels', and any others."""

    @classmethod
    def parse(cls, time_unit: str | None, columns: str | Sequence[str] | None) -> "Columns":
        try:
            unit = None if time_unit is None else parse_unit(str(time_unit))
        except ValueError as error:
            raise InputError(f"--time-unit {show(time_unit)}: {error}") from None
        if columns is None:
            return cls(unit)
        listed = columns if isinstance(columns, list | tuple) else _items(str(columns))
        order = tuple(str(name).strip() for name in listed)
        kinds = [name in CHANNEL_NAMES for name in map(known_name, order) if name]
        if sorted(kinds) != [False, True]:
            raise InputError(
                f"--columns {show(columns)}: must name each column in order, with time once and "
                "channel once. Any other word skips one, as in skip,time,channel"
            )
        return cls(unit, order)

    def unit_of(self, heading: str, source: Source) -> Fraction | None:
        """The one unit that the options and the times' heading state, if any does."""
        stated = {"--time-unit": self.unit, f"the heading {show(heading)}": unit_in(heading)}
        stated["--columns"] = unit_in(next(filter(_is_time, self.order or ()), ""))
        found = {place: unit for place, unit in stated.items() if unit}
        if len(set(found.values())) > 1:
            told = (f"{place} says {float(unit):,.15g} ps" for place, unit in found.items())
            raise source.error(f"the times' unit is in doubt: {', but '.join(told)}")
        return next(iter(found.values()), None)


def known_name(heading: str) -> str | None:
    return _BY_KEY.get(heading_key(heading))


def choose_columns(headings: Mapping[str, str], source: Source) -> tuple[str, str]:
    """The times' and the channels' column, from known names and their headings as typed."""
    ranks = ([name for name in rank if name in headings] for rank in _TIMES)
    time, *rivals = next(filter(None, ranks))
    if rivals:
        raise source.error(
            f"the header has both {show(headings[time])} and {show(headings[rivals[0]])}: "
            "name only the tags' own times so, or say with --columns which they are"
        )
    return time, next(name for name in CHANNEL_NAMES if name in headings)


def _is_time(heading: str) -> bool:
    return known_name(heading) in TIME_NAMES


def _items(text: str) -> list[str]:
    return re.split("[,;]", text) if re.search("[,;]", text) else text.split()
