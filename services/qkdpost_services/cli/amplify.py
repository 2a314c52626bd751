from pathlib import Path

import click

from qkdpost import InputError
from qkdpost.formats.keepsakes import KEY
from qkdpost.formats.key_file import private_file
from qkdpost.results import cautions, raw_bits
from qkdpost_services.cli.options import FILE, json_option, whole
from qkdpost_services.console.terminal import note, print_json
from qkdpost_services.storage.amplification import hash_bits, hash_block
from qkdpost_services.storage.ledger.seeds import SeedRegister
from qkdpost_services.storage.outputs import check_distinct


@click.command("amplify")
@click.option("--key", type=FILE, required=True, help="The reconciled key, as packed bits.")
@click.option("--seed", type=FILE, required=True, help="Random bits: key bits + length − 1.")
@click.option("--out", type=FILE, required=True, help="Where the secret key goes, with mode 0600.")
@click.option("--ledger", type=FILE, help="The ledger that holds the block.")
@click.option("--block", type=whole(1), help="The id of a final block.")
@click.option("--length", type=whole(1), help="In place of a block: the bits to keep.")
@click.option("--key-bits", type=whole(1), help="In place of a block: the key's size in bits.")
@json_option
def command(
    key: Path,
    seed: Path,
    out: Path,
    ledger: Path | None,
    block: int | None,
    length: int | None,
    key_bits: int | None,
    as_json: bool,
) -> None:
    """Hash a reconciled key to a final block's length, with a Toeplitz matrix.

    Both sides use the same seed. It may be public, but must be drawn after the block has closed.
    A block is hashed under one seed only, and a key serves one block.
    """
    warnings: list[str] = []
    if ledger and block and not (length or key_bits):
        with SeedRegister(ledger) as register:
            result = register.hashable_block(block)
        key_bits, length = raw_bits(result), result["length_bits"]
        warnings = cautions(result)
    elif ledger or block or not (length and key_bits):
        raise click.UsageError("give either --ledger and --block, or --length and --key-bits")
    check_distinct(key, seed, ledger, out)

    key_bytes, seed_bytes = _read_key(key, key_bits), _read_seed(seed, key_bits + length - 1)
    with private_file(out, KEY) as file:  # first, so that a bad --out does not use up the seed
        if ledger and block:
            file.write(hash_block(key_bytes, seed_bytes, ledger, block, warnings.append))
        else:
            file.write(hash_bits(key_bytes, seed_bytes, key_bits, length))
    for text in warnings:
        note(f"Warning: {text}")
    if as_json:
        print_json({"block": block, "key_bits": key_bits, "length_bits": length, "out": str(out)})
    else:
        padding = f" Its last byte holds {length % 8} of them, then zeros." * bool(length % 8)
        note(f"Hashed {key_bits:,} bits to {length:,}, in {out}.{padding}")


def _read_key(path: Path, bits: int) -> bytes:
    size = -(-bits // 8)
    key = _read_up_to(path, size + 1)
    if len(key) != size:
        found = max(len(key), path.stat().st_size)
        raise InputError(f"{path}: holds {found:,} bytes: a key of {bits:,} bits takes {size:,}")
    return key


def _read_seed(path: Path, bits: int) -> bytes:
    seed = _read_up_to(path, -(-bits // 8))
    if 8 * len(seed) < bits:
        raise InputError(
            f"{path}: holds {8 * len(seed):,} bits: the seed needs {bits:,}, "
            "which is the key's bits + the length − 1"
        )
    return seed


def _read_up_to(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(min(size, path.stat().st_size) if path.is_file() else min(size, 2**31))
