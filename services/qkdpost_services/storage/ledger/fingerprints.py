"""Which key was hashed for which block. A digest of a key is as secret as the key.

So it stays out of the ledger, in a file beside it that only the user who hashed can read.
"""

import hashlib
import json
import os
import re
from contextlib import closing
from pathlib import Path

from qkdpost import InputError, Result
from qkdpost_services.storage.ledger import connection
from qkdpost_services.storage.ledger.seals import Chain
from qkdpost_services.storage.ledger.seeds import SeedRegister, check_same_seed

VERSION = 1


def claim(register: SeedRegister, result: Result, key: bytes, seed: str) -> str | None:
    """Bind a block to its key and its seed's digest. Returns what could not be checked."""
    path, block = path_of(register), result["block"] or 0
    fingerprint = hashlib.sha256(key).hexdigest()
    # By its pulses, since a restored backup gives block numbers out again.
    pulses = json.dumps([result["stream"], result["segments"][0][0], result["segments"][-1][1]])
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    path.chmod(0o600)
    with closing(connection.open_database(path, "mode=rw", patience=30)) as db:
        known = Chain(db, path, "fingerprints", "key", "value")
        with connection.refusing(path):
            db.execute("PRAGMA synchronous = EXTRA")
        with connection.transaction(db, path, "the keys' fingerprints"):
            [(version,)] = db.execute("PRAGMA user_version")
            if version > VERSION:
                raise InputError(f"{path}: format version {version}: this release reads {VERSION}")
            if not version:
                db.execute("CREATE TABLE fingerprints (key TEXT PRIMARY KEY, value, next, seal)")
                db.execute(f"PRAGMA user_version = {VERSION}")
                known.start("", None)
            if (used := known.get(fingerprint)) and (owner := json.loads(used[0]))[1] != pulses:
                raise InputError(
                    f"this key was hashed for block {owner[0]}: block {block} needs its own bits"
                )
            warning = None
            if first := known.get(pulses):
                first_key, first_seed = json.loads(first[0])
                check_same_seed(block, first_seed, seed)
                if first_key != fingerprint:
                    raise InputError(
                        f"block {block} was hashed with another key: a block gives one secret "
                        "only. If the first key was wrong, discard the block."
                    )
            elif register.is_hashed(block):
                warning = _unchecked(path, f"block {block} was", "it is the same key as then")
            else:
                if not version and register.any_hashed():
                    warning = _unchecked(path, "other blocks were", "this key is none of theirs")
                known.put(pulses, json.dumps([fingerprint, seed]))
            known.put(fingerprint, json.dumps([block, pulses]))
            register.claim(block, seed, result["length_bits"])
    return warning


def _unchecked(path: Path, which: str, what: str) -> str:
    return (
        f"Nothing checks that {what}: {which} hashed by another user or an earlier release, or "
        f"{path} was lost."
    )


def path_of(register: SeedRegister) -> Path:
    user = os.geteuid() if hasattr(os, "geteuid") else os.environ.get("USERNAME", "user")
    name = re.sub(r"[^\w-]", "_", f"private-{user}-{register.id}")
    return register.path.resolve().with_name(f"{name}.fingerprints")
