"""Eavesdroppers. Each one changes what becomes of a pulse, by its photon number alone."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from qkdpost.bounds.terms import Floats, Mask, total
from qkdpost.errors import InputError, show
from qkdpost_simulators.photons import MOST_PHOTONS, Response


@dataclass(frozen=True)
class Announced:
    """What Alice and Bob have made public so far, per intensity in the config's order.

    In an audit each array has a second axis, for the blocks that are drawn side by side.
    """

    key_detections: Floats
    test_detections: Floats
    test_errors: Floats


@dataclass(frozen=True)
class ErrorRateBelow:
    """A condition for `Attack.when`: Eve holds back while the test basis shows `limit` or more."""

    limit: float

    def __post_init__(self) -> None:
        _check_chance("below", self.limit)

    def __call__(self, announced: Announced) -> Mask:
        tested = np.maximum(total(announced.test_detections), 1)
        return total(announced.test_errors) < self.limit * tested


@dataclass(frozen=True, kw_only=True)
class Attack(ABC):
    """Eve acts on the detections numbered from `start` up to, but not including, `stop`.

    With `when`, she looks at the announcements after `every` detections, and acts until her next
    look only if it returns true. It must depend on nothing but its argument.
    """

    start: int = 0
    stop: int | None = None
    when: Callable[[Announced], bool | Mask] | None = None
    every: int = 1024

    def __post_init__(self) -> None:
        check_whole("start", self.start, least=0)
        check_whole("every", self.every, least=1)
        if self.stop is not None:
            check_whole("stop", self.stop, least=self.start + 1)

    @abstractmethod
    def response(self, honest: Response, signal: Floats) -> Response:
        """The channel while she acts. `signal` holds the brightest intensity's P(j)."""


@dataclass(frozen=True)
class InterceptResend(Attack):
    """Eve measures a `fraction` of the pulses, and sends as many photons on in the state she found.

    Her `basis` is "random", "key" or "test". The gains stay as they were. With `photons`, that
    many reach Bob's detectors, which matters only where a splitter may part them.
    """

    fraction: float = 1.0
    _: KW_ONLY
    basis: str = "random"
    photons: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_chance("fraction", self.fraction)
        if self.basis not in _CHANCE_OF_KEY_BASIS:
            raise InputError(f"basis = {show(self.basis)}: must be random, key or test")
        if self.photons is not None:
            check_whole("photons", self.photons, least=1)
            if self.photons > MOST_PHOTONS:
                raise InputError(f"photons = {self.photons:,}: must be at most {MOST_PHOTONS}")

    @property
    def chance_of_key_basis(self) -> float:
        return _CHANCE_OF_KEY_BASIS[self.basis]

    def response(self, honest: Response, signal: Floats) -> Response:
        # A pulse that she measured in the other basis gives Bob a random bit.
        in_key = self.fraction * self.chance_of_key_basis
        in_test = self.fraction - in_key
        return Response(
            honest.yields,
            key_error=honest.key_error + in_test * (0.5 - honest.key_error),
            test_error=honest.test_error + in_key * (0.5 - honest.test_error),
        )


_CHANCE_OF_KEY_BASIS = {"random": 0.5, "key": 1.0, "test": 0.0}


def needs_receiver(attack: Attack | None) -> bool:
    """Whether the attack shows its effect only where each photon is followed."""
    return isinstance(attack, InterceptResend) and attack.photons is not None


@dataclass(frozen=True)
class PhotonNumberSplitting(Attack):
    """Eve blocks a `fraction` of the single photons, and keeps the signal's gain with the others.

    She holds back a photon of each larger pulse, and has Bob detect just enough more of those.
    As in the proofs, all loss is hers to remove, that of the detectors too.
    """

    fraction: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_chance("fraction", self.fraction)

    def response(self, honest: Response, signal: Floats) -> Response:
        if self.fraction > (most := self.most_hidden(honest, signal)):
            raise InputError(
                f"photon-number-splitting: fraction = {self.fraction:g}: must be at most "
                f"{np.floor(most * 1000) / 1000:g} on this link, whose signal has too few "
                "multi-photon pulses to keep its gain otherwise. custom:y1=0 lets the gain fall."
            )
        # A blocked photon leaves Bob with the vacuum's dark counts.
        passed, blocked = (1 - self.fraction) * honest.yields[1], self.fraction * honest.yields[0]
        yields = honest.yields.copy()
        yields[1] = passed + blocked
        if (lost := signal[1] * (honest.yields[1] - yields[1])) > 0:
            yields[2:] += (1 - yields[2:]) * lost / _spare_gain(honest, signal)

        def mixed(error: Floats) -> Floats:
            single = (passed * error[1] + blocked * error[0]) / yields[1] if yields[1] else 0.5
            return np.concatenate([error[:1], [single], error[2:]])

        return Response(yields, mixed(honest.key_error), mixed(honest.test_error))

    @staticmethod
    def most_hidden(honest: Response, signal: Floats) -> float:
        """The largest fraction at which the signal's gain can be kept."""
        at_stake = float(signal[1] * (honest.yields[1] - honest.yields[0]))
        spare = _spare_gain(honest, signal)
        return spare / at_stake if spare < at_stake else 1.0


def _spare_gain(honest: Response, signal: Floats) -> float:
    return float(signal[2:] @ (1 - honest.yields[2:]))


@dataclass(frozen=True)
class CustomAttack(Attack):
    """Eve sets the yields and error rates of the photon numbers listed. The rest stay honest."""

    yields: Mapping[int, float] = field(default_factory=dict)
    error_rates: Mapping[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for letter, chosen in ("y", self.yields), ("e", self.error_rates):
            for photons, value in chosen.items():
                check_whole("a photon number", photons, least=0)
                _check_chance(f"{letter}{photons}", value)
        if self.error_rates.get(0, 0.5) != 0.5:
            raise InputError(
                f"e0 = {show(self.error_rates[0])}: must be 0.5, since an empty pulse tells "
                "nobody Alice's bit"
            )

    def response(self, honest: Response, signal: Floats) -> Response:
        def changed(values: Floats, chosen: Mapping[int, float]) -> Floats:
            return np.array([chosen.get(j, value) for j, value in enumerate(values)], dtype=float)

        return Response(
            changed(honest.yields, self.yields),
            changed(honest.key_error, self.error_rates),
            changed(honest.test_error, self.error_rates),
        )


def _check_chance(name: str, value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise InputError(f"{name} = {show(value)}: must be a number from 0 to 1")


def check_whole(name: str, value: int, *, least: int) -> None:
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise InputError(f"{name} = {show(value)}: must be a whole number, at least {least:,}")
