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
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import ROOT
from support.blocks import batch


def known_records(stream):
    """The records whose landmarks the sample holds. No library's random numbers go into them."""
    noise = np.frombuffer(hashlib.shake_128(b"formats_v2").digest(8000), np.uint8)
    return batch(stream, None, np.cumsum(noise[:4000] // 2 + 1), noise[4000:] & 0x31 | 0x80)


def write_version_2(folder):
    """Version 1's files, with the ledger upgraded and shown some records of its first stream."""
    with tempfile.TemporaryDirectory() as name:
        old = shutil.copytree(ROOT / "tests/services/formats_v1", Path(name, "old"))
        with Bookkeeper(read_config(old / "link.toml"), old / "link.ledger") as book:
            Replayer(book.engine, print, book.lookout).apply(known_records("first"))
            book.commit()
        shutil.copytree(old, folder, ignore=shutil.ignore_patterns("*.lock"), dirs_exist_ok=True)


if __name__ == "__main__":
    write_version_2(ROOT / "tests/services/formats_v2")
