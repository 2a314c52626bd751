"""One-time tags: Poly1305 under a fresh key of 256 bits, which holds against any computer."""

import hmac

KEY_BYTES = 32

FORGERY_CHANCE = 8 / 2**106
"""For each piece of a message that is checked (Bernstein, "The Poly1305-AES MAC", theorem 3.3)."""


def tag(key: bytes, message: bytes) -> bytes:
    from cryptography.hazmat.primitives.poly1305 import Poly1305  # only in the extra `keys`

    return Poly1305.generate_tag(key, message)


def is_genuine(key: bytes, message: bytes, claimed: bytes) -> bool:
    return hmac.compare_digest(tag(key, message), claimed)


def pieces(message: bytes) -> int:
    return -(-len(message) // 16)
