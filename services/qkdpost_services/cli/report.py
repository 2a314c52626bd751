from pathlib import Path

import click

from qkdpost import InputError
from qkdpost_services.cli.options import FILE
from qkdpost_services.console.terminal import note, progress_bar
from qkdpost_services.dashboard import report
from qkdpost_services.storage.ledger.history import History
from qkdpost_services.storage.outputs import check_distinct, write_whole


@click.command("report")
@click.option("--ledger", "path", type=FILE, required=True, help="The ledger to read.")
@click.option("--out", type=FILE, required=True, help="The .html file to write.")
def command(path: Path, out: Path) -> None:
    """Write a ledger's plots and totals as one HTML file. A service may be running meanwhile."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: must end in .html")
    if not out.parent.is_dir():
        raise InputError(f"--out {out}: the folder {out.parent} does not exist")
    check_distinct(path, out)
    with History(path) as history:
        totals, stretches = history.totals(), []
        with progress_bar("reading blocks", totals.blocks) as advance:
            for stretch in history.stretches(totals.blocks, report.POINTS):
                stretches.append(stretch)
                advance(stretch.last - stretch.first + 1)
        page = report.render(history, totals, stretches)
    write_whole(out, page.encode(errors="replace"))
    note(f"Wrote {out}.")
    if history.damaged:
        raise history.damage_in(sorted(history.damaged))
