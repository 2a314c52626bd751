"""Writes tests/services/formats_v2. From tests/, run `python -m support.samples`.

Once a version is released, its folder is never written again.
"""

import hashlib
import shutil
import tempfile
from pathlib import Path

import numpy as np

from qkdpost import read_config
from qkdpost.logs import Replayer
from qkdpost_services import amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import ROOT
from support.blocks import batch
from support.ledgers import copy_of_version_1, rewrite

KEY, SEED = bytes(range(250)) * 100, bytes(range(1, 251)) * 200
"""What block 1 of the samples was hashed with."""


def known_records(stream):
    """The records whose landmarks the sample holds. No library's random numbers go into them."""
    noise = np.frombuffer(hashlib.shake_128(b"formats_v2").digest(8000), np.uint8)
    return batch(stream, None, np.cumsum(noise[:4000] // 2 + 1), noise[4000:] & 0x31 | 0x80)


def write_version_2(folder):
    """Version 1's files, the ledger upgraded and shown some records, and block 1's fingerprint."""
    with tempfile.TemporaryDirectory() as name:
        old = copy_of_version_1(Path(name)).parent
        with Bookkeeper(read_config(old / "link.toml"), old / "link.ledger") as book:
            Replayer(book.engine, print, book.lookout).apply(known_records("first"))
            book.commit()
        rewrite(unhashed := copy_of_version_1(Path(name, "again")), 1, lambda result: None)
        amplify(KEY, SEED, ledger=unhashed, block=1)
        next(unhashed.parent.glob("*.fingerprints")).rename(old / "keys.fingerprints")
        shutil.copytree(old, folder, ignore=shutil.ignore_patterns("*.lock"), dirs_exist_ok=True)


if __name__ == "__main__":
    write_version_2(ROOT / "tests/services/formats_v2")
