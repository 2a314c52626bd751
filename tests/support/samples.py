"""Writes a folder of tests/services. From tests/, run `python -m support.samples formats_v2`.

Once a version is released, its folder is never written again.
"""

import contextlib
import hashlib
import itertools
import json
import lzma
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from qkdpost import read_config
from qkdpost.logs import Replayer
from qkdpost.sifting.states import pack
from qkdpost_services import amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.memory import StoredMemory
from qkdpost_services.storage.site.pairing import make_pair
from qkdpost_services.storage.site.stock import Stock
from support import ROOT
from support.blocks import batch
from support.ledgers import copy_of_version_1, rewrite
from support.sites import CLICKS, Light, Sites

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


def site_run(sites, detections, relay=Sites.relay):
    """Two folders' next steps on a link that no library's random numbers go into."""
    noise = np.frombuffer(hashlib.shake_128(b"sites").digest(6 * 2_400_000), np.uint8).reshape(
        6, -1
    )
    intensity = np.uint8(noise[0] + noise[5] / 256 >= 76.8) + (noise[0] >= 192)
    basis, bit, bases = (noise[1:4] + noise[5] / 256 < [[76.8], [128], [76.8]]).view(np.uint8)
    pulses = np.flatnonzero(noise[4] < 256 * CLICKS[intensity] - 0.5)
    flips = np.where(bases == basis, noise[5] % 64 == 0, noise[5] % 2)
    seen = Light(pack(intensity, basis, bit), pulses, bases[pulses], (bit ^ flips)[pulses])
    with SiteDatabase(sites[0]) as alice, SiteDatabase(sites[1]) as bob:
        memories = {"alice": StoredMemory(alice), "bob": StoredMemory(bob)}
        memories["bob"].forget_uncommitted = lambda: None
        both = Sites(seen.pattern, memories, relay=relay)
        both.results = lambda: [result for result, _ in both.bob.books.settled_after(0)]
        return both.run(seen[:detections])


def write_site_version_1(folder):
    """A block in stock with one key taken at Alice's site, and an announcement still unanswered."""
    tagged = itertools.count()

    def stopping(message, deliver):
        if b"Announce" in message[:40] and next(tagged) == 3:
            raise SystemExit
        return deliver(message)

    with tempfile.TemporaryDirectory() as name:
        sites = make_pair(Path(name), authentication_bits=2**15, keep_days=36500)
        with contextlib.suppress(SystemExit):
            site_run(sites, None, stopping)
        with SiteDatabase(sites[0]) as alice:
            [key] = Stock(alice).take(1, 256, "alice", "bob")
        folder.mkdir()
        (folder / "taken.json").write_text(
            json.dumps([key.id, hashlib.sha256(key.secret).hexdigest()])
        )
        for site in sites:
            (folder / f"{site.name}.db.xz").write_bytes(
                lzma.compress((site / "site.db").read_bytes())
            )


if __name__ == "__main__":
    write = {"formats_v2": write_version_2, "formats_site_v1": write_site_version_1}[sys.argv[1]]
    write(ROOT / "tests/services" / sys.argv[1])
