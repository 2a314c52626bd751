"""Ledgers to damage, copy and hash, and a second user to open them."""

import json
import os
import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import ROOT, make_config
from support.blocks import batches, records

BITS, LEAK = 200_000, 40_000
CONFIG = make_config(block={"key_detections": BITS})
SEED, OTHER_SEED = (random.Random(number).randbytes(BITS // 4) for number in (-2, -3))
NOBODY = 65534


def key_of(number):
    return random.Random(f"key {number}").randbytes(BITS // 8)


def parts():
    """Four blocks, and some of a fifth."""
    return batches("s", *records(CONFIG, 1_700_000), 100_000)


def write_ledger(path):
    """Blocks 1 to 3 are final, 4 is provisional, and one is open."""
    with Bookkeeper(CONFIG, path) as book:
        for part in parts():
            book.accept(part)
        book.commit()
        for block in 1, 2, 3:
            book.ledger.finalize(block, LEAK)
    return path


def copy_of_version_1(folder):
    return shutil.copytree(ROOT / "tests/services/formats_v1", folder / "old") / "link.ledger"


def rewrite(path, block, change):
    """Let `change` edit a result in a version 1 ledger, and forget the seeds."""
    with closing(sqlite3.connect(path)) as db, db:
        [(text,)] = db.execute("SELECT result FROM blocks WHERE id = ?", [block])
        change(result := json.loads(text))
        row = json.dumps(result), result["length_bits"], block
        db.execute("UPDATE blocks SET result = ?, length_bits = ? WHERE id = ?", row)
        db.execute("DELETE FROM seeds")


def flip(path, offset, bit=0):
    with path.open("r+b") as file:
        file.seek(offset)
        changed = file.read(1)[0] ^ 1 << bit
        file.seek(offset)
        file.write(bytes([changed]))


LOAD_ALL = f"""
import os, sys, random, resource, sqlite3, encodings.idna, filelock, numpy.random, scipy.fft
from qkdpost import key_length, read_counts
from qkdpost_services import LedgerReader, amplify
from qkdpost_services.storage.ledger.writer import Ledger
key_length(read_counts({str(ROOT / "docs/examples/counts.json")!r}))
"""
"""For a process that will give up root, after which it may be unable to import anything."""

_START = f"""{LOAD_ALL}
from support.ledgers import *
if not os.geteuid():
    os.setgroups([0])
    os.setuid({NOBODY})
"""


def as_plain_user(code, folder):
    """Start a process that file modes hold for. It stays in the group of this one's files."""
    path = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    return subprocess.Popen(
        [sys.executable, "-u", "-c", _START + code],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
