"""A block's counts: everything that the bounds need. They are also the counts file's format."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from qkdpost.config.link import Link
from qkdpost.config.schema import IS_LIST, RuleError, Settings, Whole
from qkdpost.config.security import Efficiency, Epsilon

MAX_COUNT = 10**15
"""Counts up to here are exact as floats."""

Count = Annotated[Whole, Field(ge=0, le=MAX_COUNT)]
PerIntensity = Annotated[tuple[Count, ...], IS_LIST]


class KeyCounts(Settings):
    """The key basis, per intensity. Its errors are not known before error correction."""

    detections: PerIntensity
    errors: PerIntensity | None = None


class TestCounts(Settings):
    """The test basis, per intensity. `unknown` of its detections have no known outcome."""

    __test__ = False  # not a pytest class

    detections: PerIntensity
    errors: PerIntensity
    unknown: Count = 0


class Counts(Link):
    """A link's settings, what was detected with them, and what error correction disclosed."""

    key: KeyCounts
    test: TestCounts
    eps_sec: Epsilon = 1e-10
    eps_cor: Epsilon = 1e-15
    ec_efficiency: Efficiency = 1.16
    errors_disclosed: bool = False
    leak_bits: Annotated[Whole, Field(ge=0, le=10**18)] | None = None
    leak_estimated: bool = False
    """Marks a `leak_bits` that is an estimate, as in the counts of a provisional result."""

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        k = len(self.intensities)
        bases: dict[str, KeyCounts | TestCounts] = {"key": self.key, "test": self.test}
        for name, basis in bases.items():
            for column, values in ("detections", basis.detections), ("errors", basis.errors):
                if values is not None and len(values) != k:
                    rule = f"must have one entry for each of the {k} intensities"
                    raise RuleError(f"{name}.{column}", values, rule)
            for index, errors in enumerate(basis.errors or ()):
                if errors > basis.detections[index]:
                    rule = f"must not exceed the {basis.detections[index]} detections"
                    raise RuleError(f"{name}.errors[{index}]", errors, rule)
        if self.test.unknown > (room := sum(self.test.detections) - sum(self.test.errors)):
            rule = f"must not exceed the {room} test detections that are not errors"
            raise RuleError("test.unknown", self.test.unknown, rule)
        return self

    @property
    def key_bits(self) -> int:
        """The size of the raw key."""
        return sum(self.key.detections)

    @property
    def final(self) -> bool:
        """Whether error correction has reported its leak."""
        return self.leak_bits is not None and not self.leak_estimated

    @property
    def error_rate(self) -> float | None:
        """The key basis's error rate where it is known, else the test basis's, else None."""
        if self.key.errors is not None and self.key_bits:
            return sum(self.key.errors) / self.key_bits
        return self.test_error_rate

    @property
    def test_error_rate(self) -> float | None:
        known = sum(self.test.detections) - self.test.unknown
        return sum(self.test.errors) / known if known else None

    @property
    def key_looks_unflagged(self) -> bool:
        """No key errors at all, where the test basis's rate would give over a hundred.

        A sender that forgets to mark the key's outcomes as unknown looks like this.
        """
        none = self.key.errors is not None and not any(self.key.errors)
        return none and self.key_bits * (self.test_error_rate or 0) > 100

    @property
    def leak_is_too_small(self) -> bool:
        """Under half the Shannon limit, as when bytes are reported for bits."""
        return self.error_rate is not None and self.leak < self.shannon_leak / 2

    @property
    def shannon_leak(self) -> float:
        """The least that error correction can disclose: key bits × h(error rate)."""
        rate = self.error_rate
        if rate is None or rate >= 0.5:
            return float(self.key_bits)
        if rate == 0:
            return 0.0
        return -self.key_bits * (rate * math.log2(rate) + (1 - rate) * math.log2(1 - rate))

    @property
    def leak(self) -> int:
        """`leak_bits`, or else its estimate, rounded up."""
        if self.leak_bits is not None:
            return self.leak_bits
        return math.ceil(self.ec_efficiency * self.shannon_leak)

    def to_map(self) -> dict[str, Any]:
        """A complete counts file, from which anyone can recompute the result."""
        table = self.model_dump(mode="json", exclude_defaults=True)
        alice, bob = self.key_basis_probability
        if alice == bob:
            table["key_basis_probability"] = alice
        if not any(self.intensity_tolerance):
            table.pop("intensity_tolerance", None)
        elif len(self.intensity_tolerance) == 1:
            table["intensity_tolerance"] = self.intensity_tolerance[0]
        table |= {"eps_sec": self.eps_sec, "eps_cor": self.eps_cor, "leak_bits": self.leak}
        if not self.final:
            table["leak_estimated"] = True
        return table
