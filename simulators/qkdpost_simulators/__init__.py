"""Simulated links and eavesdroppers, which know the truth behind their records.

The names below are the public interface. Modules inside the package may change.
"""

from qkdpost_simulators.attacks import (
    Announced,
    Attack,
    CustomAttack,
    ErrorRateBelow,
    InterceptResend,
    PhotonNumberSplitting,
)
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.detections import Detections
from qkdpost_simulators.generator import LinkSimulator
from qkdpost_simulators.truth import TrueCounts

__all__ = [
    "Announced",
    "Attack",
    "Channel",
    "CustomAttack",
    "Detections",
    "ErrorRateBelow",
    "InterceptResend",
    "LinkSimulator",
    "PhotonNumberSplitting",
    "TrueCounts",
]
