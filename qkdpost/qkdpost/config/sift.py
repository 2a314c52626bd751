"""The [sift] table: Bob's detectors and their timing."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from qkdpost.config.link import Basis
from qkdpost.config.schema import IS_LIST, Number, RuleError, Settings, Whole
from qkdpost.text.numbers import parse_whole

MAX_CHANNEL = 100_000
MAX_DETECTORS = 64


class Detector(Settings):
    """One of Bob's detectors: its input on the tagger, and the outcome that its click means."""

    channel: Annotated[Whole, Field(ge=-MAX_CHANNEL, le=MAX_CHANNEL)]
    basis: Basis | None = None
    """None where Bob switches the basis from pulse to pulse."""
    bit: Annotated[Whole, Field(ge=0, le=1)]
    delay_ps: Annotated[Whole, Field(ge=-(10**9), le=10**9)] = 0
    """How late its clicks arrive. It is subtracted from their times."""


class SiftSettings(Settings):
    """How time tags become Bob's outcomes."""

    detectors: Annotated[tuple[Detector, ...], IS_LIST]
    gate_ps: Annotated[Number, Field(gt=0)] | None = None
    """The full width of the window around a pulse in which clicks count; else half a period."""
    dead_time_ns: Annotated[Number, Field(ge=0, le=1e9)] | None = None
    """Until the slowest detector has recovered from a click. Without it, the tags tell."""
    period_ps: Annotated[Number, Field(ge=10, le=1e12)] | None = None
    """From one pulse to the next. Without it, link.pulse_rate_hz or the sync tells."""
    sync_channel: int | Literal["sync"] | None = None
    pulses_per_sync: Annotated[Whole, Field(ge=1, le=10**11)] | None = None
    max_drift_ppm: Annotated[Number, Field(gt=0, le=10_000)] = 100.0
    first_pulse: Annotated[Whole, Field(gt=-(2**60), lt=2**60)] = 0
    """Roughly where Alice was in her pattern when her light first shows in the tags."""
    search_pulses: Annotated[Whole, Field(ge=1, le=2**40)] = 2**24
    """How far to either side of `first_pulse` the offset is sought."""

    @property
    def active(self) -> bool:
        """Whether Bob switches the basis, so that a detector stands for a bit alone."""
        return any(detector.basis is None for detector in self.detectors)

    @field_validator("sync_channel", mode="before")
    @classmethod
    def _read_sync_channel(cls, value: object) -> object:
        if value is None or str(value).strip().lower() == "sync":
            return value and "sync"
        try:
            channel = parse_whole(str(value))
        except ValueError:
            channel = None
        if channel is None or abs(channel) > MAX_CHANNEL:
            raise ValueError('must be a channel\'s number, or "sync" for a PicoQuant sync input')
        return channel

    @model_validator(mode="after")
    def _check_detectors(self) -> Self:
        channels = [detector.channel for detector in self.detectors]
        if len(channels) > MAX_DETECTORS:
            raise RuleError("detectors", channels, f"must list at most {MAX_DETECTORS} channels")
        for index, channel in enumerate(channels):
            if channel in channels[:index] or channel == self.sync_channel:
                rule = "is used twice; a channel is one detector, or the sync"
                raise RuleError(f"detectors[{index}].channel", channel, rule)
        outcomes = {(detector.basis, detector.bit) for detector in self.detectors}
        if self.active:
            if len(channels) != 2 or outcomes != {(None, 0), (None, 1)}:
                index = next(i for i, each in enumerate(self.detectors) if each.basis is None)
                rule = (
                    "has no basis. A passive receiver's detectors each need one; an active "
                    "receiver has exactly two, with the bits 0 and 1 and no basis"
                )
                raise RuleError(f"detectors[{index}].channel", channels[index], rule)
            return self
        for basis, bit in ("X", 0), ("X", 1), ("Z", 0), ("Z", 1):
            if (basis, bit) not in outcomes:
                rule = f"none has basis {basis} and bit {bit}; BB84 needs all four outcomes"
                if len(channels) == 2:
                    rule += ". If Bob switches the basis, leave `basis` out, and pass --bob-bases"
                raise RuleError("detectors", [f"channel {number}" for number in channels], rule)
        return self
