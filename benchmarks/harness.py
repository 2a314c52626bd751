"""What every benchmark shares: a row of the table, and a fair way to time two things."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One measurement, beside its baseline from the same run."""

    work: str
    value: float
    unit: str
    baseline: str = ""
    baseline_value: float | None = None
    least_ratio: float | None = None
    """Targets for value / baseline_value, or for the value itself where there is no baseline."""
    most_ratio: float | None = None

    @property
    def ratio(self) -> float:
        return self.value / self.baseline_value if self.baseline_value else self.value

    @property
    def met(self) -> bool:
        return (self.least_ratio or 0) <= self.ratio <= (self.most_ratio or float("inf"))


def best_seconds(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each job's shortest time. The jobs take turns, so that a busy moment slows them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
