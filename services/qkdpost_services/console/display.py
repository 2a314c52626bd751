"""Results as a person reads them in a terminal."""

import textwrap
from collections.abc import Callable, Iterable

from rich.table import Table
from rich.text import Text

from qkdpost import METHODS, Result
from qkdpost.config.security import unfit
from qkdpost.figures import is_covered
from qkdpost.printing import NOT_COVERED, qber_line, written
from qkdpost.results import cautions, hints, raw_bits
from qkdpost_services.console.terminal import console, print_json


def block_printer(as_json: bool) -> Callable[[Result], None]:
    return print_json if as_json else BlockTable().add


def print_results(results: Iterable[Result], *, as_json: bool) -> None:
    """Print blocks as they come, as JSON lines or a table."""
    show = block_printer(as_json)
    for result in results:
        show(result)


class BlockTable:
    """One row for each block. Where the terminal is narrow, the methods get a line of their own."""

    def __init__(self) -> None:
        self._console = console()
        self._heading: list[str] = []
        self._notes: list[str] = []
        self._hinted: set[str] = set()

    def add(self, result: Result) -> None:
        rate = result["error_rate"]
        facts = {
            "block": str(result["block"]),
            "detections": f"{result['records'] or 0:,}",
            "raw key": f"{raw_bits(result):,}",
            "QBER": "?" if rate is None else f"{rate:.2%}",
        }
        lengths = {name: _length(result, name) for name in _others(result)}
        outcome = {f"KEY ({result['method']})": _length(result, result["method"])}
        outcome["status"] = result["status"]

        row = facts | lengths | outcome
        fits = len("  ".join(self._cells(row, row.values()))) <= self._console.width
        row = row if fits else facts | outcome
        if (heading := self._cells(row, row)) != self._heading:
            self._heading = heading
            self._print("  ".join(heading), "bold")
        *before, key, status = self._cells(row, row.values())
        colour = "bold green" if result["length_bits"] else "bold red"
        self._print(Text.assemble("  ".join(before), "  ", (key, colour), "  ", status))
        if not fits and lengths:
            pairs = "  ".join(f"{name}:\0{length.strip()}" for name, length in lengths.items())
            self._print(self._indented(pairs).replace("\0", " "), "dim")
        self._print_notes(result)

    def _cells(self, row: dict[str, str], texts: Iterable[str]) -> list[str]:
        # Wide enough for any length, since none exceeds the raw key.
        least = {"block": 5, "QBER": 6, "status": len("provisional")}
        usual = len(row["raw key"]) + 1
        widths = [max(len(title), least.get(title, usual)) for title in row]
        return [text.rjust(width) for text, width in zip(texts, widths, strict=True)]

    def _print_notes(self, result: Result) -> None:
        notes = _notes(result)
        if not all(is_covered(result, name) for name in result["methods"]):
            notes.append(NOT_COVERED)
        for text in hints(result):
            if text not in self._hinted:
                self._hinted.add(text)
                self._print(self._indented(text), "dim")
        for text in notes:
            if text not in self._notes:  # the same words under every block would bury the table
                self._print(self._indented(text), "yellow")
        self._notes = notes

    def _indented(self, text: str) -> str:
        margin = " " * 7
        return textwrap.fill(
            text,
            min(self._console.width, 120),
            initial_indent=margin,
            subsequent_indent=margin,
            break_on_hyphens=False,
        )

    def _print(self, line: str | Text, style: str | None = None) -> None:
        self._console.print(line, style=style, soft_wrap=True)


def print_one(result: Result) -> None:
    """One result in full: the length that counts, then every method."""
    out, counts, method = console(), result["counts"], result["method"]
    name = "The block" if result["block"] is None else f"Block {result['block']}"
    is_estimate = result["status"] == "provisional"
    out.print(
        f"{name} {'would' if is_estimate else 'may'} keep {result['length_bits']:,} of its "
        f"{raw_bits(result):,} raw bits ({method}, {result['status']}).",
        style="bold",
    )
    if is_estimate and result["length_bits"]:
        how = "the counts hold" if result["block"] is None else "`qkdpost finalize` reports"
        out.print(f"Make no key of it until {how} the real leak.")
    for text in _notes(result):
        out.print(text, style="yellow")
    leak = "estimated leak" if counts.get("leak_estimated") else "leak"
    notes = ""
    if "leak_efficiency" in result:
        notes += f" (efficiency {result['leak_efficiency']:.2f} times the Shannon limit)"
    if counts.get("errors_disclosed"):
        notes += "; errors disclosed"
    if "intensity_tolerance" in counts:
        notes += f"; intensity_tolerance {counts['intensity_tolerance']}"
    out.print(
        f"{qber_line(counts)}.\n{leak.capitalize()} {counts['leak_bits']:,} bits{notes}; "
        f"eps_sec {counts['eps_sec']:g}; eps_cor {counts['eps_cor']:g}.\n"
    )
    table = Table("method", box=None, pad_edge=False)
    titles = "vacuum\nbits", "single-photon\nbits", "single-photon\nerror", "phase\nerror"
    for title in "length\n(bits)", *titles, "covered":
        table.add_column(title, justify="right")
    shown = [name for name in METHODS if name == method or name in _others(result)]
    for name in shown:
        entry = result["methods"][name]
        rates = entry["single_photon_error"], entry["phase_error"]
        table.add_row(
            name,
            f"{entry['length_bits']:,}",
            written(entry.get("vacuum_bits"), ","),
            written(entry.get("single_photon_bits"), ","),
            *(written(value, ".3%") for value in rates),
            "yes" if is_covered(result, name) else "NO",
            style="bold" if name == method else None,
        )
    out.print(table)
    out.print(f"Only the length by {method} counts. Covered means no longer than joint or renyi.")
    if more := hints(result):
        out.print("", *more, sep="\n")


def _others(result: Result) -> list[str]:
    """The methods, beside the configured one, that suit the link's number of intensities."""
    k = len(result["counts"]["intensities"])
    return [name for name in result["methods"] if name != result["method"] and not unfit(name, k)]


def _length(result: Result, method: str) -> str:
    bits = result["methods"][method]["length_bits"]
    return f"{'' if is_covered(result, method) else '*'}{bits:,}"


def _notes(result: Result) -> list[str]:
    no_key = [f"No key. {result['reason']}"] if "reason" in result else []
    return no_key + cautions(result)
