from pathlib import Path

import click

from qkdpost.errors import plural
from qkdpost_services.cli.options import FILE
from qkdpost_services.console.terminal import note
from qkdpost_services.storage.ledger.backup import Original
from qkdpost_services.storage.outputs import check_distinct


@click.command("backup")
@click.option("--ledger", "path", type=FILE, required=True, help="The ledger to copy.")
@click.option("--out", type=FILE, required=True, help="A new file, or an earlier backup of it.")
def command(path: Path, out: Path) -> None:
    """Copy a ledger into one file, and check every row of the copy. A service may be running."""
    check_distinct(path, out)
    with Original(path) as ledger:
        blocks = ledger.back_up(out)
    note(
        f"Wrote and checked {out}, with {plural(blocks, 'block')}. Restoring it forgets every "
        "later pulse, leak, discard and seed, so the same key could be made twice."
    )
