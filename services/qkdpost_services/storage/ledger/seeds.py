"""The rule that a block is hashed under one seed only. It works beside a running service."""

import sqlite3
import time

from qkdpost import Counts, InputError, Result, correction, key_length
from qkdpost_services.storage.ledger import schema, wal
from qkdpost_services.storage.ledger.connection import refusing
from qkdpost_services.storage.ledger.reader import LedgerReader

# Solvers and machines differ by this much in a length.
_SLACK_BITS, _SLACK_SHARE = 8, 1e-4


class SeedRegister(LedgerReader):
    """A ledger, opened to write nothing but seeds' digests."""

    def _connect(self) -> sqlite3.Connection:
        if self.path.is_file():
            wal.check_one_name(self.path)
        return self._connect_to_existing("mode=rw")

    @property
    def id(self) -> str:
        return str(self._state("id"))

    def is_hashed(self, block: int) -> bool:
        return self._row(block).seed is not None

    def hashed_blocks(self) -> int:
        return int(self._read(lambda: self._db.execute("SELECT count(*) FROM seeds").fetchone())[0])

    def hashable_block(self, block: int) -> Result:
        """The block's result, if it is final and has a key."""
        result = self.block(block)
        if result["status"] == "provisional":
            raise InputError(
                f"block {block} is provisional: its leak is only an estimate. "
                "Report error correction's leak with `qkdpost finalize` first."
            )
        if "misfit" in result and result["status"] == "final":
            raise InputError(f"block {block}'s length cannot be trusted. {result['misfit']}")
        if not result["length_bits"]:
            raise InputError(f"block {block} has no key to keep. {result.get('reason')}")
        counts = Counts(**result["counts"])
        if rule := correction.stored_leak_fault(counts):
            raise InputError(
                f"block {block}: leak_bits = {counts.leak}: {rule} Correct the report with "
                "`qkdpost finalize --amend`, or discard the block."
            )
        return result

    def verify(self, result: Result) -> None:
        """Refuse a length that the counts do not give, and a block that overlaps a neighbour."""
        block, stored = result["block"] or 0, result["length_bits"]
        again = key_length(Counts.parse(result["counts"], f"block {block}"), result["method"])
        if stored > (length := again["length_bits"]) + _SLACK_BITS + _SLACK_SHARE * length:
            why = "The ledger is damaged, or an earlier release gave too long a key."
            raise InputError(
                f"block {block} is stored with {stored:,} bits, but its counts give {length:,}. "
                f"{again.get('reason', why)} Discard the block."
            )
        for row in filter(None, map(self._intact, (block - 1, block + 1))):
            if _overlap(result, other := row.result) and "misfit" not in other:
                raise InputError(
                    f"block {block} shares pulses with block {row.id}, as two writers could cause "
                    "in version 1. Discard both, and destroy any key made of them."
                )

    def claim(self, block: int, digest: str, length: int) -> None:
        """Bind the block to a seed for good. Two hashes of one key would reveal too much of it."""
        with refusing(self.path):
            self._db.execute("PRAGMA journal_mode = WAL")  # a backup is no longer a mere copy
        with schema.transaction(self._db, self.path):
            if self.hashable_block(block)["length_bits"] != length:
                raise InputError(f"block {block} was amended while it was hashed: try again")
            if (row := self._row(block)).seed is not None:
                check_same_seed(block, row.seed, digest)
            elif self._is_sealed():
                row = row._replace(seed=digest, hashed_at=time.time())
                self._db.execute("INSERT INTO seeds VALUES (?, ?, ?)", (block, *row[-2:]))
                row.update(self._db)
            else:
                self._db.execute("INSERT INTO seeds VALUES (?, ?)", (block, digest))
        wal.fold(self._db, "PASSIVE")


def check_same_seed(block: int, first: str, digest: str) -> None:
    if first != digest:
        raise InputError(
            f"block {block} was hashed under another seed (digest {first[:12]}…, not "
            f"{digest[:12]}…): a block is hashed under one seed only"
        )


def _overlap(one: Result, other: Result) -> bool:
    ours, theirs = one["segments"], other["segments"]
    meet = ours[0][0] <= theirs[-1][1] and theirs[0][0] <= ours[-1][1]
    return meet and one["stream"] == other["stream"]
