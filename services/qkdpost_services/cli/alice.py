from typing import Any

import click

from qkdpost_services.cli import sites
from qkdpost_services.cli.options import config_option, pattern_option
from qkdpost_services.console.display import block_printer
from qkdpost_services.console.pacing import stop_on_signal
from qkdpost_services.service.journal import make_logger
from qkdpost_services.site.alice import run_alice


@click.command("alice")
@sites.site_option
@config_option()
@pattern_option
@click.option("--listen", metavar="ADDR", required=True, help="Where Bob calls: tcp://HOST:PORT.")
@sites.repeating_option
@click.option("--follow", is_flag=True, help="Let the pattern grow, and stay until Ctrl-C.")
@sites.output_options
def command(as_json: bool, log_json: bool, **options: Any) -> None:
    """Run Alice's site: answer Bob from her pattern, and store the keys that both make.

    Either site may start first. Without --follow she exits once Bob's input has ended.
    """
    with stop_on_signal(endless=True) as stopped:
        on_block, log = block_printer(as_json), make_logger(as_json=log_json)
        run_alice(**options, on_block=on_block, stopped=stopped, log=log)
