from pathlib import Path

import click

from qkdpost_services.cli.options import FILE
from qkdpost_services.transport import curve


@click.command("keygen")
@click.argument("name", type=FILE)
def command(name: Path) -> None:
    """Make a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep.

    The service and each client need one. docs/operations.md shows how they are used.
    """
    public, secret = curve.generate(name)
    click.echo(f"{public}\tpublic: give it to the other side")
    click.echo(f"{secret}\tsecret: keep it on this machine")
