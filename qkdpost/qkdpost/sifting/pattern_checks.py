"""Signs that a pattern is not the random one that the config, and so the proof, assumes."""

import math

import numpy as np
from numpy.typing import NDArray

from qkdpost import sources
from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost.records import INTENSITY
from qkdpost.sifting.pattern import Pattern, Sent
from qkdpost.sifting.states import BASIS, BIT

NOT_SECRET = "Alice's pattern repeats, so this key is not secret: use it for bench tests only."

_SAMPLE = 2**18
_SURPRISE = 25
"""In nats. An honest pattern is refused less than once in 10⁹ runs."""

WORD = 64
_CONFIRMING_BITS = 1024
_MAX_STRIDES = 2**17


def check_protocol(pattern: Pattern, link: Link) -> None:
    """Refuse the pattern of a protocol that no bound covers. This needs no lock."""
    count = min(_SAMPLE, len(pattern))
    # From the middle, since a pattern may start with a preamble.
    _check_protocol(pattern, link, pattern.read((len(pattern) - count) // 2, count))


def _check_protocol(pattern: Sent, link: Link, states: NDArray[np.uint8]) -> None:
    counts = np.bincount(states & (BIT | BASIS | INTENSITY), minlength=2 * BIT)
    counts = counts.reshape(2, 2, -1)  # by bit, basis and intensity
    bits, mixes = counts.sum(axis=2).T.tolist(), counts.sum(axis=0).tolist()
    if why := sources.three_states(bits) or sources.mix_by_basis(link, *mixes):
        raise InputError(f"{pattern.name}: {why}")


def is_random(pattern: Sent, link: Link, first: int) -> bool:
    """False if it repeats. Else its pulses from `first` on must be mixed as the config says."""
    if pattern.repeats or (isinstance(pattern, Pattern) and find_repeat(pattern, first)):
        return False
    _check_shares(pattern, link, first)
    return True


def _check_shares(pattern: Sent, link: Link, first: int) -> None:
    states = pattern.read(first, min(_SAMPLE, len(pattern)))
    _check_protocol(pattern, link, states)
    alice = link.key_basis_probability[0]
    shares = [
        (f"intensity {index}", states & INTENSITY == index, share, "link.probabilities")
        for index, share in enumerate(link.probabilities)
    ]
    in_key_basis = states & BASIS == BASIS * link.key_basis_bit
    shares.append((f"basis {link.key_basis}", in_key_basis, alice, "link.key_basis_probability"))
    shares.append(("bit 1", states & BIT != 0, 0.5, "BB84"))
    for what, has, expected, rule in shares:
        if is_surprising(has, expected):
            raise InputError(
                f"{pattern.name}: {has.mean():.2%} of {len(has):,} pulses from pulse {first} on "
                f"have {what}, but {rule} says {expected:.2%}: a key length would be wrong"
            )


def is_surprising(has: NDArray[np.bool_], expected: float) -> bool:
    """Whether chance cannot explain the share that is true."""
    found = np.count_nonzero(has) / len(has) if len(has) else expected
    pairs = (found, expected), (1 - found, 1 - expected)
    return len(has) * sum(p * math.log(p / q) for p, q in pairs if p) > _SURPRISE


def find_repeat(pattern: Pattern, first: int) -> int | None:
    """A distance at which Alice's bits from pulse `first` on come again, if there is one.

    Baby steps and giant steps: the words at each of the next m pulses are compared with the word
    at every m-th pulse. Whatever the period, some pair of them is one period apart.
    """
    stride = max(math.isqrt(32 * len(pattern)), len(pattern) // _MAX_STRIDES)
    places = range(first + stride, len(pattern) - WORD + 1, stride)
    if not places:
        return None
    near = words(bits_of(pattern, first, stride + WORD - 1))
    far = np.packbits(pattern.samples(places, WORD) & BIT, bitorder="little").view("<u8")
    ranked = np.sort(near)
    for index in np.flatnonzero(ranked.take(ranked.searchsorted(far), mode="clip") == far)[:64]:
        earlier = first + int(np.flatnonzero(near == far[index])[-1])
        again = bits_of(pattern, places[index], _CONFIRMING_BITS)
        if np.array_equal(again, bits_of(pattern, earlier, len(again))):
            return int(places[index]) - earlier
    return None


def bits_of(pattern: Sent, first: int, count: int) -> NDArray[np.bool_]:
    bits: NDArray[np.bool_] = pattern.read(first, count) & BIT != 0
    return bits


def words(bits: NDArray[np.bool_]) -> NDArray[np.uint64]:
    """The 64 bits from each place on, the first in the lowest bit."""
    found = bits.astype(np.uint64)
    for width in 1, 2, 4, 8, 16, 32:
        found = found[:-width] | found[width:] << np.uint64(width)
    return found
