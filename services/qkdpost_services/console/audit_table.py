"""An audit's findings on a terminal."""

from collections import defaultdict
from collections.abc import Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from qkdpost import Config
from qkdpost_services.console.terminal import console
from qkdpost_simulators import Finding

_BOUNDS = {
    "vacuum": "vacuum",
    "single_photons": "single photons",
    "test_errors": "1-photon errors",
    "single_photon_error": "1-photon error rate",
    "phase_error": "phase error rate",
    "entropy": "entropy",
    "length": "key length",
}
_STYLES = {"holds": "", "exceeded": "bold red", "undecided": "yellow", "does not apply": "dim"}


def show(findings: Sequence[Finding], from_tags: Sequence[Finding], config: Config) -> None:
    """One row for each bound, from the scenario in which it failed most often."""
    scenarios = list(dict.fromkeys(finding.scenario for finding in findings))
    rows: dict[str, dict[str, list[Finding]]] = defaultdict(lambda: defaultdict(list))
    for finding in findings:
        rows[finding.method][finding.bound].append(finding)

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for title in "bound", "wrong", "in", "rate", "99% interval", "claim", "verdict":
        table.add_column(title, justify="right" if title in ("wrong", "in") else "left")
    for method, bounds in rows.items():
        worst = [max(each, key=lambda f: (f.failures, f.applied > 0)) for each in bounds.values()]
        table.add_row(Text(f"{method}, ε {worst[0].eps_sec:g}", "bold"))
        for finding in worst:
            table.add_row(*_cells(finding, scenarios))

    out = console()
    out.print(f"{findings[0].blocks:,} blocks in each scenario:")
    for number, name in enumerate(scenarios, 1):
        out.print(f"  #{number} {name}")
    out.print("A row shows the scenario in which its bound was wrong most often.\n")
    out.print(table)
    out.print()
    if from_tags:
        _show_tags(from_tags)
    for sentence in _conclusions(findings, from_tags, config):
        out.print(sentence)


def _show_tags(findings: Sequence[Finding]) -> None:
    """One row for each scenario, with the method that gave it the longest key."""
    scenarios: dict[str, list[Finding]] = defaultdict(list)
    for finding in findings:
        scenarios[finding.scenario].append(finding)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for title in "scenario", "truth allows", "longest key", "by", "verdict":
        table.add_column(title, justify="right" if " " in title else "left", overflow="fold")
    for name, each in scenarios.items():
        longest = max(each, key=lambda finding: finding.mean_bound or 0)
        verdict = Text("within the truth" if longest.mean_bound else "no key")
        table.add_row(
            Text(name),
            f"{longest.mean_truth or 0:,.0f}",
            f"{longest.mean_bound or 0:,.0f}",
            longest.method if longest.mean_bound else "",
            Text("too long", _STYLES["exceeded"]) if longest.failures else verdict,
        )
    out = console()
    out.print(f"One block each from time tags, through sift, at ε {findings[0].eps_sec:g}:\n")
    out.print(table)
    out.print()
    notes = [f"{name}: {note}" for name, each in scenarios.items() for note in each[0].notes]
    if notes:
        out.print("\n".join(notes) + "\n", width=min(80, out.width))


def exceeded(findings: Sequence[Finding]) -> str:
    """The methods with a bound that was wrong more often than it claims."""
    return ", ".join(dict.fromkeys(f.method for f in findings if f.verdict == "exceeded"))


def _cells(finding: Finding, scenarios: list[str]) -> list[str | Text]:
    low, high = finding.interval
    return [
        f" {_BOUNDS[finding.bound]}",
        f"{finding.failures:,}",
        f"#{scenarios.index(finding.scenario) + 1}" if finding.failures else "",
        _rate(finding.rate),
        f"{_rate(low)}–{_rate(high)}",
        _rate(finding.claimed_rate),
        Text(finding.verdict, _STYLES[finding.verdict]),
    ]


def _rate(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-").removesuffix("e+00") if value else "0"


def _conclusions(
    findings: Sequence[Finding], from_tags: Sequence[Finding], config: Config
) -> list[str]:
    names = exceeded([*findings, *from_tags])
    sentences = [
        f"Wrong more often than claimed: {names}."
        if names
        else "No bound was shown to be wrong more often than it claims."
    ]
    if any(finding.verdict == "undecided" for finding in findings):
        sentences.append("An undecided claim needs more --blocks, or a larger --eps-sec.")
    lengths = [f for f in findings if f.bound == "length"]
    if not any(finding.mean_bound for finding in lengths):
        sentences.append("No block gave a key, so no length could be too long.")
    if any(config.link.intensity_tolerance):
        sentences.append("intensity_tolerance was left out: it can only shorten a key.")
    return sentences
