import csv
import json
import sys
from collections.abc import Iterable
from pathlib import Path

import click

from qkdpost import METHODS, Result
from qkdpost.results import raw_bits
from qkdpost_services.cli.options import FILE, json_option, whole
from qkdpost_services.console.display import print_results
from qkdpost_services.console.encoding import write_data_as_utf8
from qkdpost_services.console.terminal import note
from qkdpost_services.storage.ledger import LedgerReader


@click.command("blocks")
@click.option("--ledger", "path", type=FILE, required=True, help="The ledger to read.")
@click.option("--after", type=whole(0), default=0, help="Only blocks with a higher id.")
@click.option("--last", type=whole(0), help="Only the last N blocks.")
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV for a spreadsheet.")
def command(path: Path, after: int, last: int | None, as_json: bool, as_csv: bool) -> None:
    """List or export a ledger's blocks. A service may be writing to it meanwhile."""
    if as_json and as_csv:
        raise click.UsageError("give only one of --json and --csv")
    with LedgerReader(path) as ledger:
        totals = ledger.totals()
        results = ledger.blocks(after if last is None else max(after, totals.blocks - last))
        if as_csv:
            _print_csv(results)
        else:
            print_results(results, as_json=as_json)
    if not (as_json or as_csv):
        note(
            f"{totals.blocks:,} blocks in all: {totals.final_bits:,} bits final, "
            f"{totals.provisional_bits:,} provisional. "
            f"Total eps_sec {float(totals.eps_sec):.3g}, eps_cor {float(totals.eps_cor):.3g}."
        )


_PLAIN = ("block", "stream", "status", "method", "length_bits", "error_rate", "key_rate_hz")
_FROM_COUNTS = ("leak_bits", "eps_sec", "eps_cor")


def _print_csv(results: Iterable[Result]) -> None:
    write_data_as_utf8()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    # `renyi` comes last, so that programs which read the other columns by place still find them.
    *titles, renyi_title = (f"length_{name}" for name in METHODS)
    texts = "segments", "reason", "warnings"
    writer.writerow([*_PLAIN, "records", "key_bits", *_FROM_COUNTS, *titles, *texts, renyi_title])
    for result in results:
        counts, methods = result["counts"], result["methods"]
        *lengths, renyi = (methods[m]["length_bits"] if m in methods else None for m in METHODS)
        cells = [
            *(result.get(key) for key in _PLAIN),
            result["records"],
            raw_bits(result),
            *(counts[key] for key in _FROM_COUNTS),
            *lengths,
            json.dumps(result["segments"]),
            result.get("reason"),
            " ".join(result["warnings"]),
            renyi,
        ]
        writer.writerow(map(_as_text, cells))


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from running a stream id or a warning as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
