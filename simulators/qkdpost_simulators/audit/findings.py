"""What an audit finds: how often a bound was wrong, and what that says of its claim."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Literal

CONFIDENCE = 0.99


@dataclass(frozen=True)
class Finding:
    """One bound of one method, in one scenario."""

    scenario: str
    method: str
    bound: str
    eps_sec: float
    claimed_rate: float
    blocks: int
    applied: int
    """The blocks on which the method gave this bound."""
    failures: int
    """The blocks on which the bound was on the wrong side of the truth."""
    mean_bound: float | None
    """Over the blocks on which it applied."""
    mean_truth: float | None
    notes: tuple[str, ...] = ()
    """From tags: the warnings that came with the block."""

    @property
    def rate(self) -> float:
        return self.failures / self.blocks

    @cached_property
    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's exact interval for the failure rate, at 99%."""
        from scipy.special import betaincinv

        wrong, right, tail = self.failures, self.blocks - self.failures, (1 - CONFIDENCE) / 2
        low = float(betaincinv(wrong, right + 1, tail)) if wrong else 0.0
        high = float(betaincinv(wrong + 1, right, 1 - tail)) if right else 1.0
        return low, high

    @property
    def verdict(self) -> Literal["holds", "exceeded", "undecided", "does not apply"]:
        """Whether the interval lies below the claimed rate, above it, or around it."""
        low, high = self.interval
        if low > self.claimed_rate:
            return "exceeded"
        if not self.applied:
            return "does not apply"
        return "holds" if high <= self.claimed_rate else "undecided"

    def to_map(self) -> dict[str, object]:
        derived = {"rate": self.rate, "interval": list(self.interval), "verdict": self.verdict}
        return asdict(self) | derived
