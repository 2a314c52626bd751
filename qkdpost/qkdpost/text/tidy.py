"""TOML and JSON as people type them, rewritten so that the standard parsers read them.

Every line keeps its number. A value that the language has no literal for, such as `0,7` or a
bare word, is put in quotes: its key's own rule then reads or refuses it.
"""

import json
import re
from dataclasses import dataclass

from qkdpost.errors import show
from qkdpost.text.numbers import PLAIN_SIGNS, looks_rounded
from qkdpost.text.readings import TwoReadings, placeholder

MAX_DEPTH = 16
MAX_DOUBTFUL_LISTS = 8
_MAX_BYTES_IN_ALL_READINGS = 2**19

_DOUBLE = r'"(?:[^"\\\n]|\\.)*+"'
_CURLY = r"""[“”„«][^“”»"\n]*+[“”»"]|"[^"“”\n]*+[“”]|[‘’‚][^‘’'\n]*+[‘’']"""
_UNCLOSED = r"""["'“”„«‘’‚].*"""
# Between numbers, // is someone's division and no comment.
_COMMENT = r"\#.*|(?:(?<!\d)(?<!\d[ ])//|//(?![ ]*+\d)).*|/\*(?s:.*?)(?:\*/|\Z)|^[ \t]*+;.*"
_LONG = r'''"""(?s:[^\\]|\\.)*?(?:"{3,5}|\Z)|\'\'\'(?s:.*?)(?:'{3,5}|\Z)'''
_QUOTES_AND_COMMENTS = re.compile(
    rf"""(?P<straight>{_LONG}|{_DOUBLE})|(?P<other>'[^'\n]*+'|{_CURLY})
    |(?P<comment>{_COMMENT})|{_UNCLOSED}""",
    re.VERBOSE | re.MULTILINE,
)
_LITERAL = r"-?(?:0|[1-9]\d{0,99})(?:\.\d{1,99})?(?:[eE](?:-\d{1,3}|\+?\d{1,2}))?"
_TOML_LITERAL = (
    rf"{_LITERAL}|[1-9]\d{{0,2}}(?:_\d{{3}}){{1,6}}|0x[0-9a-fA-F]{{1,16}}|0b[01]{{1,64}}"
)
_WORDS = {"true": "true", "false": "false", "null": "null", "none": "null"}
_PLAIN_LIST = re.compile(r'(?<=[=:,\[])(\s*+)\[([^\[\]{}"=:]*+)\]')
_BARE_VALUE = re.compile(
    # A comma between digits belongs to the number, unless it starts a key: {1 = 0,2 = 5}.
    r'([=:] *+)((?:[^\n\[\]{}"=:,;]|(?<=\d),(?=\d++(?! *+=)))++)'
)
_WITH_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?%?|[1-9]\d{0,2}(?:,\d{3})+")
_PAIRS_FROM_ZERO = re.compile(r"0,\d+(?:,0,\d+)*")


@dataclass(frozen=True)
class Tidied:
    """Text for a standard parser, in which a placeholder stands for each doubtful list."""

    text: str
    doubtful: list[TwoReadings]


def tidy(lines: list[str], *, toml: bool) -> Tidied:
    """Raises ValueError for an endless comment, deep nesting, or too many readings."""
    return _Tidier(toml).tidy("\n".join(_without_title(lines, toml)))


def _without_title(lines: list[str], toml: bool) -> list[str]:
    """Blank a title, and the code fence of text that was copied from a page."""
    lines = ["" if line.lstrip().startswith("```") else line for line in lines]
    start = re.compile(r"\s*+(?:\[|[^#=;/]*+=)" if toml else r'\s*+(?:[\[{"]|/\*|[^#{/]*+{)')
    first = next((number for number, line in enumerate(lines) if start.match(line)), 0)
    return [""] * first + lines[first:]


