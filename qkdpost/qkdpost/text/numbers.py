"""Numbers as people type them. A parser raises ValueError with the rule that was broken.

A point or a comma may mark the decimals, and digits may be grouped in threes. That leaves one
form with two readings, `1,234` or `1.234`. A caller that knows the decimal mark passes it.
"""

import math
import re
from decimal import Decimal

MAX_NUMBER_LENGTH = 100
ROUNDED = (
    "was rounded, as a spreadsheet does to long numbers, and its last digits are lost; "
    "take it from the original again, with every digit"
)

_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)
    (?P<units> \d* | \d+(?:_\d+)+ | [1-9]\d{0,2} (?P<group>[., ']) \d{3} (?:(?P=group)\d{3})* )
    (?: (?!(?P=group)) (?P<mark>[.,]) (?P<decimals>\d*) )?
    (?P<exponent> [eE][-+]?\d{1,4} )?""",
    re.VERBOSE | re.ASCII,
)
_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SPREADSHEET = re.compile(r"\d[.,]\d{4,5}E\+(?:1[1-9]|[2-9]\d)")

PLAIN_SIGNS = {
    **str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u3000\u2019", "--    '", "\u200b"),
    **{code + 0xFEE0: code for code in range(0x21, 0x7F) if code != ord('"')},
}
"""Typeset dashes and spaces, and full-width forms, as ASCII. NFKC would turn 10⁶ into 106."""


def parse_number(text: str, mark: str | None = None) -> float:
    """A finite real number. Unless `mark` says otherwise, a point marks decimals.

    >>> parse_number("0,15"), parse_number("1e-10"), parse_number("30 %")
    (0.15, 1e-10, 0.3)
    """
    text = text.strip()
    exact = _exact(text.removesuffix("%"), mark or ("." if "." in text else None), "a number")
    number = float(exact.scaleb(-2) if text.endswith("%") else exact)
    if not math.isfinite(number):
        raise ValueError("must be a finite number")
    return number


def parse_whole(text: str, mark: str | None = None) -> int:
    """A whole number, exactly: it never passes through a float.

    >>> parse_whole("1e6"), parse_whole("1000000.0"), parse_whole("1,000,000")
    (1000000, 1000000, 1000000)
    """
    exact = _exact(text, mark, "a whole number")
    if exact != exact.to_integral_value():
        raise ValueError("must be a whole number")
    if exact and exact.adjusted() >= MAX_NUMBER_LENGTH:
        raise ValueError(f"must have at most {MAX_NUMBER_LENGTH} digits")
    return int(exact)


def parse_parts(text: str, mark: str | None = None) -> tuple[int, float]:
    """A number's whole part, exactly, and its fraction. Both have its sign.

    >>> parse_parts("-12345678901234567.25")
    (-12345678901234567, -0.25)
    """
    exact = _exact(text, mark, "a number")
    if exact and exact.adjusted() >= MAX_NUMBER_LENGTH:
        raise ValueError(f"must have at most {MAX_NUMBER_LENGTH} digits")
    return int(exact), float(exact - int(exact))


def is_number(text: str) -> bool:
    return _match(_plain(text)) is not None


def decimal_mark(text: str) -> str | None:
    """The decimal mark that this number proves its writer to use, if it proves one."""
    text = _plain(text)
    match = None if _TWO_READINGS.fullmatch(text) else _match(text)
    if match is None:
        return None
    return match["mark"] or {".": ",", ",": "."}.get(match["group"])


def looks_rounded(text: str) -> bool:
    """Whether this is how a spreadsheet saves a number that is too long for it: 1.23457E+11."""
    return bool(_SPREADSHEET.fullmatch(text.strip()))


def _plain(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(PLAIN_SIGNS).strip()


def _match(text: str) -> re.Match[str] | None:
    match = _NUMBER.fullmatch(text) if len(text) <= MAX_NUMBER_LENGTH else None
    return match if match and (match["units"] or match["decimals"]) else None


def _exact(text: str, mark: str | None, kind: str) -> Decimal:
    text = _plain(text)
    if doubtful := _TWO_READINGS.fullmatch(text):
        grouped, fraction = text.replace(doubtful[1], ""), text.replace(",", ".")
        if mark is None:
            small = fraction.rstrip("0").rstrip(".")
            raise ValueError(
                f"could mean {grouped} or {small}; write it without a thousands separator"
            )
        return Decimal(fraction if doubtful[1] == mark else grouped)
    if not (match := _match(text)):
        raise ValueError(f"must be {kind}")
    units = match["units"].replace(match["group"] or "_", "")
    return Decimal(f"{match['sign']}{units}.{match['decimals'] or 0}{match['exponent'] or ''}")
