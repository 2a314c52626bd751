"""The [channel] table, which only the simulator and the planner read."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from qkdpost.config.schema import Number, Settings, choose

PRESETS = ("fibre", "paper-100km")


def _preset(value: object) -> str:
    return choose("fibre" if str(value).strip().lower() == "fiber" else value, PRESETS)


def _misalignment_term(value: object) -> str:
    return choose(value, ("system", "channel"))


class ChannelSettings(Settings):
    """A preset, and the parameters that differ from it. See docs/simulator.md."""

    preset: Annotated[str, BeforeValidator(_preset)] = "fibre"
    distance_km: Annotated[Number, Field(ge=0, le=10_000)] | None = None
    attenuation_db_per_km: Annotated[Number, Field(ge=0, le=1000)] | None = None
    extra_loss_db: Annotated[Number, Field(ge=0, le=1000)] | None = None
    detector_efficiency: Annotated[Number, Field(gt=0, le=1)] | None = None
    dark_count_probability: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    afterpulse_probability: Annotated[Number, Field(ge=0, le=1)] | None = None
    misalignment: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    misalignment_term: Annotated[str, BeforeValidator(_misalignment_term)] | None = None
