"""Whole numbers that are not plain digits, and how to tell that a program has rounded them."""

import re
from collections.abc import Iterable

from qkdpost.text.numbers import ROUNDED, decimal_mark, parse_parts, parse_whole

_SCIENTIFIC = re.compile(r"[-+]?([\d.,]+)([eE]\+?)\d+")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}([.,])(?!000)\d{3}")
_SPREADSHEET_LIMIT = 10**11
"""From here on a spreadsheet shows a number, and saves it, with six digits."""


class WholeColumn:
    """Reads one column's numbers by what its other cells have shown of their writer's habits."""

    def __init__(self, separator: bytes) -> None:
        self.last_length = 0
        """The length of the cell above."""
        self._separator = separator.decode()
        self._mark: str | None = None
        self._proved_mark: str | None = None
        self._digits_kept = 0

    def study(self, cells: Iterable[str]) -> None:
        """Learn the decimal mark, and how many digits are kept before an exponent."""
        for text in cells:
            self._proved_mark = self._proved_mark or decimal_mark(text)
            self._mark = self._proved_mark or self._mark
            if scientific := _SCIENTIFIC.fullmatch(text):
                self._digits_kept = max(self._digits_kept, len(_digits(scientific[1])))
            elif not self._mark and (group := _ONE_GROUP.fullmatch(text)):
                # Semicolons go with decimal commas, so 1.234 between them is in thousands.
                usual = "," if self._separator == ";" else "."
                self._mark = usual if group[1] != usual else None

    def parse(self, text: str) -> int:
        """The number in one cell. Raises ValueError if digits of it may have been lost."""
        number = parse_whole(text, self._mark or ("." if self._separator == "," else None))
        scientific = _SCIENTIFIC.fullmatch(text)
        if scientific and _is_round(scientific, abs(number)):
            return number
        if scientific and self._digits_kept < len(str(abs(number))):
            raise ValueError(ROUNDED)
        if abs(number) > 2**53 and (scientific or text.rstrip("0")[-1] == decimal_mark(text)):
            raise ValueError(
                "was written from a floating-point number, which above 2^53 has lost its last "
                "digits; export the original again as integers"
            )
        return number

    def parse_parts(self, text: str, *, mostly_whole: bool) -> tuple[int, float]:
        """The whole part and the fraction. In a column of whole numbers 1.234 may be thousands."""
        mark = self._mark if mostly_whole else self._proved_mark
        usual = "," if self._separator == ";" else "."
        if not mark and (self._separator == "," or (usual in text and not mostly_whole)):
            mark = usual
        whole, fraction = parse_parts(text, mark)
        return (whole, fraction) if fraction or abs(whole) < 10**6 else (self.parse(text), 0.0)


def _digits(mantissa: str) -> str:
    return mantissa.replace(".", "").replace(",", "").lstrip("0")


def _is_round(scientific: re.Match[str], number: int) -> bool:
    """Whether this is short for a round number, as 1e6 is. Programs write the exponent's sign."""
    significant = len(_digits(scientific[1]).rstrip("0"))
    if "+" not in scientific[2]:
        return significant <= 5
    return significant <= 2 and (number < _SPREADSHEET_LIMIT or scientific[2] == "e+")
