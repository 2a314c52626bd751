"""A `renyi` length as a bill: counts times prices, and what is taken off."""

from typing import Any

from rich.table import Table

from qkdpost import Result
from qkdpost_services.console.terminal import console

_DEDUCTIONS = {
    "uneven_dark_counts": "more dark counts in the key basis",
    "scarce_test_detections": "fewer test detections than the odds promise",
    "eps_sec": "log2(384/eps_sec)/lambda",
    "above_the_undisclosed_length": "more than without errors_disclosed",
    "above_the_raw_key": "more than the raw key holds",
    "leak": "leak",
    "eps_cor": "log2(2/eps_cor)",
    "announcements": "(k + 1) log2(raw bits + 1)",
}


def print_price_list(result: Result, prices: dict[str, Any] | None) -> None:
    out, counts = console(), result["counts"]
    if prices is None:
        out.print(f"\nrenyi has no price list here. {result['methods']['renyi'].get('reason')}")
        return
    out.print(
        f"\nrenyi's price list for lambda = {prices['lambda']:.6g} and e = {prices['e']:.4g}. "
        "--json gives every digit.\n"
    )
    table = Table("", box=None, pad_edge=False)
    for title in "count", "bits each", "bits":
        table.add_column(title, justify="right")
    for what, column, each in (
        ("key detections", counts["key"]["detections"], prices["key_prices"]),
        ("test errors", counts["test"]["errors"], prices["test_prices"]),
    ):
        for mu, count, price in zip(counts["intensities"], column, each, strict=True):
            table.add_row(f"{what} at {mu:g}", f"{count:,}", f"{price:+z.6f}", _bits(count * price))
    for term, label in _DEDUCTIONS.items():
        if bits := prices["terms"][term]:
            table.add_row(label, "", "", _bits(bits))
    table.add_row("sum", "", "", _bits(sum(prices["terms"].values())))
    table.add_row("length by renyi", "", "", f"{prices['length_bits']:,}  ", style="bold")
    out.print(table)


def _bits(bits: float) -> str:
    return f"{bits:+z,.1f}"
