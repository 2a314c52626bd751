"""The [channel] table, which only the simulator and the planner read."""

from qkdpost.config.schema import Number, Settings


class ChannelSettings(Settings):
    """A preset, and the parameters that differ from it."""

    preset: str = "fibre"
    distance_km: Number | None = None
