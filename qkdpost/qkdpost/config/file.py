"""A whole config, and the rules that span its tables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, cast

from pydantic import Field, model_validator

from qkdpost.config.block import BlockRule
from qkdpost.config.changes import Changes, changed, check_key, lookup, steps_of, takes_away
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.link import Link
from qkdpost.config.schema import FOLDER, RuleError, Settings, spelling
from qkdpost.config.security import Security, default_method, unfit
from qkdpost.config.sift import SiftSettings
from qkdpost.errors import InputError, check_path, show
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


AnyConfig = Config | Mapping[str, Any] | str | os.PathLike[str]


def read_config(path: str | os.PathLike[str], changes: Changes | None = None) -> Config:
    """Read and check a TOML config, with `changes` such as {"security.method": "renyi"}."""
    return config_of(check_path("path", path), changes)


def config_of(
    config: AnyConfig,
    changes: Changes | None = None,
    *,
    place: str = "config",
    usual_block: BlockRule | None = None,
) -> Config:
    """A Config, its tables or its file, with some changes. `usual_block` makes [block] optional."""
    steps, folder, tables = steps_of(changes), Path(), cast(object, config)
    if isinstance(config, Config):
        if not steps:
            return config
        tables = config.model_dump(exclude_unset=True, exclude_none=True)
    elif isinstance(config, str | os.PathLike):
        place, folder, tables = os.fspath(config), Path(config).parent, read_toml(config)
    elif not isinstance(config, Mapping):
        raise InputError(f"config = {show(config)}: must be a Config, a dict, or a file's path")
    for path, _ in steps:
        _check_key(path)
    named = [[spelling(part) for part in path] for path, value in steps if not takes_away(value)]
    if ["channel", "lossdb"] in named:  # a file that is typed is not relative to the config
        folder = Path()
    if any(table == "block" for table, _ in named):  # a block has one rule
        steps.insert(0, (["block"], None))
    tables = changed(tables, steps)
    if usual_block and not lookup(tables, "block"):
        tables = changed(tables, [(["block"], usual_block)])
    token = FOLDER.set(folder)
    try:
        return Config.parse(tables, place + ", with its changes" * bool(steps))
    finally:
        FOLDER.reset(token)


_TABLES: dict[str, type[Settings]] = {
    "link": Link,
    "security": Security,
    "block": BlockRule,
    "channel": ChannelSettings,
    "sift": SiftSettings,
}


def _check_key(path: list[str]) -> None:
    check_key(
        path, [f"{name}.{key}" for name, kind in _TABLES.items() for key in kind.model_fields]
    )
