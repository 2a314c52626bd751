"""The conditions under which blocks are drawn."""

from dataclasses import dataclass

from qkdpost import Config, InputError
from qkdpost_simulators.attacks import (
    Attack,
    CustomAttack,
    ErrorRateBelow,
    InterceptResend,
    PhotonNumberSplitting,
)
from qkdpost_simulators.model import LinkModel
from qkdpost_simulators.photons import MOST_PHOTONS, TEST

LOOKS = 8
"""How often in a block Eve, or whoever closes it early, may decide."""


@dataclass(frozen=True)
class Scenario:
    """With `worst_close`, a bound counts as wrong if it is wrong at any look."""

    name: str
    attack: Attack | None
    worst_close: bool = False

    def __post_init__(self) -> None:
        if self.attack and (self.attack.start or self.attack.stop):
            raise InputError(
                f"attack {self.name!r}: start and stop count a run's records, and the audit draws "
                "whole blocks. Use a fraction, or below."
            )

    @property
    def steps(self) -> int:
        return LOOKS if self.worst_close or (self.attack and self.attack.when) else 1


def standard_scenarios(config: Config) -> list[Scenario]:
    """Attacks mild enough to leave a key to be wrong about."""
    model = LinkModel(config)
    tested = model.chances()[:, TEST, TEST]
    error_rate = float(tested[:, 1].sum() / tested.sum())
    # Acting half the time, she adds up to 1% of errors, so her choices hang on the noise.
    wary = InterceptResend(0.08, when=ErrorRateBelow(error_rate + 0.01 * (1 - 2 * error_rate)))
    splitting = 0.2 * PhotonNumberSplitting.most_hidden(model.honest, model.signal)
    # Multi-photon pulses give the decoy bounds their slack. Without them only chance is left.
    tight = CustomAttack(yields=dict.fromkeys(range(2, MOST_PHOTONS + 1), 0.0))
    return [
        Scenario("honest", None),
        Scenario("intercept-resend", InterceptResend(0.04)),
        Scenario("intercept-key-basis", InterceptResend(0.04, basis="key")),
        Scenario("adaptive-intercept", wary),
        Scenario("pns", PhotonNumberSplitting(splitting)),
        Scenario("no-multi-photons", tight),
        Scenario("worst-close", tight, worst_close=True),
    ]
