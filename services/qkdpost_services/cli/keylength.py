from pathlib import Path

import click

from qkdpost import METHODS, key_length, read_counts
from qkdpost_services.cli.options import METHOD, json_option
from qkdpost_services.console.display import print_one
from qkdpost_services.console.terminal import print_json


@click.command("keylength")
@click.argument("counts", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option("--method", type=METHOD, help=f"The length that counts: {', '.join(METHODS)}.")
@json_option
def command(counts: Path, method: str | None, as_json: bool) -> None:
    """Compute every method's key length from a COUNTS file (JSON; - is standard input).

    The length that counts is guarded's, or one-decoy's with two intensities. It is provisional
    unless the file holds leak_bits.
    """
    (print_json if as_json else print_one)(key_length(read_counts(counts), method))
