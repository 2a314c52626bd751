"""The [sift] table, which only `qkdpost sift` reads."""

from qkdpost.config.schema import Settings


class SiftSettings(Settings):
    """How time tags become Bob's outcomes."""
