"""A result that prints as a short table, and is a dict in every other way."""

from collections.abc import Mapping
from html import escape
from typing import Any, TypeVar, cast

from qkdpost import figures
from qkdpost.config.security import unfit

R = TypeVar("R")

NOT_COVERED = "* not covered: longer than the joint and renyi bounds allow"
_TITLES = "method", "length (bits)", "phase error", "single-photon bits", "vacuum bits"


def printable(result: R) -> R:
    return cast(R, Printed(cast(dict[str, Any], result)))


class Printed(dict[str, Any]):
    """A block's result. `dict(result)` shows every key."""

    def __repr__(self) -> str:
        if (parts := self._parts()) is None:
            return super().__repr__()
        above, rows, below = parts
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([r[0].ljust(first), *map(str.rjust, r[1:], widths)]) for r in rows]
        return "\n".join([*above, *lines, *below])

    def _repr_html_(self) -> str | None:
        if (parts := self._parts()) is None:
            return None
        above, (titles, *rows), below = parts
        body = [_tags("th", titles), *(_tags("td", cells) for cells in rows)]
        table = "".join(f"<tr>{cells}</tr>" for cells in body)
        return f"{_tags('p', above)}<table>{table}</table>{_tags('p', below)}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def __or__(self, other: Any) -> Any:
        merged = super().__or__(other)
        return Printed(merged) if isinstance(merged, dict) else merged

    def _parts(self) -> tuple[list[str], list[list[str]], list[str]] | None:
        """The lines above, the table, and those below. None once its owner has cut it down."""
        try:
            return self._summary(), [list(_TITLES), *self._rows()], self._notes()
        except (AttributeError, LookupError, TypeError, ValueError):
            return None

    def _summary(self) -> list[str]:
        name = "Block" if self["block"] is None else f"Block {self['block']}"
        raw = sum(self["counts"]["key"]["detections"])
        return [
            f"{name}: {self['length_bits']:,} of {raw:,} raw bits "
            f"({self['method']}, {self['status']})",
            qber_line(self["counts"]),
        ]

    def _rows(self) -> list[list[str]]:
        return [
            [
                name,
                f"{'' if figures.is_covered(self, name) else '*'}{entry['length_bits']:,}",
                written(entry["phase_error"], ".3%"),
                written(entry.get("single_photon_bits"), ","),
                written(entry.get("vacuum_bits"), ","),
            ]
            for name, entry in self["methods"].items()
            if not unfit(name, len(self["counts"]["intensities"]))
        ]

    def _notes(self) -> list[str]:
        notes = [f"No key. {self['reason']}"] if "reason" in self else []
        if not all(figures.is_covered(self, name) for name in self["methods"]):
            notes.append(NOT_COVERED)
        return notes + [text for text in self["warnings"] if self.get("reason", "\0") not in text]


def qber_line(counts: Mapping[str, Any]) -> str:
    key, test = (written(rate, ".2%", "unknown") for rate in figures.error_rates(counts).values())
    return f"QBER: key basis {key}, test basis {test}"


def written(value: float | None, form: str, otherwise: str = "-") -> str:
    return otherwise if value is None else format(value, form)


def _tags(name: str, texts: list[str]) -> str:
    return "".join(f"<{name}>{escape(text)}</{name}>" for text in texts)
