"""Run the benchmarks that are named, or all of them, and print a Markdown table for each."""

import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness import Row

BENCHMARKS = (
    *("service", "engine", "bounds", "endurance", "dashboard"),
    *("simulate", "timetags", "csv_log", "toeplitz", "planner", "sites"),
)


def _measure(name: str) -> list[Row]:
    return importlib.import_module(name).measure()


def _ticks() -> tuple[int, int]:
    """How long the cores have worked, and how long a virtual machine's host has held them up."""
    if not (stat := Path("/proc/stat")).exists():
        return 0, 0
    user, nice, system, _, _, irq, soft, stolen = map(int, stat.read_text().split()[1:9])
    return user + nice + system + irq + soft, stolen


def _number(value: float) -> str:
    return (
        f"{value:,.0f}" if value >= 100 else f"{value:.4g}" if 1 < value < 1.1 else f"{value:.3g}"
    )


def _line(row: Row) -> str:
    limits = [("≥", row.least_ratio), ("≤", row.most_ratio)]
    target = " ".join(f"{sign} {_number(limit)}" for sign, limit in limits if limit)
    cells = [row.work, f"{_number(row.value)} {row.unit}", "", "", target, ""]
    if row.baseline_value:
        cells[2:4] = f"{row.baseline}: {_number(row.baseline_value)}", _number(row.ratio)
    if target:
        cells[5] = "yes" if row.met else "**no**"
    return f"| {' | '.join(cells)} |"


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"{', '.join(unknown)}: not a benchmark; choose from {', '.join(BENCHMARKS)}")
    for name in names or BENCHMARKS:
        before = _ticks()
        # A process each, so that none inherits another's heap.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows = process.submit(_measure, name).result()
        print(f"\n### {name}\n\n| work | measured | baseline | ratio | target | met |")
        print("|---" * 6 + "|", *map(_line, rows), sep="\n", flush=True)
        worked, stolen = (now - then for now, then in zip(_ticks(), before, strict=True))
        if stolen > 0.03 * worked:
            print(f"\nThe host withheld {stolen / (worked + stolen):.0%} of the CPU time.")


if __name__ == "__main__":
    main(sys.argv[1:])
