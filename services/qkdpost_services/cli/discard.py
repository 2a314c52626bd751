import click

from qkdpost_services.cli.options import whole
from qkdpost_services.cli.settling import Target, target_options


@click.command("discard")
@click.option("--block", type=whole(1), required=True, help="The block's id.")
@click.option("--reason", required=True, help="Why, for the record.")
@target_options
def command(block: int, reason: str, target: Target) -> None:
    """Give a block up for good, as when its verification failed. Its ε stays in the total."""
    with target.open() as books:
        target.show(books.discard(block, reason))
