"""A whole config, and the rules that span its tables."""

import os
from typing import Self

from pydantic import Field, model_validator

from qkdpost.config.block import BlockRule
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.link import Link
from qkdpost.config.schema import RuleError, Settings
from qkdpost.config.security import Security, default_method, unfit
from qkdpost.config.sift import SiftSettings
from qkdpost.text.documents import read_toml


class Config(Settings):
    """Everything that a config file sets."""

    link: Link
    security: Security = Field(default_factory=Security)
    block: BlockRule
    channel: ChannelSettings = Field(default_factory=ChannelSettings)
    sift: SiftSettings | None = None

    @property
    def method(self) -> str:
        """The method whose length counts."""
        return self.security.method or default_method(len(self.link.intensities))

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        if why := unfit(self.method, len(self.link.intensities)):
            raise RuleError("security.method", self.method, why)
        if self.block.seconds is not None:
            pulses = self.block.pulses_at(self.link.pulse_rate_hz)
            if pulses is None:
                raise RuleError("block.seconds", self.block.seconds, "needs link.pulse_rate_hz")
            if not 1 <= pulses < 2**63:
                rule = "must last from 1 to 2^63 pulses at link.pulse_rate_hz"
                raise RuleError("block.seconds", self.block.seconds, rule)
        return self


def read_config(path: str | os.PathLike[str]) -> Config:
    """Read and check a TOML config."""
    return Config.parse(read_toml(path), os.fspath(path))
