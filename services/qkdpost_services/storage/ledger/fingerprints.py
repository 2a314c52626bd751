"""Which key was hashed for which block. A digest of a key is as secret as the key.

So it stays out of the ledger, in a file beside it that only the user who hashed can read.
"""

import hashlib
import json
import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from qkdpost import InputError, Result
from qkdpost_services.storage.ledger import connection
from qkdpost_services.storage.ledger.connection import Unreadable
from qkdpost_services.storage.ledger.seals import Chain
from qkdpost_services.storage.ledger.seeds import SeedRegister, check_same_seed

VERSION = 1
_SEEN = "seen"
"""The row with the number of the ledger's hashed blocks, as of this user's last."""


class _Hash(NamedTuple):
    block: int
    end: int
    key: str
    seed: str


def claim(register: SeedRegister, result: Result, key: bytes, seed: str) -> str | None:
    """Bind a block to its key and its seed's digest. Returns what could not be checked."""
    path = path_of(register)
    try:
        return _claim(path, register, result, key, seed)
    except Unreadable as error:
        if error.path != path:
            raise
        # In other words, since a row's key may be a key's digest.
        raise InputError(
            f"{path}: cannot be read. Put a copy of it back, or move it away: amplify then cannot "
            "tell whether a key was hashed before."
        ) from None


def _claim(path: Path, register: SeedRegister, result: Result, key: bytes, seed: str) -> str | None:
    block = result["block"] or 0
    fingerprint = hashlib.sha256(key).hexdigest()
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    path.chmod(0o600)
    with closing(connection.open_database(path, "mode=rw", patience=30)) as db:
        known = Chain(db, path, "fingerprints", "key", "value")
        with connection.refusing(path):
            db.execute("PRAGMA synchronous = EXTRA")
        with connection.transaction(db, path, "the keys' fingerprints"):
            _prepare(db, path, known)
            # By its pulses, since a restored backup gives block numbers out again.
            pulses, first = _earlier_hash(known, result)
            if (used := known.get(fingerprint)) and (owner := json.loads(used[0]))[1] != pulses:
                raise InputError(
                    f"this key was hashed for block {owner[0]}: block {block} needs its own bits"
                )
            warning, hashed = None, register.hashed_blocks()
            if first:
                check_same_seed(block, first.seed, seed)
                if first.key != fingerprint:
                    raise InputError(
                        f"block {block} was hashed with another key: a block gives one secret "
                        "only. If the first key was wrong, discard the block."
                    )
            else:
                (seen,) = known.get(_SEEN) or (0,)
                if again := register.is_hashed(block):
                    warning = _unchecked(path, f"block {block} was", "it is the same key as then")
                elif hashed > seen:
                    warning = _unchecked(path, "other blocks were", "this key is none of theirs")
                known.put(_SEEN, min(seen + 1, hashed) if again else hashed + 1)
                known.put(pulses, json.dumps(_Hash(block, _end(result), fingerprint, seed)))
            known.put(fingerprint, json.dumps([block, pulses]))
            register.claim(block, seed, result["length_bits"])
    return warning


def _prepare(db: sqlite3.Connection, path: Path, known: Chain) -> None:
    [(version,)] = db.execute("PRAGMA user_version")
    if version > VERSION:
        raise InputError(f"{path}: format version {version}: this release reads {VERSION}")
    if not version:
        db.execute("CREATE TABLE fingerprints (key TEXT PRIMARY KEY, value, next, seal)")
        db.execute(f"PRAGMA user_version = {VERSION}")
        known.start("", None)


def _earlier_hash(known: Chain, result: Result) -> tuple[str, _Hash | None]:
    """The row's key for a block's pulses, and their hash. Refuses if only some were hashed."""
    # Padded, so that a stream's rows lie in the order of their pulses.
    stream, start, end = f"{json.dumps(result['stream'])} ", result["segments"][0][0], _end(result)
    pulses, (nearest, value) = f"{stream}{start:020}", known.floor(f"{stream}{end:020}")
    if not nearest.startswith(stream) or (found := _Hash(*json.loads(value))).end < start:
        return pulses, None
    if (nearest, found.end) != (pulses, end):
        raise InputError(
            f"block {result['block']} shares pulses with another that was hashed as block "
            f"{found.block}, before a backup was restored or in a copy of this ledger. Its bits "
            "would make a second key: discard it."
        )
    return pulses, found


def _end(result: Result) -> int:
    return result["segments"][-1][1]


def _unchecked(path: Path, which: str, what: str) -> str:
    return (
        f"Nothing checks that {what}: {which} hashed by another user, an earlier release or a run "
        f"that failed, or {path} was lost."
    )


def path_of(register: SeedRegister) -> Path:
    user = os.geteuid() if hasattr(os, "geteuid") else os.environ.get("USERNAME", "user")
    name = re.sub(r"[^\w-]", "_", f"private-{user}-{register.id}")
    return register.path.resolve().with_name(f"{name}.fingerprints")
