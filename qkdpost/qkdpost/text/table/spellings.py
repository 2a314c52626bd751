"""The ways to write a flag. A parser raises ValueError with the broken rule."""

from qkdpost.text.numbers import parse_number

# Spreadsheets translate TRUE and FALSE when they save.
_TRUE = "true t yes wahr vrai verdadero vero verdadeiro waar prawda sant истина"
_FALSE = "false f no falsch faux falso onwaar fałsz falskt ложь"
_FLAGS = dict.fromkeys(_TRUE.split(), 1) | dict.fromkeys(_FALSE.split(), 0)
_NO_VALUE = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "unknown", "?", "-"}


def is_empty(text: str) -> bool:
    """Whether a cell is empty, or says so as R, pandas or a database would."""
    return text.casefold() in _NO_VALUE


def parse_flag(text: str) -> int:
    """0 or 1."""
    return one_of_two(text, _FLAGS, "must be 0 or 1, or true or false")


def small_number(text: str) -> float:
    """A number that cannot be in the thousands, so that a comma in it marks decimals."""
    return parse_number(text.replace(",", "."))


def one_of_two(text: str, words: dict[str, int], rule: str) -> int:
    """0 or 1, written as a number or as one of the words."""
    if (known := words.get(text.casefold())) is not None:
        return known
    try:
        return (0, 1).index(small_number(text))
    except ValueError:
        raise ValueError(rule) from None
