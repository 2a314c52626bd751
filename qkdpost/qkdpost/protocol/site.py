"""What both sites have."""

from qkdpost.config import Config
from qkdpost.protocol.books import Books
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.pool import SIDES, Pool, Side
from qkdpost.protocol.terms import for_sites, pack_terms

FAILED_TAG = "a message's one-time tag failed: something between the sites has changed it."
RESTARTED = "a site was stopped while it was being corrected."


class Site:
    def __init__(self, side: Side, memory: Memory, config: Config) -> None:
        self.side, self.memory, self.config = side, memory, for_sites(config)
        self.terms = pack_terms(self.config)
        self.books = Books(memory, self.config, with_intensities=side == "bob")
        self.pools = [Pool(memory, each) for each in SIDES]
        self.own_pool, self.peers_pool = self.pools if side == "alice" else self.pools[::-1]

    def _check(self, message: bytes, signature: tuple[int, bytes]) -> bool:
        """A tag that fails is remembered until every unsettled block has been discarded."""
        genuine = self.peers_pool.check(signature[0], message, signature[1])
        if genuine is False:
            self.memory.put("spoilt", FAILED_TAG)
            self.memory.commit()
        return bool(genuine)
