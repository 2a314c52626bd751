"""A fibre and Bob's detectors, and the gains that Chau and Ng (Section VI) expect of them."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qkdpost.bounds.terms import Floats
from qkdpost.config.channel import ChannelSettings
from qkdpost.errors import InputError

_Chance = TypeVar("_Chance", float, Floats)


@dataclass(frozen=True)
class Channel:
    """The fields are the keys of a config's [channel] table. The defaults are `fibre`.

    >>> paper = PRESETS["paper-100km"]
    >>> round(float(paper.error_gain(0.5) / paper.gain(0.5)), 3)
    0.068
    """

    distance_km: float = 25.0
    attenuation_db_per_km: float = 0.2
    extra_loss_db: float = 0.0
    detector_efficiency: float = 0.1
    dark_count_probability: float = 6e-7
    """p_dc, per pulse, for each of the two detectors."""
    afterpulse_probability: float = 0.04
    """p_ap, per click."""
    misalignment: float = 5e-3
    """e_mis."""
    misalignment_term: str = "system"
    """The transmittance beside e_mis: "system" is η_sys, and "channel" the paper's printed η_ch."""

    @staticmethod
    def from_settings(settings: ChannelSettings) -> "Channel":
        """The preset, with every parameter that is set beside it. `loss_db` replaces the fibre."""
        if isinstance(loss_db := settings.loss_db, tuple):
            raise InputError(
                "channel.loss_db is a table against time, but audit, --fit and a receiver that "
                "follows photons need a steady loss, as with --set channel.loss_db=30"
            )
        changes = settings.model_dump(exclude={"preset", "loss_db"}, exclude_none=True)
        channel = replace(PRESETS[settings.preset], **changes)
        if loss_db is not None:
            loss_db += channel.extra_loss_db
            channel = replace(channel, distance_km=0.0, extra_loss_db=loss_db)
        most = channel.detector_efficiency / 2
        if channel.misalignment_term == "channel" and channel.misalignment > most:
            raise InputError(
                f"channel.misalignment = {channel.misalignment:g}: must be at most half the "
                f"detector_efficiency, {most:g}, or the paper's printed term gives error rates "
                'above 50%. Set misalignment_term = "system" for a real link.'
            )
        return channel

    @property
    def channel_transmittance(self) -> float:
        """η_ch: the chance that a photon reaches Bob."""
        loss_db = self.attenuation_db_per_km * self.distance_km + self.extra_loss_db
        return 10 ** (-loss_db / 10)

    @property
    def system_transmittance(self) -> float:
        """η_sys: the chance that a photon is detected."""
        return self.detector_efficiency * self.channel_transmittance

    @property
    def misalignment_transmittance(self) -> float:
        printed = self.misalignment_term == "channel"
        return self.channel_transmittance if printed else self.system_transmittance

    def gain(self, mu: ArrayLike) -> Floats:
        """Q: detections per pulse of mean photon number `mu`."""
        clicks = self._clicks(_any_photon(self.system_transmittance, mu))
        return (1 + self.afterpulse_probability) * clicks

    def error_gain(self, mu: ArrayLike) -> Floats:
        """Q·E: errors per pulse, where the bases match."""
        light = _any_photon(self.system_transmittance, mu)
        return self._errors(light, _any_photon(self.misalignment_transmittance, mu))

    @property
    def vacuum_yield(self) -> float:
        """Y₀. Half of these detections are errors."""
        return (1 + self.afterpulse_probability) * 2 * self.dark_count_probability

    @property
    def single_photon_yield(self) -> float:
        """Y₁."""
        return (1 + self.afterpulse_probability) * self._clicks(self.system_transmittance)

    @property
    def single_photon_error(self) -> float:
        """e₁."""
        errors = self._errors(self.system_transmittance, self.misalignment_transmittance)
        return errors / self.single_photon_yield if self.single_photon_yield else 0.5

    def _clicks(self, light: _Chance) -> _Chance:
        """The paper's d = 1 − (1 − 2 p_dc)(1 − light), in a form that does not cancel."""
        return light + 2 * self.dark_count_probability * (1 - light)

    def _errors(self, light: _Chance, misaligned_light: _Chance) -> _Chance:
        afterpulses = self.afterpulse_probability * self._clicks(light)
        return self.dark_count_probability + self.misalignment * misaligned_light + afterpulses / 2


def _any_photon(transmittance: float, mu: ArrayLike) -> Floats:
    """1 − e^(−ημ)."""
    chance: Floats = -np.expm1(-transmittance * np.asarray(mu, dtype=float))
    return chance


PRESETS = {
    "fibre": Channel(),
    "paper-100km": Channel(distance_km=100.0, misalignment_term="channel"),
}
