"""Privacy amplification: exact Toeplitz hashing over GF(2).

A key x of n bits and a seed of n + m − 1 bits give m bits, y = T x mod 2, with
T[i, j] = seed[(i − j) mod (n + m − 1)]. Bytes hold their first bit at the top, and the last byte
is padded with zeros.

Before the reduction mod 2, T x is a convolution of whole numbers, which an FFT gives up to
rounding. Nothing is assumed about that rounding: the sums must all lie near whole numbers, and
must match a 64-bit checksum that is computed from the key and the seed in integer arithmetic.
"""

import hashlib
import math
import numbers
import secrets
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, QkdpostError, show

MAX_KEY_BITS = 2**31

_TILE_BITS = 2**26
"""The matrix is taken in tiles of at most this many rows and columns, which bounds the memory."""
_PIECE = 2**16
"""How many numbers are worked on at a time, to stay in the cache."""
_WORD = 2**64

Bits = NDArray[np.uint8]
Sums = NDArray[np.int32]


def toeplitz_hash(key: bytes, seed: bytes, *, key_bits: int, length: int) -> bytes:
    """Hash a key of `key_bits` bits to `length` bits. A seed may be longer than is needed.

    >>> toeplitz_hash(bytes([0b1011_0000]), bytes([0b0100_0000]), key_bits=4, length=2).hex()
    '40'
    """
    n, m = _checked_sizes(key_bits, length)
    packed_key, packed_seed = _checked_key(key, n), _checked_seed(seed, n, m)
    hashed = []
    for top, bottom in _tiles(m):
        bits = np.zeros(bottom - top, np.uint8)
        for left, right in _tiles(n):
            # The tile's diagonals, from its top right corner to its bottom left.
            first, stop = top - (right - 1), bottom - left
            wrapped = _bits(packed_seed, n + m - 1 + min(first, 0), n + m - 1 + min(stop, 0))
            diagonals = np.concatenate([wrapped, _bits(packed_seed, max(first, 0), max(stop, 0))])
            bits ^= _exact_sums(diagonals, _bits(packed_key, left, right)).astype(np.uint8)
        hashed.append(np.packbits(bits & 1).tobytes())
    return b"".join(hashed)


def seed_digest(seed: bytes, *, key_bits: int, length: int) -> str:
    """SHA-256, in hex, of the n + m − 1 bits of the seed that are used, padded with zeros."""
    n, m = _checked_sizes(key_bits, length)
    used = _checked_seed(seed, n, m)
    digest = hashlib.sha256(used[:-1].data)
    digest.update(bytes([int(used[-1]) & ~_padding(n + m - 1)]))
    return digest.hexdigest()


def _checked_sizes(key_bits: int, length: int) -> tuple[int, int]:
    for name, value in ("key_bits", key_bits), ("length", length):
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise InputError(f"{name} = {show(value)}: must be a whole number")
    if not 1 <= key_bits <= MAX_KEY_BITS:
        raise InputError(f"key_bits = {show(key_bits)}: must be from 1 to {MAX_KEY_BITS:,}")
    if not 1 <= length <= key_bits:
        raise InputError(f"length = {show(length)}: must be from 1 to the key's {key_bits} bits")
    return int(key_bits), int(length)


