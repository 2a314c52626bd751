from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import click

from qkdpost import InputError, figures
from qkdpost.errors import plural
from qkdpost_services.cli.options import FILE, csv_option, json_option, whole
from qkdpost_services.console.csv_output import print_csv
from qkdpost_services.console.display import print_results
from qkdpost_services.console.terminal import note
from qkdpost_services.storage.ledger import LedgerReader


@click.command("blocks")
@click.option("--ledger", "path", type=FILE, required=True, help="The ledger to read.")
@click.option("--after", type=whole(0), default=0, help="Only blocks with a higher id.")
@click.option("--last", type=whole(0), help="Only the last N blocks.")
@json_option
@csv_option
def command(path: Path, after: int, last: int | None, as_json: bool, as_csv: bool) -> None:
    """List or export a ledger's blocks. A service may be writing to it meanwhile."""
    with LedgerReader(path) as ledger:
        totals = ledger.totals()
        after = after if last is None else max(after, totals.blocks - last)
        if as_csv:
            _print_table(ledger, after)
        else:
            print_results(ledger.blocks(after), as_json=as_json)
    if not (as_json or as_csv):
        note(
            f"{plural(totals.blocks, 'block')} in all: {totals.final_bits:,} bits final, "
            f"{totals.provisional_bits:,} provisional. "
            f"Total eps_sec {float(totals.eps_sec):.3g}, eps_cor {float(totals.eps_cor):.3g}."
        )


def _print_table(ledger: LedgerReader, after: int) -> None:
    """In two passes, since the columns depend on the most intensities that a block has."""
    most, last = 0, after
    with suppress(InputError):  # the second pass names the damage
        for result in ledger.blocks(after):
            most, last = max(most, len(result["counts"]["intensities"])), result["block"] or 0
    seen = takewhile(lambda result: (result["block"] or 0) <= last, ledger.blocks(after))
    print_csv(map(figures.row, seen), figures.columns(most))
