"""A channel whose loss follows a table against time, as in a satellite's pass."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from qkdpost.bounds.terms import Floats
from qkdpost.config.channel import ChannelSettings
from qkdpost.errors import InputError
from qkdpost_simulators.channel import Channel

STEP_DB = 0.1
_MOST_STEPS = 500_000
_MOST_PULSES = 2**53
"""Pulse numbers up to here are exact as floats."""
_SLICES = 48


class Pass:
    """Pulse 0 leaves at the first row's time. From row to row the loss is linear in dB.

    It is held as steps of steady loss, each letting through as much light as its piece of the line.
    """

    def __init__(self, settings: ChannelSettings, pulse_rate_hz: float | None) -> None:
        times, losses = np.array(settings.loss_db).T
        self.seconds = round(float(times[-1] - times[0]), 9)
        if pulse_rate_hz is None:
            raise InputError(
                "channel.loss_db is a table against time, which needs link.pulse_rate_hz"
            )
        if not (1 <= self.seconds * pulse_rate_hz <= _MOST_PULSES and self.seconds <= 1e9):
            raise InputError(
                f"channel.loss_db lasts {self.seconds:g} s at link.pulse_rate_hz = "
                f"{pulse_rate_hz:g}: must last from 1 to 2^53 pulses, and at most 1e9 s"
            )
        self.pulses = round(self.seconds * pulse_rate_hz)
        self.clear = Channel.from_settings(settings.replace(loss_db=0))
        """The channel without the table's loss."""

        changes = np.abs(np.diff(losses))
        parts = np.maximum(1, np.ceil(changes / max(STEP_DB, changes.sum() / _MOST_STEPS)))
        rows = np.arange(len(times))
        places = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), rows)
        self.edges: Floats = np.interp(places, rows, (times - times[0]) / (times[-1] - times[0]))
        """Where the steps begin and end, in pulses."""
        self.edges *= self.pulses
        ends = np.interp(places, rows, losses)
        # The mean of e^−x over a stretch of width w is (1 − e^−w)/w of its largest value.
        width = np.maximum(np.abs(np.diff(ends)) * np.log(10) / 10, 1e-300)
        dimming = -10 * np.log10(-np.expm1(-width) / width)
        self.loss_db: Floats = np.minimum(ends[:-1], ends[1:]) + dimming
        """Of each step."""

    def at(self, loss_db: float) -> Channel:
        """The channel at a moment when the table has this loss."""
        return replace(self.clear, extra_loss_db=self.clear.extra_loss_db + loss_db)

    @cached_property
    def slices(self) -> tuple[Floats, Floats]:
        """Fewer steps, for the planner: their edges, and the share of the light that each passes.

        A slice is short both in time and in the light that it carries.
        """
        light = np.append(0, (np.diff(self.edges) * 10 ** (-self.loss_db / 10)).cumsum())
        even = np.linspace(0, 1, _SLICES + 1)
        by_light = np.interp(even * light[-1], light, self.edges)
        edges = np.unique(np.rint(np.append(even * self.pulses, by_light)))
        return edges, np.diff(np.interp(edges, self.edges, light)) / np.diff(edges)


@lru_cache(maxsize=4)
def channel_of(settings: ChannelSettings, pulse_rate_hz: float | None) -> Channel | Pass:
    """What a [channel] table describes."""
    return Pass(settings, pulse_rate_hz) if settings.loss_table else Channel.from_settings(settings)
