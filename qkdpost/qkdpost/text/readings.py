"""Lists with two readings: `[0,4, 0,15]` is four numbers, or two with decimal commas.

Syntax cannot choose between them, so a document keeps both until its rules are checked.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence


class TwoReadings(list[object]):
    """The likelier reading, as a list. `other` is the other, and `typed` what the file has."""

    def __init__(self, plain: Sequence[str], decimal: Sequence[str], typed: str) -> None:
        readings = [list(map(_item, plain)), list(map(_item, decimal))]
        if " " in typed and any(item.startswith("0,") for item in decimal):
            readings.reverse()
        super().__init__(readings[0])
        self.other, self.typed = readings[1], typed


class _Doubtful(dict[str, object]):
    """A document that has such lists."""

    lists: Sequence[TwoReadings]


def placeholder(index: int) -> str:
    """The only item of a list that stands for a doubtful one while a document is parsed."""
    return f"\0doubtful list {index}"


def with_readings(document: object, lists: Sequence[TwoReadings]) -> object:
    """The document with `lists` in place of their placeholders."""
    if not lists:
        return document
    by_name = {placeholder(index): doubt for index, doubt in enumerate(lists)}
    filled = _swapped(document, lambda old: by_name.get(str(old[0])) if len(old) == 1 else None)
    return with_doubts(filled, lists) if isinstance(filled, dict) else filled


def with_doubts(table: dict[str, object], lists: Sequence[TwoReadings]) -> dict[str, object]:
    """The table, marked as holding these lists."""
    if not lists:
        return table
    marked = _Doubtful(table)
    marked.lists = lists
    return marked


def doubtful_lists(document: object) -> Sequence[TwoReadings]:
    """The document's lists that have two readings."""
    return document.lists if isinstance(document, _Doubtful) else ()


def readings(document: object) -> Iterator[object]:
    """Every way to read the document, the likeliest first."""
    yield document
    lists = doubtful_lists(document)
    for count in range(1, len(lists) + 1):
        for chosen in itertools.combinations(lists, count):
            yield _read_otherwise(document, chosen)


def _read_otherwise(document: object, lists: Sequence[TwoReadings]) -> object:
    others = {id(doubt): doubt.other for doubt in lists}
    return _swapped(document, lambda old: others.get(id(old)))


def _swapped(value: object, swap: Callable[[list[object]], list[object] | None]) -> object:
    if isinstance(value, dict):
        return {key: _swapped(item, swap) for key, item in value.items()}
    if isinstance(value, list):
        return swap(value) or [_swapped(item, swap) for item in value]
    return value


def _item(text: str) -> object:
    return int(text) if re.fullmatch(r"-?[0-9]{1,99}", text) else text
