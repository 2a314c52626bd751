"""Toeplitz hashing beside an earlier release and randextract, and the memory that it takes.

randextract runs one FFT of n + m − 1 points, so its speed depends on that number's factors.
A real block's length is arbitrary, like the first here. The second is randextract's best case.
"""

import re
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import ModuleType

import numpy as np

from harness import Row, best_seconds
from qkdpost.toeplitz import toeplitz_hash

KEY_BITS = 10**7
LARGE_KEY_BITS = 10**8
RELEASE = "cd1af6b"


def measure() -> list[Row]:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        gigabytes = fresh.submit(_peak_gigabytes).result()
    return [
        *_against_release(3_000_000),
        _compare("Hash 1e7 bits to 3e6", 3_000_000, least_ratio=10),
        _compare("Hash 1e7 bits, with n + m − 1 = 2^6 × 3 × 5^7", 5_000_001, least_ratio=None),
        Row("Hash 1e8 bits to 5e7: the process's peak memory", gigabytes, "GB", most_ratio=4),
    ]


def _against_release(length: int) -> list[Row]:
    """No row where git lacks that commit, as in a shallow clone or an archive."""
    command = ["git", "show", f"{RELEASE}:qkdpost/qkdpost/toeplitz.py"]
    try:
        shown = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return []
    release = ModuleType("released_toeplitz")
    exec(shown.stdout, vars(release))
    key, seed = _key_and_seed(KEY_BITS)
    ours, theirs = (
        partial(hash_key, key, seed, key_bits=KEY_BITS, length=length)
        for hash_key in (toeplitz_hash, release.toeplitz_hash)
    )
    if ours() != theirs():
        raise RuntimeError(f"the hash differs from release {RELEASE}'s")
    now, then = (KEY_BITS / 1e6 / seconds for seconds in best_seconds(ours, theirs, rounds=9))
    baseline = f"release {RELEASE}, loaded by `git show`"
    return [Row("Hash 1e7 bits to 3e6", now, "Mbit/s", baseline, then, least_ratio=1.4)]


def _compare(work: str, length: int, least_ratio: float | None) -> Row:
    from galois import GF2
    from randextract import ToeplitzHashing

    key, seed = _key_and_seed(KEY_BITS)
    hash_key = partial(toeplitz_hash, key, seed, key_bits=KEY_BITS, length=length)
    (ours,) = best_seconds(hash_key, rounds=3)

    peer = ToeplitzHashing(KEY_BITS, length)
    key_array, seed_array = (GF2(np.unpackbits(np.frombuffer(b, np.uint8))) for b in (key, seed))
    start = time.perf_counter()
    expected = peer.extract(key_array, seed_array[: peer.seed_length])
    theirs = time.perf_counter() - start
    if np.packbits(np.asarray(expected)).tobytes() != hash_key():
        raise RuntimeError("the hash differs from randextract's")
    megabits = KEY_BITS / 1e6
    return Row(work, megabits / ours, "Mbit/s", "randextract", megabits / theirs, least_ratio)


def _key_and_seed(bits: int) -> tuple[bytes, bytes]:
    rng = np.random.default_rng(1)
    return rng.bytes(bits // 8), rng.bytes(bits // 4)


def _peak_gigabytes() -> float:
    key, seed = _key_and_seed(LARGE_KEY_BITS)
    toeplitz_hash(key, seed, key_bits=LARGE_KEY_BITS, length=LARGE_KEY_BITS // 2)
    # Not getrusage, whose peak a process inherits from its parent.
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024 / 1e9
