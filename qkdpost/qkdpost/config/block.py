"""The [block] table: when a block closes."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from qkdpost.config.schema import Number, Settings, Whole


class BlockRule(Settings):
    """Exactly one of the three is set. `seconds` run by the link's clock, not the computer's."""

    key_detections: Annotated[Whole, Field(ge=1, le=10**15)] | None = None
    pulses: Annotated[Whole, Field(ge=1, lt=2**63)] | None = None
    seconds: Annotated[Number, Field(gt=0, le=1e9)] | None = None

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if [self.key_detections, self.pulses, self.seconds].count(None) != 2:
            raise ValueError("must set exactly one of key_detections, pulses and seconds")
        return self

    def pulses_at(self, pulse_rate_hz: float | None) -> int | None:
        """The block's width in pulses; None if it closes on a number of detections."""
        if self.seconds is not None and pulse_rate_hz is not None:
            return round(self.seconds * pulse_rate_hz)
        return self.pulses
