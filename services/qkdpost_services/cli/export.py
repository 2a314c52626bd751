"""`qkdpost export`."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from qkdpost import InputError
from qkdpost.config.changes import Changes
from qkdpost.export import export_log
from qkdpost.formats.key_file import private_file
from qkdpost_services.cli.options import FILE, set_option, window_options
from qkdpost_services.console.terminal import note, progress_bar
from qkdpost_services.storage.outputs import check_distinct


@click.command("export")
@click.argument("log", type=FILE)
@click.option("--out", type=FILE, help="The .csv file to write. [default: standard output]")
@click.option("--stream", metavar="ID", help="Which one, if the log has several.")
@window_options
@set_option
def command(log: Path, out: Path | None, stream: str | None, window: Any, changes: Changes) -> None:
    """Write the records of a .qkdlog as a CSV log, with a row for each detection."""
    out = None if str(out) == "-" else out
    if out and out.suffix.lower() != ".csv":
        raise InputError(f"--out {out}: must end in .csv")
    check_distinct(log, out)
    with (
        private_file(out, "export") if out else nullcontext(sys.stdout.buffer) as file,
        progress_bar("Exporting", log.stat().st_size) as advance,
    ):
        options: dict[str, Any] = {"stream": stream, "window": window, "changes": changes}
        records = export_log(log, file, **options, note=note, advance=advance)
    if out:
        note(f"Wrote {records:,} records to {out}.")
