"""The [link] table: what Alice sends, and how both sides choose their bases."""

import math
import operator
import re
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qkdpost.config.schema import IS_LIST, Number, RuleError, Settings, as_list, choose
from qkdpost.errors import show

MAX_INTENSITIES = 16
MAX_INTENSITIES_WITH_TOLERANCE = 6
UNDERSTATED = "The records state link.intensity_tolerance"
_NUMBER = r"\d(?:\.\d+)?(?:e-\d+)?"
_STATED = re.compile(rf"{re.escape(UNDERSTATED)} = \[({_NUMBER}(?:, {_NUMBER})+)\], but")


def _basis(value: object) -> str:
    return {"0": "X", "1": "Z"}.get(str(value).strip()) or choose(value, "XZ")


Basis = Annotated[str, BeforeValidator(_basis)]
Probability = Annotated[Number, Field(gt=0, lt=1)]


class Link(Settings):
    """A link's settings. Lists are per intensity, in the order that records index."""

    intensities: Annotated[tuple[Annotated[Number, Field(ge=0, le=100)], ...], IS_LIST]
    probabilities: Annotated[tuple[Probability, ...], IS_LIST]
    key_basis_probability: tuple[Probability, Probability]
    """Alice's and Bob's. One number stands for both."""
    intensity_tolerance: tuple[Annotated[Number, Field(ge=0, lt=1)], ...] = (0.0,)
    """Relative. One number stands for every intensity."""
    names: Annotated[tuple[str, ...], IS_LIST] | None = None
    key_basis: Basis = "X"
    pulse_rate_hz: Annotated[Number, Field(ge=1e-3, le=1e15)] | None = None

    @field_validator("key_basis_probability", mode="before")
    @classmethod
    def _for_both_sides(cls, value: object) -> object:
        if not isinstance(value := as_list(value), list | tuple):
            return value, value
        if len(value) != 2:
            raise ValueError("must be one number, or two: Alice's and Bob's")
        return value

    @field_validator("intensity_tolerance", mode="before")
    @classmethod
    def _for_all_intensities(cls, value: object) -> object:
        return value if isinstance(value := as_list(value), list | tuple) else (value,)

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        k = len(self.intensities)
        if not 2 <= k <= MAX_INTENSITIES:
            rule = f"must list 2 to {MAX_INTENSITIES} intensities"
            raise RuleError("intensities", self.intensities, rule)
        if len(set(self.intensities)) < k:
            raise RuleError("intensities", self.intensities, "must all differ")
        one_each = f"must have one entry for each of the {k} intensities"
        if len(self.probabilities) != k:
            raise RuleError("probabilities", self.probabilities, one_each)
        # The weights depend on the probabilities' ratios only, so 0.3333333 for ⅓ is harmless.
        if abs((total := math.fsum(self.probabilities)) - 1) > 1e-6:
            rule = f"must sum to 1, but sum to {total:.8g}"
            raise RuleError("probabilities", self.probabilities, rule)
        if len(self.intensity_tolerance) not in (1, k):
            raise RuleError("intensity_tolerance", self.intensity_tolerance, one_each)
        if any(self.intensity_tolerance) and k > MAX_INTENSITIES_WITH_TOLERANCE:
            rule = f"works for up to {MAX_INTENSITIES_WITH_TOLERANCE} intensities, not {k}"
            raise RuleError("intensity_tolerance", self.intensity_tolerance, rule)
        if self.names is not None:
            if len(self.names) != k:
                raise RuleError("names", self.names, one_each)
            _check_names(self.names)
        return self

    @property
    def tolerances(self) -> tuple[float, ...]:
        """The relative tolerance of each intensity."""
        return self.intensity_tolerance * (len(self.intensities) // len(self.intensity_tolerance))

    @property
    def key_basis_bit(self) -> int:
        """The key basis as records code it: 0 is X, 1 is Z."""
        return "XZ".index(self.key_basis)

    @property
    def basis_odds(self) -> float:
        """P(both choose the test basis) / P(both choose the key basis)."""
        alice, bob = self.key_basis_probability
        return (1 - alice) / alice * (1 - bob) / bob

    def difference(self, other: "Link") -> str | None:
        """Why records made with `other` cannot be counted with these settings, if they cannot.

        Names and tolerances describe the records without changing them, so they may differ.
        """
        for key in ("intensities", "probabilities", "key_basis_probability", "key_basis"):
            if getattr(self, key) != getattr(other, key):
                theirs, ours = show(getattr(other, key)), show(getattr(self, key))
                return f"link.{key} = {theirs} differs from the config's {ours}"
        theirs_hz, ours_hz = other.pulse_rate_hz, self.pulse_rate_hz
        if theirs_hz and ours_hz and theirs_hz != ours_hz:
            return f"link.pulse_rate_hz = {theirs_hz:g} differs from the config's {ours_hz:g}"
        return None

    def to_map(self) -> dict[str, object]:
        """The settings as plain values, for a message or a file."""
        return self.model_dump(mode="json", exclude_none=True)


def _check_names(names: tuple[str, ...]) -> None:
    if len({name.strip().casefold() for name in names}) < len(names):
        raise RuleError("names", names, "must all differ, in more than letter case")
    for index, name in enumerate(names):
        if not (name.strip() and name.isprintable() and len(name) <= 64):
            raise RuleError("names", names, "must each be 1 to 64 printable characters")
        if name.strip().isdecimal() and int(name) != index:
            raise RuleError("names", names, f"{name!r} would be mistaken for an index")


def understatement(link: Link, tolerances: tuple[float, ...]) -> str | None:
    """A warning, if any of the tolerances that some records state is wider than the link's."""
    if not (tolerances and any(map(operator.gt, tolerances, link.tolerances))):
        return None
    return (
        f"{UNDERSTATED} = {show(tolerances)}, but are counted with {show(link.tolerances)}. "
        "Their lengths are too long unless the smaller tolerance is true."
    )


def recounted(warnings: Iterable[str], tolerances: tuple[float, ...], link: Link) -> list[str]:
    """The warnings of records that were counted with `tolerances`, now that `link` counts them.

    An earlier understatement is weighed anew, since `link` may have mended it.
    """
    found: list[str | None] = []
    for text in warnings:
        stated = _STATED.match(text)
        found += [understatement(link, tuple(map(float, stated[1].split(",")))) if stated else text]
    found.append(understatement(link, tolerances))
    return [text for text in dict.fromkeys(found) if text is not None]


def same_basis_share(key_basis_probability: tuple[float, float]) -> float:
    """P(Alice and Bob choose the same basis)."""
    alice, bob = key_basis_probability
    return alice * bob + (1 - alice) * (1 - bob)
