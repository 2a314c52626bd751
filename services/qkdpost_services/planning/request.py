"""A user's question to the planner: options on top of a config, in the config's order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from qkdpost import BlockRule, Config, InputError, Link, Security
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.loss import Rows
from qkdpost.config.security import unfit
from qkdpost_simulators.passes import Pass, channel_of
from qkdpost_simulators.planner import Plan, Problem
from qkdpost_simulators.planner.problem import MOST_INTENSITIES

T = TypeVar("T")
Held = Sequence[float | None]

FIXABLE = ("intensities", "probabilities", "key_basis_probability")
EVERYTHING = (*FIXABLE, "block")
"""The block is free only in a pass, which is then one block."""
_USUAL_BLOCK = BlockRule(key_detections=10**6)


@dataclass(frozen=True)
class Request:
    """What is None comes from the config, or else from the defaults."""

    config: Config | None = None
    config_is_made_up: bool = False
    """It is the usual one with what --set changes, and so says nothing of today's settings."""
    channel: ChannelSettings | None = None
    distance_km: float | None = None
    loss_db: float | Rows | None = None
    added_loss_db: float | None = None
    raw_key_bits: int | None = None
    intensity_count: int | None = None
    method: str | None = None
    eps_sec: float | None = None
    kappa: float | None = None
    extinction_db: float | None = None
    max_intensity: float = 1.0
    fixed: dict[str, Held | None] = field(default_factory=dict)
    """Settings to hold: at the values given, or for None at the config's."""

    @property
    def k(self) -> int:
        if self.intensity_count:
            return self.intensity_count
        if listed := self.held("intensities") or self.held("probabilities"):
            return len(listed)
        k = len(self.config.link.intensities) if self.config else 3
        return k_for(self.method, k) if self.method else k

    @property
    def channel_settings(self) -> ChannelSettings:
        channel = self.channel or (self.config.channel if self.config else ChannelSettings())
        if self.loss_db is not None:
            channel = channel.replace(loss_db=self.loss_db)
        if self.added_loss_db:
            extra = (channel.extra_loss_db or 0) + self.added_loss_db
            channel = channel.replace(extra_loss_db=extra)
        if self.distance_km is None:
            return channel
        if channel.loss_db is not None:
            raise InputError(
                "a distance changes nothing, since channel.loss_db takes the fibre's place; "
                "vary the loss with --loss-db or `sweep loss`"
            )
        return channel.replace(distance_km=self.distance_km)

    def held(self, name: str) -> Held | None:
        if name not in self.fixed or self.fixed[name] is not None:
            return self.fixed.get(name)
        if self.config is None:
            raise InputError(f"--fix {name}: give the values after =, or a --config that has them")
        values: Held = getattr(self.config.link, name)
        return values

    def problem(self) -> Problem:
        security = self.config.security if self.config else Security()
        if self.method or (security.method and unfit(security.method, self.k)):
            security = security.replace(method=self.method)
        if self.eps_sec is not None:
            security = security.replace(eps_sec=self.eps_sec)
        probabilities = self.held("probabilities")
        values = {
            "intensities": self._sorted("intensities", self.held("intensities") or [None] * self.k),
            "probabilities": probabilities and self._sorted("probabilities", probabilities),
            "key_basis_probability": self.held("key_basis_probability") or (None, None),
            "intensity_tolerance": self._sorted("intensity_tolerance", self._tolerances()),
            "max_intensity": self.max_intensity,
            "extinction_db": self.extinction_db,
            "channel": self.channel_settings,
            "block": self._block(),
            "pulse_rate_hz": self._pulse_rate_hz,
            "security": security,
            "kappa": self.kappa,
            # The paper's channel and its κ bring the rest of its settings with them.
            "ideal_leak": self.kappa is not None
            and self.channel_settings.preset == "paper-100km"
            and "ec_efficiency" not in security.model_fields_set,
        }
        try:
            return Problem(**values)
        except InputError as error:
            raise InputError(str(error).replace("None", "free")) from None

    def today(self) -> "Request | None":
        """The config's own settings, on the same channel. Only a pass changes the blocks."""
        if self.config is None or self.config_is_made_up:
            return None
        if (k := len(self.config.link.intensities)) > MOST_INTENSITIES:
            return None
        return replace(
            self,
            intensity_count=k,
            method=None if self.method and unfit(self.method, k) else self.method,
            extinction_db=None,
            fixed=dict.fromkeys(EVERYTHING),
        )

    def in_users_order(self, plan: Plan) -> Plan:
        """Records index the config's intensities, so each keeps its place."""
        places = [self._order().index(n) for n in range(self.k)]
        return replace(
            plan,
            intensities=tuple(plan.intensities[n] for n in places),
            probabilities=tuple(plan.probabilities[n] for n in places),
        )

    @property
    def names(self) -> tuple[str, ...] | None:
        link = self._matching_link()
        return link.names if link else None

    def config_for(self, plan: Plan) -> Config:
        """The config with a plan's settings, which are in the user's order."""
        problem = self.problem()
        link: dict[str, Any] = {name: getattr(plan, name) for name in FIXABLE}
        if any(self._tolerances()):
            link["intensity_tolerance"] = self._tolerances()
        if self.config:
            link |= self.config.link.model_dump(include={"key_basis", "pulse_rate_hz"})
        security = problem.security.replace(
            method=plan.method,
            eps_sec=plan.eps_sec,
            ec_efficiency=1 if problem.ideal_leak else problem.security.ec_efficiency,
        )
        return Config(
            link=Link(**link, names=self.names),
            security=security,
            block=problem.block,
            channel=problem.channel.replace(preset=problem.channel.preset),
            sift=self.config.sift if self.config else None,
        )

    @property
    def _pulse_rate_hz(self) -> float | None:
        return self.config.link.pulse_rate_hz if self.config else None

    def _block(self) -> BlockRule:
        if self.raw_key_bits:
            return BlockRule(key_detections=self.raw_key_bits)
        if "block" not in self.fixed:
            channel = channel_of(self.channel_settings, self._pulse_rate_hz)
            if isinstance(channel, Pass):
                return BlockRule(seconds=channel.seconds)
        elif self.config is None:
            raise InputError("--fix block: give a --config that has one, or --raw-key-bits")
        return self.config.block if self.config else _USUAL_BLOCK

    def _matching_link(self) -> Link | None:
        link = self.config.link if self.config else None
        return link if link and len(link.intensities) == self.k else None

    def _tolerances(self) -> tuple[float, ...]:
        """With another number of intensities than the config's, each gets its largest."""
        if link := self._matching_link():
            return link.tolerances
        return (max(self.config.link.tolerances) if self.config else 0.0,) * self.k

    def _order(self) -> list[int]:
        """The user's places, from the brightest to the weakest."""
        mu = [value for value in self.held("intensities") or () if value is not None]
        if len(mu) != self.k:
            link = self._matching_link()
            mu = list(link.intensities) if link else [0.0] * self.k
        return sorted(range(self.k), key=lambda n: -mu[n])

    def _sorted(self, name: str, values: Sequence[T]) -> list[T]:
        if len(values) != self.k:
            raise InputError(
                f"--fix {name}: has {len(values)} values, and must have one for each of the "
                f"{self.k} intensities; write `free` for one that the planner may choose"
            )
        return [values[n] for n in self._order()]


def k_for(method: str, wanted: int) -> int:
    """The wanted number of intensities, or else the usual one for a method that cannot take it."""
    return next(k for k in (wanted, 3, 2) if not unfit(method, k))
