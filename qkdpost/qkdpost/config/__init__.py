"""Settings: one module for each table of a config file."""

from qkdpost.config.block import BlockRule
from qkdpost.config.file import Config, read_config
from qkdpost.config.link import Link
from qkdpost.config.security import METHODS, Security

__all__ = ["METHODS", "BlockRule", "Config", "Link", "Security", "read_config"]
