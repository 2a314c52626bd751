"""Attacks as they are typed after --attack, such as `intercept-resend:0.2,start=1e6`."""

import re
from collections.abc import Callable
from typing import Any

from qkdpost.config.schema import choose
from qkdpost.errors import InputError, show, suggest
from qkdpost.text.numbers import parse_number, parse_whole
from qkdpost_simulators.attacks import (
    Attack,
    CustomAttack,
    ErrorRateBelow,
    InterceptResend,
    PhotonNumberSplitting,
)
from qkdpost_simulators.photons import MOST_PHOTONS

_TIMING = ("start", "stop", "below")
_ATTACKS: dict[str, tuple[Callable[..., Attack | None], tuple[str, ...]]] = {
    "none": (lambda: None, ()),
    "intercept-resend": (InterceptResend, ("fraction", "basis", "photons", *_TIMING)),
    "pns": (PhotonNumberSplitting, ("fraction", *_TIMING)),
    "photon-number-splitting": (PhotonNumberSplitting, ("fraction", *_TIMING)),
    "custom": (CustomAttack, ("y1", "e1", "y2+", "e2+", *_TIMING)),
}
_PARSERS: dict[str, Callable[[str], Any]] = {"fraction": parse_number, "basis": str}
_PER_PHOTON = re.compile(r"([ye])([0-9]{1,3})(\+?)")


def parse_attack(text: str) -> Attack | None:
    """The attack that `text` describes; None for "none". See docs/simulator.md.

    >>> parse_attack("pns:30%, start=1000") == PhotonNumberSplitting(0.3, start=1000)
    True
    """
    typed_name, *parameters = (part.strip() for part in re.split("[:,]", text.lower()))
    try:
        name = choose(typed_name, _ATTACKS)
    except ValueError as error:
        raise InputError(f"attack {show(typed_name)} {error}") from None
    try:
        return _build(name, _split(list(filter(None, parameters))))
    except InputError as error:
        raise InputError(f"attack {show(text)}: {error}") from None


def _split(parameters: list[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    for parameter in parameters:
        key, _, value = (part.strip() for part in parameter.rpartition("="))
        if values and not key:
            raise InputError(
                f"{show(value)} must be written as name=value. Commas separate parameters, so "
                "write numbers as 0.5 and 1e6."
            )
        if (key := key or "fraction") in values:
            raise InputError(f"{show(key)} is given twice")
        values[key] = value
    return values


def _build(name: str, values: dict[str, str]) -> Attack | None:
    make, known = _ATTACKS[name]
    arguments: dict[str, Any] = {}
    # Ranges such as y2+ come first, the widest of them foremost, so that the narrower one wins.
    for key in sorted(values, key=lambda key: (not key.endswith("+"), len(key), key)):
        if name == "custom" and (match := _PER_PHOTON.fullmatch(key)):
            letter, photons, and_more = match.groups()
            numbers = range(int(photons), MOST_PHOTONS + 1) if and_more else [int(photons)]
            table = arguments.setdefault("yields" if letter == "y" else "error_rates", {})
            table |= dict.fromkeys(numbers, _read(key, values[key], parse_number))
        elif key not in known:
            hint = suggest(key, known) if known else "it takes none"
            raise InputError(f"{name} has no parameter {show(key)}; {hint}")
        elif key == "below":
            arguments["when"] = ErrorRateBelow(_read(key, values[key], parse_number))
        else:
            arguments[key] = _read(key, values[key], _PARSERS.get(key, parse_whole))
    if name == "custom" and not arguments.keys() & {"yields", "error_rates"}:
        raise InputError("needs a yield or an error rate, as in custom:y1=0.01,e1=0.1")
    return make(**arguments)


def _read(key: str, value: str, parse: Callable[[str], Any]) -> Any:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{key} = {show(value)}: {error}") from None
