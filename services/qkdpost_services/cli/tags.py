"""`qkdpost tags`."""

from pathlib import Path
from typing import Any

import click
from rich.table import Table

from qkdpost.timetags import FORMATS, summarize
from qkdpost_services.cli.options import F, json_option
from qkdpost_services.console.follow import live_tags
from qkdpost_services.console.terminal import console, note, print_json

tags_argument = click.argument(
    "tags", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path)
)
_READING_OPTIONS = (
    click.option(
        "--format",
        type=click.Choice(FORMATS, case_sensitive=False),
        help="Needed for Swabian, S-Fifteen and raw quTAG files; csv is any table.",
    ),
    click.option(
        "--time-unit", metavar="UNIT", help="Of times in a table or .npy, such as ns or 81ps."
    ),
    click.option(
        "--columns",
        metavar="NAMES",
        help="Where there is no header: such as time,channel. Other words skip a column.",
    ),
)

_RARE_COUNTS = {
    "markers": "markers",
    "dummies": "dummy words",
    "self_tests": "self-test words",
    "double_clicks": "words with several detectors",
    "steps_back": "steps back in time, sorted out",
}


def reading_options(command: F) -> F:
    """--format, --time-unit and --columns."""
    for option in reversed(_READING_OPTIONS):
        command = option(command)
    return command


@click.command()
@tags_argument
@reading_options
@json_option
def command(tags: Path, as_json: bool, **reading: Any) -> None:
    """Tell what the time-tag file TAGS holds. `-` is standard input."""
    with live_tags(tags, **reading) as reader:
        summary = summarize(reader)
    for warning in summary["warnings"]:
        note(f"Warning: {reader.source.name}: {warning}")
    if as_json:
        print_json(summary)
    else:
        _show(summary)


def _show(summary: dict[str, Any]) -> None:
    seconds = ((summary["last_ps"] or 0) - (summary["first_ps"] or 0)) / 1e12
    out = console()
    out.print(f"{summary['format']}: {summary['records']:,} records over {seconds:.6g} s")
    table = Table(box=None, pad_edge=False)
    for heading in "channel", "clicks", "per second":
        table.add_column(heading, justify="right")
    for channel, clicks in summary["clicks"].items():
        table.add_row(channel, f"{clicks:,}", f"{clicks / seconds:,.0f}" if seconds else "")
    out.print(table)
    period = summary["sync_period_ps"]
    out.print(f"sync: {summary['sync']:,}" + (f" periods of {period:,.3f} ps" if period else ""))
    out.print(f"overflows: {summary['overflows']:,}")
    for key, label in _RARE_COUNTS.items():
        if summary[key]:
            out.print(f"{label}: {summary[key]:,}")
