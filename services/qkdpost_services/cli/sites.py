"""What the commands of the two sites share."""

from pathlib import Path

import click

from qkdpost_services.cli.options import F, json_option, log_json_option

FOLDER = click.Path(file_okay=False, path_type=Path)

site_option = click.option(
    "--site", type=FOLDER, required=True, help="This site's folder, from `qkdpost pair`."
)
repeating_option = click.option(
    "--repeating", is_flag=True, help="Alice repeats her pattern; no key is then stored."
)
flush_option = click.option(
    "--flush", is_flag=True, help="At the input's end, close the open block too."
)


def output_options(command: F) -> F:
    for option in (
        log_json_option,
        json_option,
        click.option("--insecure", is_flag=True, help="Let --http bind beyond loopback."),
        click.option("--http", metavar="HOST:PORT", help="Serve the dashboard and /metrics."),
    ):
        command = option(command)
    return command
