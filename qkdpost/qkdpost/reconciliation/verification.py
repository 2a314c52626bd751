"""Whether two keys are equal, by a universal hash with a fresh seed for each try.

Bit i of the hash is the parity of the key's 64-bit words ANDed with the seed's, from its word i on.
Where two keys differ last, each bit meets a new word of the seed. So t bits agree with chance 2⁻ᵗ.
"""

import math
import os

import numpy as np

from qkdpost.errors import InputError
from qkdpost.reconciliation.code import Bits

MAX_TRIES = 4


def hash_bits(eps_cor: float, attempt: int) -> int:
    """Try i errs with a chance of at most ε_cor / 2^(i + 1), so all of them with ε_cor."""
    return math.ceil(math.log2(2 / eps_cor)) + attempt


def unpaid_bits(eps_cor: float, tries: int) -> int:
    """What so many tries disclose beyond the log₂(2/ε_cor) that every length pays for."""
    disclosed = sum(hash_bits(eps_cor, attempt) for attempt in range(tries))
    return max(0, disclosed - math.floor(math.log2(2 / eps_cor)))


def challenge(key: Bits, bits: int) -> bytes:
    """A new seed, and the key's hash under it."""
    seed = os.urandom(_seed_bytes(key, bits))
    return seed + _hash(key, seed, bits)


def meets(key: Bits, bits: int, challenge: bytes) -> bool:
    size = _seed_bytes(key, bits)
    if len(challenge) != size + (bits + 7) // 8:
        raise InputError("a verification hash has the wrong size")
    return _hash(key, challenge[:size], bits) == challenge[size:]


def _seed_bytes(key: Bits, bits: int) -> int:
    return 8 * (-(-len(key) // 64) + bits - 1)


def _hash(key: Bits, seed: bytes, bits: int) -> bytes:
    packed = np.packbits(key).tobytes()
    words = np.frombuffer(packed + bytes(-len(packed) % 8), np.uint64)
    rows = np.frombuffer(seed, np.uint64)
    folded = [np.bitwise_xor.reduce(words & rows[i : i + len(words)]) for i in range(bits)]
    return np.packbits(np.bitwise_count(np.array(folded, np.uint64)) & 1).tobytes()
