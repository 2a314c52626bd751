"""The rule that a block is hashed under one seed only. It works beside a running service."""

import sqlite3

from qkdpost import Counts, InputError, Result, correction
from qkdpost_services.storage.ledger import schema
from qkdpost_services.storage.ledger.reader import LedgerReader


class SeedRegister(LedgerReader):
    """A ledger, opened to write nothing but seeds' digests."""

    def _connect(self) -> sqlite3.Connection:
        return self._connect_to_existing("mode=rw")

    def hashable_block(self, block: int) -> Result:
        """The block's result, if it is final and has a key."""
        result = self.block(block)
        if result["status"] == "provisional":
            raise InputError(
                f"block {block} is provisional: its length is a forecast. "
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

    def claim(self, block: int, digest: str, length: int) -> None:
        """Bind the block to a seed for good. Two hashes of one key would reveal too much of it."""
        with schema.transaction(self._db, self.path):
            if self.hashable_block(block)["length_bits"] != length:
                raise InputError(f"block {block} was amended while it was hashed: try again")
            self._db.execute("INSERT OR IGNORE INTO seeds VALUES (?, ?)", (block, digest))
            [(first,)] = self._query("SELECT digest FROM seeds WHERE block = ?", block)
        if first != digest:
            raise InputError(
                f"block {block} was hashed under another seed (digest {first[:12]}…, not "
                f"{digest[:12]}…): a block is hashed under one seed only"
            )
