from pathlib import Path

import click

from qkdpost import METHODS
from qkdpost.config.changes import Changes
from qkdpost.explanation import price_list
from qkdpost.what_ifs import questions
from qkdpost_services.cli.options import METHOD, json_option, set_option
from qkdpost_services.console.display import print_one
from qkdpost_services.console.price_list import print_price_list
from qkdpost_services.console.terminal import print_json


@click.command("keylength")
@click.argument("counts", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option("--method", type=METHOD, help=f"The length that counts: {', '.join(METHODS)}.")
@click.option("--explain", is_flag=True, help="Show renyi's price list, and the sum that it gives.")
@set_option
@json_option
def command(
    counts: Path, method: str | None, explain: bool, changes: Changes, as_json: bool
) -> None:
    """Compute every method's key length from a COUNTS file; - is standard input.

    It is JSON, TOML, a CSV or xlsx table with a row for each intensity, or lines of `replay
    --json`. The length that counts is guarded's, or one-decoy's with two intensities. It is
    provisional unless the file holds leak_bits.
    """
    for number, block in enumerate(questions(counts, changes)):
        result = block.answer(method)
        if as_json:
            print_json({**result, "price_list": price_list(block.counts)} if explain else result)
            continue
        if number:
            click.echo()
        print_one(result)
        if explain:
            print_price_list(result, price_list(block.counts))
