"""What a link has measured, from a ledger or a counts file, as one set of counts to fit."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qkdpost import Config, Counts, InputError, Link, Result, Security, read_counts
from qkdpost.config.changes import Changes
from qkdpost.config.schema import spelling
from qkdpost.counts import KeyCounts, TestCounts
from qkdpost.figures import covered_pulses
from qkdpost_services.storage.ledger import LedgerReader

_SQLITE_HEADER = b"SQLite format 3\0"


@dataclass(frozen=True)
class History:
    counts: Counts
    pulses: int | None
    config: Config
    """The settings that gave the counts."""
    description: str


def read_history(path: Path, pulses: int | None, after: int, changes: Changes) -> History:
    """`pulses` is for a counts file, and `after` for a ledger."""
    if not _is_ledger(path):
        if after:
            raise InputError(f"--after is for a ledger, and {path} is not one")
        counts = read_counts(path, _about_the_bases(changes))
        return History(counts, pulses, _config_of(counts, counts.key_bits, None), str(path))
    if pulses:
        raise InputError(f"--pulses is for a counts file: the ledger {path} knows its own")

    pool = None
    with LedgerReader(path) as ledger:
        for result in ledger.blocks(after):
            counts = Counts.parse(result["counts"], f"{path}, block {result['block']}")
            if result["status"] == "discarded" or counts.test.unknown:
                continue
            if pool is None or pool.newest.difference(counts):
                pool = _Pool(result, counts)
            pool.add(result, counts)
    if pool is None:
        raise InputError(
            f"{path}: has no block{f' after {after}' * bool(after)} to fit; discarded blocks, "
            "and those with unknown test outcomes, are left out"
        )
    span = (
        f"blocks {pool.first} to {pool.last}" if pool.last != pool.first else f"block {pool.last}"
    )
    config = _config_of(pool.newest, pool.largest, pool.method)
    return History(pool.counts(), pool.pulses, config, f"{span} of {path}")


def _about_the_bases(changes: Changes) -> Changes:
    """What a table of counts cannot say. Other changes are to today's settings, not to the past."""
    names = spelling("link.key_basis"), spelling("link.key_basis_probability")
    return {name: value for name, value in changes.items() if spelling(name) in names}


def _is_ledger(path: Path) -> bool:
    if not path.is_file():
        return False  # a pipe can be read only once
    with path.open("rb") as file:
        return file.read(len(_SQLITE_HEADER)) == _SQLITE_HEADER


class _Pool:
    """The sums over a run of blocks with the same settings."""

    def __init__(self, result: Result, counts: Counts) -> None:
        self.first, self.newest = result["block"], counts
        self.pulses = self.largest = 0
        self._sums = np.zeros((4, len(counts.intensities)), dtype=np.int64)
        self._key_errors_known = True

    def add(self, result: Result, counts: Counts) -> None:
        self.last, self.method, self.newest = result["block"], result["method"], counts
        self.pulses += covered_pulses(result)
        self.largest = max(self.largest, counts.key_bits)
        self._key_errors_known &= counts.key.errors is not None
        key, test = counts.key, counts.test
        key_errors = key.errors or [0] * len(key.detections)
        self._sums += [key.detections, key_errors, test.detections, test.errors]

    def counts(self) -> Counts:
        N, M, n, m = self._sums
        key = KeyCounts(detections=N, errors=M if self._key_errors_known else None)
        return self.newest.replace(key=key, test=TestCounts(detections=n, errors=m))


def _config_of(counts: Counts, raw_key_bits: int, method: str | None) -> Config:
    security = counts.model_dump(include=set(Security.model_fields))
    return Config(
        link=counts.model_dump(include=set(Link.model_fields)),
        security=security | {"method": method},
        block={"key_detections": max(1, raw_key_bits)},
    )
