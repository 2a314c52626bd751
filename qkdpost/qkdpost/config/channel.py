"""The [channel] table, which only the simulator and the planner read."""

from typing import Annotated

from pydantic import BeforeValidator, Field, SkipValidation

from qkdpost.config.loss import Rows, parse_loss
from qkdpost.config.schema import Number, Settings, choose

PRESETS = ("fibre", "paper-100km")


def _preset(value: object) -> str:
    return choose("fibre" if str(value).strip().lower() == "fiber" else value, PRESETS)


def _misalignment_term(value: object) -> str:
    return choose(value, ("system", "channel"))


class ChannelSettings(Settings):
    """A preset, and the parameters that differ from it. See docs/config.md."""

    preset: Annotated[str, BeforeValidator(_preset)] = "fibre"
    distance_km: Annotated[Number, Field(ge=0, le=10_000)] | None = None
    attenuation_db_per_km: Annotated[Number, Field(ge=0, le=1000)] | None = None
    loss_db: Annotated[SkipValidation[float | Rows], BeforeValidator(parse_loss)] | None = None
    """In place of the fibre's loss. A file is read at once, so that only its rows travel on."""
    extra_loss_db: Annotated[Number, Field(ge=0, le=1000)] | None = None
    detector_efficiency: Annotated[Number, Field(gt=0, le=1)] | None = None
    dark_count_probability: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    afterpulse_probability: Annotated[Number, Field(ge=0, le=1)] | None = None
    misalignment: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    misalignment_term: Annotated[str, BeforeValidator(_misalignment_term)] | None = None

    @property
    def loss_table(self) -> Rows | None:
        """Seconds and dB, if the loss changes with time."""
        return self.loss_db if isinstance(self.loss_db, tuple) else None
