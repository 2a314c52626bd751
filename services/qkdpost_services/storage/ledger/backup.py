"""A checked copy of a ledger, made in one read so that a busy service cannot hold it up."""

import os
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from qkdpost import InputError, StorageError
from qkdpost.formats.key_file import sync_folder
from qkdpost_services.storage.ledger import connection, schema, wal
from qkdpost_services.storage.ledger.connection import Damage
from qkdpost_services.storage.ledger.reader import LedgerReader

_SIDE_FILES = ("-wal", "-shm", "-journal", ".lock")


class Original(LedgerReader):
    def back_up(self, out: Path) -> int:
        """Returns the number of blocks. A damaged ledger's copy is kept if it replaces nothing."""
        wal.check_one_name(self.path)
        target = out.resolve()
        self._check_replaceable(out)
        handle, name = tempfile.mkstemp(".part", f".{target.name[:40]}.", target.parent)
        os.close(handle)
        draft, damage, blocks = Path(name), None, 0
        try:
            self._read(lambda: self._copy(draft, out))
            try:
                with Original(draft) as copy:
                    blocks = copy._check()
            except Damage as error:
                kept = "was left as it was" if target.exists() else "has the same damage"
                damage = Damage(self.path, f"{error.what}. {out} {kept}.")
                if target.exists():
                    raise damage from None
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.chmod(self.path.stat().st_mode & 0o666 | 0o600)
            self._check_replaceable(out)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(target.parent)
        if damage:
            raise damage
        return blocks

    def _copy(self, draft: Path, out: Path) -> None:
        try:
            with closing(connection.open_database(draft, "mode=rw", patience=0)) as copy:
                self._db.backup(copy)
                # One file, which opens anywhere. Whatever writes to it turns WAL mode on again.
                copy.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise StorageError(f"{out}: was not written: {error}") from None

    def _check(self) -> int:
        blocks = sum(1 for _ in self.blocks())
        [(verdict,)] = self._read(lambda: self._db.execute("PRAGMA integrity_check(1)").fetchall())
        if verdict != "ok":
            raise Damage(self.path, " ".join(verdict.split()))
        for table, blank in schema.CHAINS.items() if self._is_sealed() else ():
            schema.chain(self._db, self.path, table).check(next(iter(blank.values())))
        return blocks

    def _check_replaceable(self, out: Path) -> None:
        if not out.resolve().parent.is_dir():
            raise InputError(f"{out}: the folder {out.resolve().parent} does not exist")
        if out.resolve().name.endswith(_SIDE_FILES):
            raise InputError(f"{out}: is named like a ledger's side file. Choose another name.")
        if wal.beside(out).exists() or (out.exists() and not self._supersedes(out)):
            raise InputError(
                f"{out}: is taken, and only an earlier, unused backup of the same ledger is "
                "replaced. Choose another name."
            )

    def _supersedes(self, out: Path) -> bool:
        if not out.is_file():
            return False
        with out.open("rb") as file:
            if file.read(20)[18:] != b"\1\1":  # not in WAL mode, so never written to
                return False
        with suppress(InputError), Original(out) as earlier:
            last = earlier.totals().blocks
            return (
                earlier._state("id") == self._state("id")
                and (earlier._state("changes") or 0) <= (self._state("changes") or 0)
                and (not last or earlier._row(last).closed_at == self._row(last).closed_at)
            )
        return False
