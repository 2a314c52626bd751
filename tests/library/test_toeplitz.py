import hashlib
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from qkdpost import InputError, QkdpostError, toeplitz
from qkdpost.toeplitz import seed_digest, toeplitz_hash


def packed(bits):
    return np.packbits(np.asarray(bits, np.uint8)).tobytes()


def hashed(key, seed, length):
    return toeplitz_hash(packed(key), packed(seed), key_bits=len(key), length=length)


def matrix_rows(key, seed, rows):
    matrix = np.asarray(seed)[(np.asarray(rows)[:, None] - np.arange(len(key))) % len(seed)]
    return matrix.astype(int) @ key % 2


def random_case(n, m):
    rng = np.random.default_rng([n, m])
    return rng.integers(0, 2, n, np.uint8), rng.integers(0, 2, n + m - 1, np.uint8)


@given(st.data(), st.sampled_from([2, 2**23]), st.sampled_from([3, 2**14]))
def test_the_hash_is_the_matrix_product_however_the_work_is_cut_up(data, tile, piece):
    n = data.draw(st.integers(1, 90))
    m = data.draw(st.integers(1, n))
    key = data.draw(st.lists(st.integers(0, 1), min_size=n, max_size=n))
    seed = data.draw(st.lists(st.integers(0, 1), min_size=n + m - 1, max_size=n + m - 1))
    with mock.patch.multiple(toeplitz, _TILE_BYTES=tile, _PIECE=piece):
        assert hashed(key, seed, m) == packed(matrix_rows(key, seed, range(m)))


@pytest.mark.parametrize("case", range(12))
def test_a_key_of_many_strips_and_rows_hashes_to_the_matrix_product_in_single_precision(case):
    rng = np.random.default_rng(case)
    n = int(rng.integers(1000, 200_000))
    m = int(rng.integers(1, n))
    key, seed = random_case(n, m)
    rows = [0, m - 1, *rng.integers(0, m, 30)]
    with mock.patch.object(toeplitz, "_rounded_sums", wraps=toeplitz._rounded_sums) as spy:
        bits = np.unpackbits(np.frombuffer(hashed(key, seed, m), np.uint8))
    assert bits[rows].tolist() == matrix_rows(key, seed, rows).tolist()
    assert not bits[m:].any()
    assert spy.call_count == 1


@given(st.binary(min_size=1, max_size=9), st.data(), st.sampled_from([1, 4, 2**14]))
def test_the_checksum_is_the_row_of_powers_times_the_matrix_times_the_key(x, data, piece):
    t = data.draw(st.binary(min_size=len(x) + 1, max_size=len(x) + 9))
    a = data.draw(st.integers(0, 2**64 - 1)) | 1
    t, x = np.frombuffer(t, np.uint8), np.frombuffer(x, np.uint8)
    sums = np.convolve(np.unpackbits(t)[:-1].astype(int), np.unpackbits(x), "valid").tolist()
    with mock.patch.object(toeplitz, "_PIECE", piece):
        assert toeplitz._checksum(t, x, a) == sum(c * a**i for i, c in enumerate(sums)) % 2**64


def test_sums_that_are_far_from_whole_numbers_give_no_key_even_if_they_round_well(monkeypatch):
    sound = fft.irfft
    monkeypatch.setattr(fft, "irfft", lambda *given, **named: sound(*given, **named) + 0.3)
    with pytest.raises(QkdpostError, match="check of exactness"):
        hashed(*random_case(4000, 1000), 1000)


@pytest.mark.parametrize(("n", "m"), [(2, 1), (8, 8), (1001, 333), (300_007, 120_001)])
def test_the_hash_equals_randextracts(n, m):
    randextract, galois = pytest.importorskip("randextract"), pytest.importorskip("galois")
    key, seed = random_case(n, m)
    expected = randextract.ToeplitzHashing(n, m).extract(galois.GF2(key), galois.GF2(seed))
    assert hashed(key, seed, m) == packed(expected)


def test_a_seed_too_regular_for_single_precision_still_hashes_exactly():
    n, m = 6_000_001, 1000
    key, seed = np.ones(n, np.uint8), np.ones(n + m - 1, np.uint8)
    seed[500] = 0  # lies in rows 500 and up
    with mock.patch.object(toeplitz, "_rounded_sums", wraps=toeplitz._rounded_sums) as spy:
        assert hashed(key, seed, m) == packed(np.arange(m) < 500)
    assert [call.args[2] for call in spy.call_args_list] == [np.float32, np.float64]


@pytest.mark.parametrize("faults", [{0: 1}, {999: -1}, {3: 1, 67: -1}, {5: 2}])
def test_sums_that_round_to_the_wrong_whole_numbers_give_no_key(monkeypatch, faults):
    sound = toeplitz._rounded_sums

    def faulty(*arguments):
        sums = sound(*arguments)
        sums[list(faults)] += np.array(list(faults.values()), sums.dtype)
        return sums

    monkeypatch.setattr(toeplitz, "_rounded_sums", faulty)
    with pytest.raises(QkdpostError, match="check of exactness"):
        hashed(*random_case(4000, 1000), 1000)


def test_only_the_bits_of_the_seed_that_are_used_count():
    key, seed = random_case(20, 7)
    longer = [*seed, *[1] * 30]
    sizes = {"key_bits": 20, "length": 7}
    assert hashed(key, longer, 7) == hashed(key, seed, 7)
    assert seed_digest(packed(longer), **sizes) == hashlib.sha256(packed(seed)).hexdigest()
    seed[-1] ^= 1
    assert seed_digest(packed(seed), **sizes) != seed_digest(packed(longer), **sizes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": bytes(1)}, "the key has 1 bytes, but 12 bits take 2"),
        ({"key": bytes(12)}, "pack 8 bits into each byte"),
        ({"key": b"\x00\x08"}, "the key has more than 12 bits"),
        ({"key": "01"}, "must be bytes"),
        ({"seed": bytes(2)}, "seed is too short.* 17 bits, which is 3 bytes"),
        ({"length": 0}, "length = 0: must be from 1 to the key's 12 bits"),
        ({"length": 13}, "length = 13"),
        ({"length": 2.5}, "must be a whole number"),
        ({"key_bits": 2**31 + 1}, "must be from 1 to 2,147,483,648"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(change, message):
    fitting = {"key": b"\xff\xf0", "seed": bytes(3), "key_bits": 12, "length": 6}
    assert toeplitz_hash(**fitting) == b"\0"
    with pytest.raises(InputError, match=message):
        toeplitz_hash(**fitting | change)
