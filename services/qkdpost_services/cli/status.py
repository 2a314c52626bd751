import click

from qkdpost_services.cli.connection import client_key_options
from qkdpost_services.cli.options import json_option
from qkdpost_services.clients import Control
from qkdpost_services.console.terminal import print_json
from qkdpost_services.dashboard.text import print_status
from qkdpost_services.transport.curve import ClientKeys


@click.command("status")
@click.option("--control", metavar="ADDR", required=True, help="The service's --control address.")
@client_key_options
@json_option
def command(control: str, keys: ClientKeys | None, as_json: bool) -> None:
    """Show a running service's state, as its dashboard does.

    The exit code is 0 whatever the state, and 1 if the service does not answer.
    """
    with Control(control, keys=keys) as service:
        status = service.status()
    (print_json if as_json else print_status)(status)
