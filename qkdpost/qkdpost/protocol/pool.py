"""The one-time keys, numbered from 0. Each direction has a pool, and both sites hold both."""

from dataclasses import asdict, dataclass
from typing import Literal

from qkdpost import authentication
from qkdpost.authentication import KEY_BYTES
from qkdpost.errors import QkdpostError
from qkdpost.protocol.memory import Memory

Side = Literal["alice", "bob"]
SIDES: tuple[Side, Side] = "alice", "bob"

USUAL_KEYS = 8192
_RESERVE_SHARE = 16


class EmptyPool(QkdpostError):
    """No more messages can be tagged."""


@dataclass
class _Extent:
    first: int = 0
    """The sender has used all before it; the receiver has seen a valid tag just before it."""
    end: int = 0
    full: int = 0
    """How many keys a refill aims at."""
    pieces: int = 0
    """Of all the messages that were checked."""


class Pool:
    """The keys with which `side` tags. Only `check` commits by itself."""

    def __init__(self, memory: Memory, side: Side) -> None:
        self._memory, self._name, self._side = memory, f"pool/{side}", side
        self._extent = _Extent(**memory.get(self._name, {}))

    @property
    def position(self) -> int:
        return self._extent.first

    @property
    def left(self) -> int:
        return self._extent.end - self._extent.first

    @property
    def bits(self) -> int:
        return 8 * KEY_BYTES * self.left

    @property
    def full(self) -> int:
        return self._extent.full

    @property
    def reserve(self) -> int:
        return self.full // _RESERVE_SHARE

    @property
    def pieces(self) -> int:
        return self._extent.pieces

    def fill(self, secret: bytes) -> None:
        """The first fill says how many keys make a full pool."""
        extent = self._extent
        for start in range(0, len(secret), KEY_BYTES):
            self._memory.put(f"{self._name}/{extent.end}", secret[start : start + KEY_BYTES])
            extent.end += 1
        extent.full = extent.full or extent.end
        self._save()

    def take(self, count: int) -> tuple[int, bytes]:
        """The sender's next keys, and the first one's position."""
        if self.left < count:
            raise EmptyPool(
                f"{self._side.title()}'s authentication key is used up, so the sites can no longer "
                "trust each other. Make new folders with `qkdpost pair`; the keys in stock stay "
                "good in the old ones"
            )
        first, secret = self.position, self.read(self.position, count)
        self.skip_to(first + count)
        return first, secret

    def tag(self, message: bytes) -> tuple[int, bytes]:
        position, key = self.take(1)
        return position, authentication.tag(key, message)

    def read(self, position: int, count: int) -> bytes:
        """Fewer bytes if any of these keys is spent."""
        numbers = range(position, position + count)
        return b"".join(self._memory.get(f"{self._name}/{number}", b"") for number in numbers)

    def check(self, position: int, message: bytes, tag: bytes) -> bool | None:
        """None if there is no such key. Otherwise it is spent on disk first, however this ends."""
        if not (key := self.read(position, 1)):
            return None
        self._memory.drop(f"{self._name}/{position}")
        self._extent.pieces += authentication.pieces(message)
        self._save()
        self._memory.commit()
        return authentication.is_genuine(key, message, tag)

    def skip_to(self, position: int) -> None:
        """Erase all the keys before it."""
        for number in range(self.position, position):
            self._memory.drop(f"{self._name}/{number}")
        self._extent.first = max(self.position, position)
        self._save()

    def _save(self) -> None:
        self._memory.put(self._name, asdict(self._extent))
