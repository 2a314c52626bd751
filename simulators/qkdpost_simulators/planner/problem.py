"""What to plan: a channel, a block size, a method, and the settings that must stay as they are."""

import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from qkdpost import BlockRule, Security
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.link import Probability
from qkdpost.config.schema import Number, RuleError, Settings
from qkdpost.config.security import default_method, unfit
from qkdpost_simulators.passes import Pass, channel_of

FEWEST_INTENSITIES, MOST_INTENSITIES = 2, 6
MOST_EXTINCTION_DB = 200
VACUUM = 1e-6
"""The weakest intensity that the planner chooses, as in Chau and Ng's paper."""
_LEAST_YIELD = 1e-100

Intensity = Annotated[Number, Field(ge=0, le=100)]


class Problem(Settings):
    """Lists have one entry per intensity, brightest first. The planner chooses each None."""

    intensities: tuple[Intensity | None, ...] = (None, None, None)
    probabilities: tuple[Probability | None, ...] | None = None
    key_basis_probability: tuple[Probability | None, Probability | None] = (None, None)
    """Alice's and Bob's."""
    intensity_tolerance: tuple[Annotated[Number, Field(ge=0, lt=1)], ...] = (0.0,)
    """Relative. One number stands for every intensity."""
    max_intensity: Annotated[Number, Field(ge=1e-3, le=100)] = 1.0
    """The planner chooses none brighter."""
    extinction_db: Annotated[Number, Field(ge=1, le=MOST_EXTINCTION_DB)] | None = None
    """The modulator's extinction ratio: the most that the weakest lies below the brightest."""
    channel: ChannelSettings = Field(default_factory=ChannelSettings)
    block: BlockRule
    pulse_rate_hz: Annotated[Number, Field(ge=1e-3, le=1e15)] | None = None
    security: Security = Field(default_factory=Security)
    kappa: Annotated[Number, Field(ge=1e-100, lt=1)] | None = None
    """Sets ε_sec to κ × the key's length, in place of `security.eps_sec`."""
    ideal_leak: bool = False
    """Takes the paper's Σ Nₙ h(Eₙ) for the leak, in place of the service's estimate."""

    @property
    def k(self) -> int:
        return len(self.intensities)

    @property
    def method(self) -> str:
        return self.security.method or default_method(self.k)

    @property
    def darkest_share(self) -> float:
        """The least that the weakest intensity can be, as a share of the brightest."""
        return 0.0 if self.extinction_db is None else 10 ** (-self.extinction_db / 10)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not FEWEST_INTENSITIES <= self.k <= MOST_INTENSITIES:
            rule = f"the planner takes {FEWEST_INTENSITIES} to {MOST_INTENSITIES} intensities"
            raise RuleError("intensities", self.intensities, rule)
        if why := unfit(self.method, self.k):
            raise RuleError("method", self.method, why)
        if self.block.seconds is not None and not self.block.pulses_at(self.pulse_rate_hz):
            raise RuleError("block.seconds", self.block.seconds, "needs pulse_rate_hz")
        one_each = f"must have one entry for each of the {self.k} intensities"
        if len(self.intensity_tolerance) not in (1, self.k):
            raise RuleError("intensity_tolerance", self.intensity_tolerance, one_each)
        if self.probabilities is not None:
            if len(self.probabilities) != self.k:
                raise RuleError("probabilities", self.probabilities, one_each)
            _check_held_probabilities(self.probabilities)
        self._check_held_intensities()
        channel = channel_of(self.channel, self.pulse_rate_hz)
        if isinstance(channel, Pass):
            channel = channel.at(channel.loss_db.min())
        if channel.single_photon_yield < _LEAST_YIELD:
            rule = f"must give a photon a chance of at least {_LEAST_YIELD:g} to make a click"
            raise RuleError("channel", self.channel.model_dump(exclude_none=True), rule)
        return self

    def _check_held_intensities(self) -> None:
        def refuse(rule: str) -> RuleError:
            return RuleError("intensities", self.intensities, rule)

        held = [mu for mu in self.intensities if mu is not None]
        if not held:
            return
        if any(upper <= lower for upper, lower in pairwise(held)):
            raise refuse("must fall from the brightest to the weakest")
        if held[-1] < held[0] * self.darkest_share * (1 - 1e-9):
            raise refuse(f"span more than the extinction ratio of {self.extinction_db:g} dB")
        if self.intensities[0] is None and held[0] >= self.max_intensity:
            raise refuse(f"leave no room up to max_intensity = {self.max_intensity:g}")
        if self.intensities[-1] is None and held[-1] <= VACUUM:
            raise refuse(f"leave no room above {VACUUM:g}, the weakest that the planner chooses")
        has_free_end = None in (self.intensities[0], self.intensities[-1])
        if has_free_end and held[-1] <= held[0] * self.darkest_share * (1 + 1e-9):
            raise refuse(f"leave no room within the extinction ratio of {self.extinction_db:g} dB")


def _check_held_probabilities(probabilities: tuple[float | None, ...]) -> None:
    total = math.fsum(p or 0 for p in probabilities)
    if None in probabilities and total > 1 - 1e-6:
        raise RuleError("probabilities", probabilities, "leave nothing for the free ones")
    if None not in probabilities and abs(total - 1) > 1e-6:
        raise RuleError("probabilities", probabilities, f"must sum to 1, but sum to {total:.8g}")
