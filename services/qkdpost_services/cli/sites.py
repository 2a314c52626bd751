"""What the commands of the two sites share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from qkdpost import Result
from qkdpost_services.cli.options import FILE, F, json_option
from qkdpost_services.console.display import BlockTable
from qkdpost_services.console.terminal import print_json

FOLDER = click.Path(file_okay=False, path_type=Path)

site_option = click.option(
    "--site", type=FOLDER, required=True, help="This site's folder, from `qkdpost pair`."
)
pattern_option = click.option(
    "--pattern", type=FILE, required=True, help="Alice's pulses: .csv, .npy or packed."
)
repeating_option = click.option(
    "--repeating", is_flag=True, help="Alice repeats her pattern; no key is then stored."
)
bob_bases_option = click.option(
    "--bob-bases", type=FILE, help="For an active receiver: Bob's basis for each pulse."
)
flush_option = click.option(
    "--flush", is_flag=True, help="At the input's end, close the open block too."
)
log_json_option = click.option("--log-json", is_flag=True, help="Log one JSON object a line.")


def output_options(command: F) -> F:
    for option in (
        log_json_option,
        json_option,
        click.option("--insecure", is_flag=True, help="Let --http bind beyond loopback."),
        click.option("--http", metavar="HOST:PORT", help="Serve the dashboard and /metrics."),
    ):
        command = option(command)
    return command


def block_printer(as_json: bool) -> Callable[[Result], Any]:
    return print_json if as_json else BlockTable().add