class _Tidier:
    def __init__(self, toml: bool) -> None:
        self._toml = toml
        self._literal = re.compile(_TOML_LITERAL if toml else _LITERAL, re.ASCII)
        self._strings: list[str] = []
        self._doubtful: list[TwoReadings] = []

    def tidy(self, text: str) -> Tidied:
        # With each string set aside as "its number", what is left is structure and bare values.
        text = _QUOTES_AND_COMMENTS.sub(self._quote_or_comment, text)
        text = text.translate(PLAIN_SIGNS).replace("\t", " ")
        text = _PLAIN_LIST.sub(self._list, text)
        text = _BARE_VALUE.sub(lambda match: match[1] + self._value(match[2]), text)
        if self._toml:
            text = re.sub(r"(?m);(?= *+$)", "", text).replace(";", ",")
            text = re.sub(r"(?m)^ *+(\w++(?: ++\w++)++)(?= *+=)", self._key, text)
        else:
            text = re.sub(r",(?=\s*+[\]}])", "", text.replace(";", ","))
            text = re.sub(r"(?<![\w\"])(\w++)(?= *+:)", self._key, text)
        _check_depth(text)
        text = re.sub(r'"([0-9]+)"', lambda match: self._strings[int(match[1])], text)
        return Tidied(text, self._doubtful)

    def _aside(self, literal: str) -> str:
        self._strings.append(literal)
        return f'"{len(self._strings) - 1}"'

    def _quoted(self, text: str) -> str:
        return self._aside(json.dumps(text, ensure_ascii=False))

    def _key(self, match: re.Match[str]) -> str:
        return self._quoted(match[1])

    def _quote_or_comment(self, match: re.Match[str]) -> str:
        if match["comment"]:
            if match[0].startswith("/*") and not match[0].endswith("*/"):
                line = match.string.count("\n", 0, match.start()) + 1
                raise ValueError(f"line {line}: a comment starts with /* but never ends")
            return "\n" * match[0].count("\n")
        return self._quoted(match[0][1:-1]) if match["other"] else self._aside(match[0])

    def _value(self, typed: str) -> str:
        typed = typed.strip()
        # A count of 192.000 may be in thousands, and one of 1.23457E+11 rounded.
        suspect = looks_rounded(typed) or re.fullmatch(r"[1-9]\d{0,2}\.000", typed)
        if not typed or (self._literal.fullmatch(typed) and not suspect):
            return typed
        word = _WORDS.get(typed.lower())
        return word if word and not (self._toml and word == "null") else self._quoted(typed)

    def _list(self, match: re.Match[str]) -> str:
        gap, inside = match.groups()
        if self._toml and "\n" in gap and match.string[match.start() - 1] == "=":
            return match[0]  # a key with no value, and then a table's name
        items, other = _items(inside)
        breaks = "\n" * inside.count("\n")
        if other is None:
            return f"{gap}[{', '.join(map(self._value, items))}{breaks}]"
        typed = f"[{' '.join(inside.split())}]"
        # Each such list doubles the work of checking the document.
        if len(self._doubtful) == MAX_DOUBTFUL_LISTS or (
            len(match.string) << len(self._doubtful) > _MAX_BYTES_IN_ALL_READINGS
        ):
            raise ValueError(
                f"{show(typed)} is one of too many lists whose commas may mark decimals; "
                "write decimals with a point, and a space after each comma"
            )
        self._doubtful.append(TwoReadings(items, other, typed))
        return f"{gap}[{self._quoted(placeholder(len(self._doubtful) - 1))}{breaks}]"


def _items(inside: str) -> tuple[list[str], list[str] | None]:
    """A list's items if every comma separates; and if those between digits do not, or None."""
    inside = inside.strip().removesuffix(",").removesuffix(";").strip()
    if not inside:
        return [], None
    if ";" in inside:
        return inside.split(";"), None
    # A space separates items that have no commas between them, but may also group thousands.
    by_spaces = r"\s*+,\s++|\s++,\s*+" if re.search(r",\s|\s,", inside) else r"\s++"
    spaced = re.split(rf"(?<!\s)(?:{by_spaces})", inside)
    if "," not in inside:
        return spaced, None
    plain = [item.strip() for item in inside.split(",")]
    if len(spaced) == 1 and _PAIRS_FROM_ZERO.fullmatch(inside):
        spaced = re.findall(r"0,\d+", inside)
    elif len(spaced) == 1 or spaced == plain:
        return plain, None
    if not all("," not in item or _WITH_COMMA.fullmatch(item) for item in spaced):
        return plain, None
    if any(re.fullmatch(r"0\d+|.*\s.*", item, re.DOTALL) for item in plain):
        return spaced, None
    return plain, spaced


def _check_depth(text: str) -> None:
    depth = deepest = 0
    for bracket in re.findall(r"[\[\]{}]", text):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        deepest = max(deepest, depth)
    if deepest > MAX_DEPTH or re.search(rf"(?:\.[^.,=\n]*+){{{MAX_DEPTH}}}", text):
        raise ValueError(f"is nested more than {MAX_DEPTH} deep")
