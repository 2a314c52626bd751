"""From a verified wave to keys: the agreed lengths, the hash, and who gets which bytes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qkdpost.authentication import KEY_BYTES
from qkdpost.protocol.books import Books, Settled
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.packing import pack_bits
from qkdpost.protocol.pool import Pool
from qkdpost.reconciliation.code import Bits
from qkdpost.results import Result, raw_bits
from qkdpost.toeplitz import seed_digest, toeplitz_hash

_SHORTER = "The other site's length is shorter, and the shorter counts."


class Agreed(NamedTuple):
    result: Result
    bits: Bits
    seed: bytes

    def hashed(self) -> tuple[Settled, bytes]:
        """The key is cut to whole bytes."""
        if not (length := self.result["length_bits"]):
            return Settled(self.result), b""
        sizes = {"key_bits": len(self.bits), "length": length}
        key = toeplitz_hash(pack_bits(self.bits), self.seed, **sizes)
        return Settled(self.result, seed_digest(self.seed, **sizes)), key[: length // 8]


def no_longer_than(result: Result, length: int) -> Result:
    if length >= (own := result["length_bits"]):
        return result
    rate = result["key_rate_hz"] and result["key_rate_hz"] * length / own
    shorter = result | {"length_bits": length, "key_rate_hz": rate}
    shorter["warnings"] = [*result["warnings"], _SHORTER]
    return shorter if length else shorter | {"reason": _SHORTER}


def seed_bytes(result: Result) -> int:
    length = result["length_bits"]
    return length and (raw_bits(result) + length - 1 + 7) // 8


def offer(
    memory: Memory, hashed: Iterable[tuple[Settled, bytes]], refill: int
) -> tuple[list[Settled], bytes]:
    """Offer the keys to the stock, but for their first bytes, which make `refill` one-time keys."""
    blocks, secret = [], b""
    for (result, seed), key in hashed:
        size = min(refill * KEY_BYTES - len(secret), len(key) // KEY_BYTES * KEY_BYTES)
        secret += key[:size]
        memory.stock(("offer", key[size:]))
        blocks.append(Settled(result | {"authentication_bits": 8 * size}, seed))
    return blocks, secret


def confirm(
    memory: Memory,
    books: Books,
    blocks: Iterable[Settled],
    secret: bytes,
    pools: Iterable[Pool],
    refill: Sequence[int],
) -> None:
    """Both sites have stored what was offered."""
    memory.stock(("confirm", b""))
    for block in blocks:
        books.settle(block)
    for pool, keys in zip(pools, refill, strict=True):
        pool.fill(secret[: keys * KEY_BYTES])
        secret = secret[keys * KEY_BYTES :]
