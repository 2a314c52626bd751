import click

from qkdpost_services.cli.options import list_items, whole
from qkdpost_services.cli.settling import Target, target_options


@click.command("finalize")
@click.option("--block", type=whole(1), required=True, help="The block's id.")
@click.option("--leak-bits", type=whole(0), required=True, help="Every bit that was disclosed.")
@click.option("--key-errors", metavar="N,N,…", help="The errors found, one count per intensity.")
@click.option(
    "--errors-disclosed",
    is_flag=True,
    help="Error correction showed which bits were wrong, as Cascade does.",
)
@click.option("--amend", is_flag=True, help="Replace a reported leak with a larger one.")
@target_options
def command(
    block: int,
    leak_bits: int,
    key_errors: str | None,
    errors_disclosed: bool,
    amend: bool,
    target: Target,
) -> None:
    """Report error correction's leak, and get the block's final length.

    Count syndromes, frames that failed, and anything else about the key that was sent in either
    direction. With Cascade, count Alice's parities and give --errors-disclosed. one-decoy also
    needs --key-errors.
    """
    errors = None
    if key_errors is not None:
        errors = [whole(0)(count) for count in list_items(key_errors)]
    with target.open() as books:
        target.show(
            books.finalize(block, leak_bits, errors, errors_disclosed=errors_disclosed, amend=amend)
        )
