"""Privacy amplification of a ledger's block."""

import os

from qkdpost import InputError, toeplitz_hash
from qkdpost.config.schema import whole_number
from qkdpost.results import raw_bits
from qkdpost.toeplitz import seed_digest
from qkdpost_services.storage.ledger.seeds import SeedRegister


def amplify(key: bytes, seed: bytes, *, ledger: str | os.PathLike[str], block: int) -> bytes:
    """Hash a block's reconciled key to its final length. A service may be using the ledger.

    Raises InputError for a provisional, discarded, empty or misfitting block, a key whose size is
    not the block's, a short seed, or another seed than the block was first hashed under.
    """
    block = whole_number("block", block)
    with SeedRegister(ledger) as register:
        result = register.hashable_block(block)
        key_bits, length = raw_bits(result), result["length_bits"]
        secret = toeplitz_hash(key, seed, key_bits=key_bits, length=length)
        if not seed[: key_bits // 8].strip(b"\0"):
            raise InputError("the seed is all zeros: it must be random")
        register.claim(block, seed_digest(seed, key_bits=key_bits, length=length), length)
    return secret
