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

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, QkdpostError, show
from qkdpost.memory import keep_freed_memory

MAX_KEY_BITS = 2**31

_TILE_BYTES = 2**23
"""The matrix is taken in tiles of at most 2^26 rows and columns, which bounds the memory."""
_PIECE = 2**14
"""How many numbers the checksum works on at a time, to stay in the cache."""
_STRIP = 64
"""So many columns of an FFT's matrix are transformed at a time: a 64-bit word of each row."""
_ROWS = 32
"""So many of its rows are transformed at a time."""
_WORD = 2**64
_BITS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)

Bits = NDArray[np.uint8]
"""Eight to a byte."""
Sums = NDArray[np.int32]
Spectra = NDArray[np.complexfloating]


def toeplitz_hash(key: bytes, seed: bytes, *, key_bits: int, length: int) -> bytes:
    """Hash a key of `key_bits` bits to `length` bits. A seed may be longer than is needed.

    >>> toeplitz_hash(bytes([0b1011_0000]), bytes([0b0100_0000]), key_bits=4, length=2).hex()
    '40'
    """
    n, m = _checked_sizes(key_bits, length)
    packed_key, packed_seed = _checked_key(key, n), _checked_seed(seed, n, m)
    keep_freed_memory()
    # Rows and columns are filled up to whole bytes. The key is 0 there, and the rows are cut.
    hashed = np.zeros((m + 7) // 8, np.uint8)
    for rows in _tiles(len(hashed)):
        for columns in _tiles(len(packed_key)):
            diagonals = _diagonals(packed_seed, n, m, rows, columns)
            sums = _exact_sums(diagonals, packed_key[columns])
            hashed[rows] ^= np.packbits(sums.astype(np.uint8) & 1)
    hashed[-1] &= 0xFF ^ _padding(m)
    return hashed.tobytes()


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


def _tiles(size: int) -> list[slice]:
    """Ranges of bytes, of nearly equal size."""
    return _pieces(size, math.ceil(size / math.ceil(size / _TILE_BYTES)))


def _pieces(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _diagonals(seed: Bits, n: int, m: int, rows: slice, columns: slice) -> Bits:
    """A tile's diagonals, from its top right corner to one beyond its bottom left.

    They are numbered i − j. Those that miss T are 0.
    """
    first, stop = 8 * (rows.start - columns.stop) + 1, 8 * (rows.stop - columns.start) + 1
    above, below = (max(first, 1 - n), min(stop, 0)), (max(first, 0), min(stop, m))
    diagonals = 0
    for (low, high), wrap in (above, n + m - 1), (below, 0):
        if low < high:
            diagonals |= _as_number(seed, low + wrap, high + wrap) << (stop - high)
    return np.frombuffer(diagonals.to_bytes((stop - first) // 8), np.uint8)


def _as_number(bits: Bits, start: int, stop: int) -> int:
    whole_bytes = int.from_bytes(bits[start // 8 : (stop + 7) // 8].data)
    return (whole_bytes >> (-stop % 8)) & ((1 << (stop - start)) - 1)


def _exact_sums(t: Bits, x: Bits) -> Sums:
    """c[i] = Σ_j t[i − j + n − 1] x[j] for i < m, where x has n bits and t has n + m."""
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

    n, m = 8 * len(x), 8 * (len(t) - len(x))
    width = max(1 << (n + m).bit_length() // 2, _STRIP)
    height = fft.next_fast_len(math.ceil((n + m) / width), real=True)
    # Centring the seed on 0 keeps the sums near √n, and the rounding error with them.
    spectra = _column_spectra(t, 0.5, height, width, real)
    _convolve_rows(spectra, _column_spectra(x, 0.0, height, width, real), height)

    half_weight, odd = divmod(int(np.bitwise_count(x).sum()), 2)  # what centring took away
    top, skip = divmod(n - 1, width)
    sums = np.empty((height - top, width), np.int32)
    for strip in _pieces(width, _STRIP):
        values = fft.irfft(spectra[:, strip].copy(), height, axis=0)[top:]
        values += odd / 2
        whole = np.rint(values)
        if not np.abs(values - whole).max() <= 0.25:
            return None
        sums[:, strip] = whole
    sums += half_weight
    return sums.ravel()[skip:][:m]


def _column_spectra(
    bits: Bits, centre: float, height: int, width: int, real: type[np.floating]
) -> Spectra:
    """The FFT of each column, when the bits fill a matrix row by row and zeros follow."""
    from scipy import fft

    words = np.zeros((height, width // _STRIP), np.uint64)
    words.view(np.uint8).ravel()[: len(bits)] = bits
    values_of_byte = np.subtract(_BITS_OF_BYTE, centre, dtype=real)
    # Rows a power of two apart would all compete for the same lines of cache.
    spectra = np.empty((height // 2 + 1, width + 16), np.result_type(real, np.complex64))[:, :width]
    for strip, column in zip(_pieces(width, _STRIP), words.T.copy(), strict=True):
        values = values_of_byte.take(column.view(np.uint8), axis=0)
        spectra[:, strip] = fft.rfft(values.reshape(height, _STRIP), axis=0)
    return spectra


def _convolve_rows(spectra: Spectra, key_spectra: Spectra, height: int) -> None:
    """Convolve each row of `spectra` with the key's, under their twiddles. Both are overwritten."""
    from scipy import fft

    width = spectra.shape[1]
    angles = -2j * np.pi / (height * width) * np.arange(width)
    first_twiddles = np.exp(np.arange(_ROWS)[:, None] * angles).astype(spectra.dtype)
    turn, turned = np.exp(_ROWS * angles), np.ones(width, np.complex128)
    for piece in _pieces(len(spectra), _ROWS):
        rows, key_rows = spectra[piece], key_spectra[piece]
        twiddles = first_twiddles[: len(rows)] * turned.astype(spectra.dtype)
        rows *= twiddles
        product = fft.fft(rows, overwrite_x=True)
        key_rows *= twiddles
        product *= fft.fft(key_rows, overwrite_x=True)
        np.conjugate(twiddles, out=twiddles)
        np.multiply(fft.ifft(product, overwrite_x=True), twiddles, out=rows)
        turned *= turn


def _checksum_agrees(sums: Sums, t: Bits, x: Bits) -> bool:
    """Freivalds's test of c = T x, with the row vector (1, a, a², …) mod 2^64 for a random a."""
    a = secrets.randbits(61) << 3 | 5  # such numbers have the longest period mod 2^64
    return _polynomial(sums, a) == _checksum(t, x, a)


def _checksum(t: Bits, x: Bits, a: int) -> int:
    """(1, a, a², …) T x mod 2^64, in O(n) and a byte at a time.

    That vector times the k-th column from the right is h[k] = Σ_i a^i t[i + k]. From one such
    column follow the next: h[k + r] = a^−r (h[k] + Σ_{q<r} a^q (a^m t[k + m + q] − t[k + q])).
    """
    m_bytes, inverse = len(t) - len(x), pow(a, -1, _WORD)
    a_to_m = pow(a, 8 * m_bytes, _WORD)
    # For every byte u of t and w of x, whose bits run against the columns:
    terms, weights = _BITS_OF_BYTE * _powers(a, 8), _BITS_OF_BYTE[:, ::-1] * _powers(inverse, 8)
    step = terms.sum(axis=1)  # Σ_q a^q u[q]
    weight = weights.sum(axis=1)  # Σ_r a^−r w[r]
    within = (weights @ (terms.cumsum(axis=1) - terms).T).ravel()  # Σ_r a^−r w[r] Σ_{q<r} a^q u[q]

    pieces = _pieces(len(x), _PIECE)
    powers, inverse_powers = (_powers(pow(b, 8, _WORD), pieces[0].stop + 1) for b in (a, inverse))
    h, total = _polynomial(step.take(t[:m_bytes]), pow(a, 8, _WORD)), 0
    for piece in pieces:
        w, leaving, entering = (v[piece].astype(np.intp) for v in (x[::-1], t, t[m_bytes:]))
        steps = (step.take(entering) * np.uint64(a_to_m) - step.take(leaving)) * powers[: len(w)]
        columns = np.concatenate([np.array([h], np.uint64), steps]).cumsum()
        columns *= inverse_powers[: len(columns)]  # h[k] at every eighth k
        total += int(columns[:-1] @ weight.take(w))
        w <<= 8
        total += a_to_m * int(within.take(w | entering).sum()) - int(within.take(w | leaving).sum())
        h = int(columns[-1])
    return total % _WORD


def _powers(a: int, count: int) -> NDArray[np.uint64]:
    factors = np.full(count, a, np.uint64)
    factors[0] = 1
    return factors.cumprod()


def _polynomial(coefficients: Sums | NDArray[np.uint64], a: int) -> int:
    """Σ_i coefficients[i] a^i mod 2^64."""
    pieces = _pieces(len(coefficients), _PIECE)
    powers, total = _powers(a, pieces[0].stop), 0
    for piece in pieces:
        some = coefficients[piece].astype(np.uint64)
        total += int(some @ powers[: len(some)]) * pow(a, piece.start, _WORD)
    return total % _WORD
