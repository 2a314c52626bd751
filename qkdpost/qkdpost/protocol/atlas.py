"""The landmarks of what Alice has answered, by which she knows it again under other numbers."""

from qkdpost.copies import Atlas, Origin, Place
from qkdpost.protocol.memory import Memory


class RememberedAtlas(Atlas):
    def __init__(self, memory: Memory) -> None:
        super().__init__()
        self._memory = memory

    def place(self, digest: int) -> Place | None:
        saved = self._memory.get(f"landmark/{digest}")
        return super().place(digest) or (saved and Place(*saved))

    def origin(self, stream: str) -> Origin | None:
        saved = self._memory.get(f"origin/{stream}")
        return super().origin(stream) or (saved and Origin(*saved))

    def save(self) -> None:
        for digest, place in self.places.items():
            self._memory.put(f"landmark/{digest}", place)
        for stream, origin in self.origins.items():
            self._memory.put(f"origin/{stream}", origin)
        self.places, self.origins = {}, {}
