"""A config's source and channel together, which the simulator and the audit both draw from."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qkdpost.bounds.terms import Floats
from qkdpost.config import Config
from qkdpost.errors import InputError, show
from qkdpost_simulators.attacks import Attack
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.photons import Response, honest_response, outcome_chances, photon_numbers


class LinkModel:
    """`true_intensities` are what the source really emits, where that is not as configured."""

    def __init__(self, config: Config, true_intensities: Sequence[float] | None = None) -> None:
        self.link = config.link
        mu = self.link.intensities if true_intensities is None else tuple(true_intensities)
        if len(mu) != len(self.link.intensities) or not all(0 <= value <= 100 for value in mu):
            raise InputError(
                f"true intensities = {show(mu)}: must be {len(self.link.intensities)} numbers "
                "from 0 to 100, in the order of link.intensities"
            )
        self.intensities = mu
        self.poisson = photon_numbers(mu)
        self.signal: Floats = self.poisson[np.argmax(mu)]
        self._channel = config.channel

    @cached_property
    def honest(self) -> Response:
        """Of a steady channel."""
        return self.response(Channel.from_settings(self._channel), None)

    def response(self, channel: Channel, attack: Attack | None) -> Response:
        honest = honest_response(channel, len(self.signal))
        return honest if attack is None else attack.response(honest, self.signal)

    def gain(self, response: Response) -> float:
        """Detections per pulse."""
        return float(np.average(self.poisson @ response.yields, weights=self.link.probabilities))

    def chances(self, attack: Attack | None = None) -> Floats:
        """The `outcome_chances` of the honest link, or of the link while `attack` acts."""
        response = self.honest if attack is None else attack.response(self.honest, self.signal)
        return outcome_chances(self.link, self.poisson, response)
