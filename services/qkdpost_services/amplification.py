"""Privacy amplification of a ledger's block."""

import os

from qkdpost import toeplitz_hash
from qkdpost.toeplitz import seed_digest
from qkdpost_services.ledger.seeds import SeedRegister


def amplify(key: bytes, seed: bytes, *, ledger: str | os.PathLike[str], block: int) -> bytes:
    """Hash a block's reconciled key to its final length. A service may be using the ledger.

    Raises InputError for a provisional, discarded or empty block, a key whose size is not the
    block's, a short seed, or a seed other than the one that the block was first hashed under.
    """
    with SeedRegister(ledger) as register:
        result = register.hashable_block(block)
        key_bits, length = sum(result["counts"]["key"]["detections"]), result["length_bits"]
        secret = toeplitz_hash(key, seed, key_bits=key_bits, length=length)
        register.claim(block, seed_digest(seed, key_bits=key_bits, length=length))
    return secret
