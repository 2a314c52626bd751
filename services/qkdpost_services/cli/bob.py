from pathlib import Path
from typing import Any

import click

from qkdpost_services.cli import sites
from qkdpost_services.cli.options import bob_bases_option, config_option
from qkdpost_services.cli.tags import reading_options
from qkdpost_services.console.display import block_printer
from qkdpost_services.console.pacing import stop_on_signal
from qkdpost_services.service.journal import make_logger
from qkdpost_services.site.bob import run_bob

_INPUT = click.Path(dir_okay=False, allow_dash=True, path_type=Path)


@click.command("bob")
@sites.site_option
@config_option()
@click.option("--tags", type=_INPUT, help="Bob's time tags: a file, a pipe or -.")
@click.option("--detections", type=_INPUT, help="Or a table or .npy of pulse, basis and bit.")
@click.option("--connect", metavar="ADDR", required=True, help="Where Alice listens.")
@reading_options
@bob_bases_option
@sites.repeating_option
@click.option("--stream", metavar="ID", help="The stream's id; by default a digest of its start.")
@click.option("--follow", is_flag=True, help="Wait for the file to grow, until Ctrl-C.")
@sites.flush_option
@click.option("--use-reserve", is_flag=True, help="Spend the last of the authentication key too.")
@sites.output_options
def command(as_json: bool, log_json: bool, **options: Any) -> None:
    """Run Bob's site: sift with Alice, correct errors, and store the keys that both make.

    Either site may start first. Started again with the same input, he goes on where he stopped.
    """
    given = options["tags"] or options["detections"]
    with stop_on_signal(endless=options["follow"] or not (given and given.is_file())) as stopped:
        on_block, log = block_printer(as_json), make_logger(as_json=log_json)
        run_bob(**options, on_block=on_block, stopped=stopped, log=log)
