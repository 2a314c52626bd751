"""The ledger: one SQLite file with every block, the open block, and every stream's position."""

from qkdpost_services.storage.ledger.reader import LedgerReader
from qkdpost_services.storage.ledger.totals import Totals

__all__ = ["LedgerReader", "Totals"]
