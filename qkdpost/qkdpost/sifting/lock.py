"""A lock: a clock that counts Alice's pulses, and the evidence for it."""

import math
from dataclasses import dataclass
from typing import Any

from qkdpost.sifting.clock import Clock
from qkdpost.sifting.gate import Frame
from qkdpost.sifting.offset import Match


@dataclass(frozen=True)
class Lock:
    """The pulses from `first_pulse` to `last_pulse` were used to find it, and are left out."""

    clock: Clock
    first_pulse: int
    last_pulse: int
    frame: Frame
    """Their clicks."""
    match: Match
    drift_ppm: float
    """How much faster Alice's pulses come than the stated period, or the sync, says."""
    timing: dict[int, tuple[float, float]]
    """Per channel: how late its peak is in picoseconds, and the share of its clicks in the gate."""

    @property
    def chance_log10(self) -> int:
        """Unrelated bits would match as well with a chance below 10 to this power."""
        return math.ceil(-self.match.bits * math.log10(2))

    def describe(self) -> str:
        match, evidence = self.match, ""
        if match.compared:  # another site tells only the offset
            evidence = (
                f" Of {match.compared:,} bits compared there, {match.errors} differ. The chance "
                f"of a false lock is below 1e{self.chance_log10}."
            )
        return (
            f"Locked on pulses {self.first_pulse:,} to {self.last_pulse:,}, which are left out."
            f"{evidence} The clock drifts by {self.drift_ppm:+.2f} ppm."
        )

    def to_map(self) -> dict[str, Any]:
        return {
            "pulses": [self.first_pulse, self.last_pulse],
            "compared": self.match.compared,
            "errors": self.match.errors,
            "chance_log10": self.chance_log10,
            "drift_ppm": self.drift_ppm,
            "channels": {
                str(channel): {"late_ps": round(late_ps), "in_gate": in_gate}
                for channel, (late_ps, in_gate) in self.timing.items()
            },
        }
