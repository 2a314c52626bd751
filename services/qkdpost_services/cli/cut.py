"""`qkdpost cut`."""

from pathlib import Path

import click

from qkdpost.sifting import cut_key
from qkdpost_services.cli.options import FILE, json_option, whole
from qkdpost_services.console.terminal import note, print_json
from qkdpost_services.storage.ledger import LedgerReader
from qkdpost_services.storage.outputs import check_distinct


@click.command()
@click.option("--key", type=FILE, required=True, help="A raw key from sift, beside its .npy.")
@click.option("--ledger", type=FILE, required=True, help="The ledger that holds the block.")
@click.option("--block", type=whole(1), required=True, help="The block's id.")
@click.option("--out", type=FILE, required=True, help="Where the block's bits go; mode 0600.")
@json_option
def command(key: Path, ledger: Path, block: int, out: Path, as_json: bool) -> None:
    """Cut the bits that a block counted out of a raw key, ready for error correction."""
    check_distinct(key, ledger, out)
    with LedgerReader(ledger) as reader:
        result = reader.block(block)
    key_bits = cut_key(key, result, out)
    for warning in result["warnings"]:
        note(f"Warning: {warning}")
    if as_json:
        print_json({"block": block, "key_bits": key_bits})
    else:
        note(f"Wrote the {key_bits:,} bits of block {block} to {out}.")
