"""What a simulated bench is made of."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from qkdpost.config.schema import Number, Settings, Whole, choose
from qkdpost.config.sift import Detector, SiftSettings

RECEIVERS = ("passive", "active")

LEAD_PULSES = 12_345
"""Alice starts this much before the tagger, so that there is an offset to find."""

JITTER_REACH = 8
"""In standard deviations. No click is further from its pulse."""

_Share = Annotated[Number, Field(ge=0, le=1)]


class Bench(Settings):
    """What a bench adds to a link's statistics."""

    jitter_ps: Annotated[Number, Field(ge=0, le=1e6)] = 40.0
    """The standard deviation of a click's time."""
    drift_ppm: Annotated[Number, Field(ge=-1e4, le=1e4)] = 10.0
    """How much faster Alice's clock runs than the tagger's."""
    dead_time_ns: Annotated[Number, Field(ge=0, le=1e6)] = 20.0
    double_clicks: _Share = 0.001
    """Without a receiver: the share of detections at which a second detector clicks too."""
    receiver: Annotated[str, BeforeValidator(lambda text: choose(text, RECEIVERS))] | None = None
    """Follow each photon through such a receiver. Any setting below implies one."""
    afterpulse_ns: Annotated[Number, Field(ge=0, le=1e6)] = 100.0
    """The mean wait for an afterpulse, once the dead time is over."""
    fade: _Share = 1.0
    """The share of its efficiency that a fading detector keeps."""
    fade_after: Annotated[Whole, Field(ge=0, le=10**15)] = 0
    """In detections."""
    fade_channel: Whole | None = None
    """Without it, the detector of the key's bit 0 fades."""
    probes: _Share = 0.0
    """The chance that Eve sends a photon midway between a pulse and the next."""

    @property
    def needs_photons(self) -> bool:
        names = "receiver", "afterpulse_ns", "fade", "fade_after", "fade_channel", "probes"
        return any(getattr(self, name) != Bench.model_fields[name].default for name in names)


def usual_sift_settings(*, active: bool = False) -> SiftSettings:
    """Four detectors on channels 1 to 4, or two, behind cables of different lengths."""
    outcomes = ("X", 0, 0), ("X", 1, 350), ("Z", 0, 2100), ("Z", 1, 2600)
    return SiftSettings(
        detectors=tuple(
            Detector(channel=channel, basis=None if active else basis, bit=bit, delay_ps=delay_ps)
            for channel, (basis, bit, delay_ps) in enumerate(outcomes[: 2 if active else 4], 1)
        )
    )
