"""What the tests share."""

import json
import os
import tomllib
from pathlib import Path

from qkdpost import Config

ROOT = Path(__file__).parents[2]

CONFIG_TEXT = """\
[link]
intensities = [0.4, 0.15, 0.0002]
probabilities = [0.3, 0.45, 0.25]
key_basis_probability = 0.7
names = ["signal", "decoy", "vacuum"]
pulse_rate_hz = 1e9

[block]
key_detections = 1_000_000
"""


def rounds(quick):
    """How often a test marked `soak` repeats itself: ten times as often in `make soak`."""
    return quick * (10 if os.environ.get("QKDPOST_SOAK") else 1)


def make_config(*, link=None, **tables):
    """The usual config. `link` changes single keys; any other table replaces the usual one."""
    usual = tomllib.loads(CONFIG_TEXT)
    return Config(**usual | tables | {"link": usual["link"] | (link or {})})


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]
