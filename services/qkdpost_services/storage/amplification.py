"""Privacy amplification of a ledger's block."""

import logging
import os
from collections.abc import Callable

from qkdpost import InputError, toeplitz_hash
from qkdpost.config.schema import whole_number
from qkdpost.results import raw_bits
from qkdpost.toeplitz import seed_digest
from qkdpost_services.storage.ledger.fingerprints import claim
from qkdpost_services.storage.ledger.seeds import SeedRegister

_FEWEST_BITS_JUDGED = 256
"""From here on, random bits are refused less than once in 1e14."""


def amplify(key: bytes, seed: bytes, *, ledger: str | os.PathLike[str], block: int) -> bytes:
    """Hash a block's reconciled key to its final length. A service may be using the ledger.

    Raises InputError for a provisional, discarded, empty, damaged or misfitting block; a key that
    is not the block's, as far as that shows; a short seed; or another seed than the first.
    What cannot be checked is a warning through `logging`.
    """
    return hash_block(key, seed, ledger, block, logging.getLogger("qkdpost").warning)


def hash_block(
    key: bytes, seed: bytes, ledger: str | os.PathLike[str], block: int, warn: Callable[[str], None]
) -> bytes:
    block = whole_number("block", block)
    with SeedRegister(ledger) as register:
        result = register.hashable_block(block)
        register.verify(result)
        key_bits, length = raw_bits(result), result["length_bits"]
        secret = hash_bits(key, seed, key_bits, length, key_bits - result["counts"]["leak_bits"])
        digest = seed_digest(seed, key_bits=key_bits, length=length)
        if warning := claim(register, result, key, digest):
            warn(warning)
    return secret


def hash_bits(key: bytes, seed: bytes, key_bits: int, length: int, unleaked: int = 0) -> bytes:
    """Zeros may stand for dropped frames, so only the bits that did not leak must look random."""
    secret = toeplitz_hash(key, seed, key_bits=key_bits, length=length)
    if key_bits >= _FEWEST_BITS_JUDGED:
        seed_bits = (key_bits + length - 1) // 8 * 8
        _check_balance("seed", seed[: key_bits // 8], key_bits // 8 * 8, key_bits // 8 * 8)
        _check_balance("seed", seed[: seed_bits // 8], seed_bits, seed_bits)
        _check_balance("key", key, key_bits, max(length, unleaked))
    return secret


def _check_balance(name: str, packed: bytes, bits: int, random_bits: int) -> None:
    ones = int.from_bytes(packed).bit_count()
    if 4 * (rarer := min(ones, bits - ones)) < random_bits:
        mostly = f"{'mostly' if rarer else 'all'} {'zeros' if ones == rarer else 'ones'}"
        raise InputError(f"the {name} is {mostly}: it must be random. Is it the right file?")
