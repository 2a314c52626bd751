from pathlib import Path
from typing import Any

import click

from qkdpost_services.cli.options import whole
from qkdpost_services.cli.sites import FOLDER
from qkdpost_services.console.extras import require_extra


@click.command("pair")
@click.option("--out", type=FOLDER, required=True, help="Make OUT/alice and OUT/bob.")
@click.option(
    "--host",
    "hosts",
    metavar="NAME",
    multiple=True,
    help="A name or address of `qkdpost kme`, beside loopback. May be repeated.",
)
@click.option(
    "--authentication-bits",
    type=whole(2**18, 2**28),
    default=2**22,
    show_default=True,
    help="The size of the pre-shared key.",
)
@click.option(
    "--cap-bits",
    type=whole(2**17, 2**40),
    default=2**31,
    show_default=True,
    help="The most key that each site keeps to hand out. Beyond it the oldest goes.",
)
@click.option(
    "--keep-days",
    type=whole(1, 36500),
    default=30,
    show_default=True,
    help="Older key is erased.",
)
def command(out: Path, **options: Any) -> None:
    """Make the private folders of two sites, with their pre-shared key and certificates."""
    require_extra("keys", "Making keys")
    from qkdpost_services.storage.site.pairing import make_pair

    alice, bob = make_pair(out, **options)
    click.echo(
        f"Made {alice} and {bob}. Both are secret.\n"
        "Move one to the other site, by hand. Keep no copy, and never restore one from a backup."
    )