def _checked_key(key: bytes, n: int) -> Bits:
    packed = _bytes("key", key)
    if len(packed) != (size := (n + 7) // 8):
        hint = "; pack 8 bits into each byte" if len(packed) == n else ""
        raise InputError(f"the key has {len(packed)} bytes, but {n} bits take {size}{hint}")
    if packed[-1] & _padding(n):
        raise InputError(
            f"the key has more than {n} bits: the lowest {-n % 8} of its last byte must be zero, "
            "as a byte holds its first bit at the top"
        )
    return packed


def _checked_seed(seed: bytes, n: int, m: int) -> Bits:
    packed = _bytes("seed", seed)
    if len(packed) < (size := (n + m - 1 + 7) // 8):
        raise InputError(
            f"the seed is too short: it has {len(packed)} bytes, but hashing {n} bits to {m} "
            f"takes {n + m - 1} bits, which is {size} bytes"
        )
    return packed[:size]


def _bytes(name: str, value: bytes) -> Bits:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise InputError(f"the {name} is of type {type(value).__name__}: must be bytes")
    return np.frombuffer(value, np.uint8)


def _padding(bits: int) -> int:
    """The unused bits of the last byte."""
    return (1 << -bits % 8) - 1


def _tiles(bits: int) -> Iterator[tuple[int, int]]:
    """Ranges of nearly equal size that start on whole bytes."""
    step = 8 * math.ceil(bits / math.ceil(bits / _TILE_BITS) / 8)
    return ((start, min(start + step, bits)) for start in range(0, bits, step))


def _bits(packed: Bits, start: int, stop: int) -> Bits:
    return np.unpackbits(packed[start // 8 : (stop + 7) // 8])[start % 8 :][: stop - start]


def _exact_sums(t: Bits, x: Bits) -> Sums:
    """c[i] = Σ_j t[i − j + n − 1] x[j], for the i at which every term exists."""
    # Single precision is enough for a seed that looks random. A regular one needs double.
    for real in np.float32, np.float64:
        sums = _rounded_sums(t, x, real)
        if sums is not None and _checksum_agrees(sums, t, x):
            return sums
    raise QkdpostError(
        "the hash failed its check of exactness, so no key was made; "
        "suspect this computer's memory or its scipy"
    )


def _rounded_sums(t: Bits, x: Bits, real: type[np.floating]) -> Sums | None:
    """The sums by a cyclic convolution; None if any is over ¼ from a whole number.

    One long FFT waits on memory. This one is split into short ones down the columns and along
    the rows of a matrix (Bailey's four-step method), and never put back in order.
    """
    from scipy import fft

    width = 1 << len(t).bit_length() // 2
    height = fft.next_fast_len(math.ceil(len(t) / width), real=True)
    # Centring the seed on 0 keeps the sums near √n, and the rounding error with them.
    spectrum = _column_spectra(t, 0.5, height, width, real)
    key_spectrum = _column_spectra(x, 0.0, height, width, real)
    step = max(_PIECE // width, 1)
    angles = -2j * np.pi / (height * width) * np.arange(width)
    first_twiddles = np.exp(np.arange(min(step, len(spectrum)))[:, None] * angles)
    first_twiddles = first_twiddles.astype(spectrum.dtype)
    for start in range(0, len(spectrum), step):
        rows, key_rows = spectrum[start : start + step], key_spectrum[start : start + step]
        twiddles = first_twiddles[: len(rows)] * np.exp(start * angles).astype(spectrum.dtype)
        product = fft.fft(rows * twiddles, overwrite_x=True)
        product *= fft.fft(key_rows * twiddles, overwrite_x=True)
        np.multiply(fft.ifft(product, overwrite_x=True), twiddles.conj(), out=rows)
    del key_spectrum, key_rows

    half_weight, odd = divmod(int(np.count_nonzero(x)), 2)  # what centring took from each sum
    top, skip = divmod(len(x) - 1, width)
    sums = np.empty((height - top, width), np.int32)
    for strip in _strips(height, width):
        values = fft.irfft(np.ascontiguousarray(spectrum[:, strip]), height, axis=0)[top:]
        values += odd / 2
        whole = np.rint(values)
        if not np.abs(values - whole).max() <= 0.25:
            return None
        sums[:, strip] = whole
    sums += half_weight
    return sums.ravel()[skip:][: len(t) - len(x) + 1]


def _column_spectra(
    bits: Bits, centre: float, height: int, width: int, real: type[np.floating]
) -> NDArray[np.complexfloating]:
    """The FFT of each column, when the bits fill a matrix row by row and zeros follow."""
    from scipy import fft

    matrix = np.zeros((height, width), np.uint8)
    matrix.ravel()[: len(bits)] = bits
    spectra = np.empty((height // 2 + 1, width), np.result_type(real, np.complex64))
    for strip in _strips(height, width):
        spectra[:, strip] = fft.rfft(np.subtract(matrix[:, strip], centre, dtype=real), axis=0)
    return spectra


def _strips(height: int, width: int) -> Iterator[slice]:
    # Not a power of two, at which a column's numbers would all compete for one line of cache.
    step = 16 * (max(_PIECE // height // 16, 4) | 1)
    return (slice(start, start + step) for start in range(0, width, step))


def _checksum_agrees(sums: Sums, t: Bits, x: Bits) -> bool:
    """Freivalds's test of c = T x, with the row vector (1, a, a², …) mod 2^64 for a random a.

    That vector times a column of T is h[k] = Σ_i a^i t[i + k], for the k-th column from the
    right. Each follows from the last, a h[k + 1] = h[k] − t[k] + a^m t[k + m], so all take O(n).
    """
    m = len(sums)
    a = secrets.randbits(61) << 3 | 5  # such numbers have the longest period mod 2^64
    size = min(_PIECE, len(t))
    powers, inverse_powers = _powers(a, size), _powers(pow(a, -1, _WORD), size)
    h = _polynomial(t[:m], a, powers)
    total = h * int(x[-1])
    leftwards, a_to_m = x[:-1][::-1], np.uint64(pow(a, m, _WORD))
    for start in range(0, len(leftwards), size):
        weights = leftwards[start : start + size]
        count = len(weights)
        steps = (t[m + start :][:count] * a_to_m - t[start:][:count]) * powers[:count]
        steps[:1] += np.uint64(h)
        columns = steps.cumsum() * inverse_powers[1 : count + 1]
        total += int(columns @ weights.astype(np.uint64))
        h = int(columns[-1])
    return total % _WORD == _polynomial(sums, a, powers)


def _powers(a: int, last: int) -> NDArray[np.uint64]:
    factors = np.full(last + 1, a, np.uint64)
    factors[0] = 1
    return factors.cumprod()


def _polynomial(coefficients: Bits | Sums, a: int, powers: NDArray[np.uint64]) -> int:
    """Σ_i coefficients[i] a^i mod 2^64."""
    total = 0
    for start in range(0, len(coefficients), len(powers)):
        piece = coefficients[start : start + len(powers)].astype(np.uint64)
        total += int(piece @ powers[: len(piece)]) * pow(a, start, _WORD)
    return total % _WORD
