import click

from qkdpost_services.cli.settling import Target, target_options
from qkdpost_services.console.terminal import note


@click.command("close")
@target_options
def command(target: Target) -> None:
    """Close the open block now, before it is full."""
    with target.open() as books:
        result = books.close_block()
    if result is None:
        note("No block is open.")
    else:
        target.show(result)
