"""Simulated links and eavesdroppers, which know the truth behind their records.

The names below are the public interface. Modules inside the package may change.
"""

from qkdpost_simulators.attack_text import parse_attack
from qkdpost_simulators.attacks import (
    Announced,
    Attack,
    CustomAttack,
    ErrorRateBelow,
    InterceptResend,
    PhotonNumberSplitting,
)
from qkdpost_simulators.audit.findings import Finding
from qkdpost_simulators.audit.run import run_audit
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
    "Finding",
    "InterceptResend",
    "LinkSimulator",
    "PhotonNumberSplitting",
    "TrueCounts",
    "parse_attack",
    "run_audit",
]
