"""What a site must not forget. Changes count from `commit` on, all of them or none."""

from collections.abc import Iterable
from typing import Any, Literal

import msgpack

Deed = tuple[Literal["offer", "confirm", "withdraw"], bytes]
"""A key is offered to the stock. Then all that were offered are confirmed, or withdrawn."""
HOLD_KEY_BITS = "raw/", "notes"
"""How the names start of which no trace may be left. A spent one-time key tells nothing."""
WERE_SENT = "step", "reply"
"""Names whose values are public."""


class Memory:
    """This one lives in RAM. A site's folder overrides `_read` and `_write`."""

    def __init__(self) -> None:
        self.saved: dict[str, bytes] = {}
        self.keys: list[bytes] = []
        self._offered: list[bytes] = []
        self._changes: dict[str, bytes | None] = {}
        self._deeds: list[Deed] = []

    def get(self, name: str, default: Any = None) -> Any:
        data = self._changes[name] if name in self._changes else self._read(name)
        return default if data is None else msgpack.unpackb(data)

    def put(self, name: str, value: object) -> None:
        self._changes[name] = msgpack.packb(value)

    def drop(self, name: str) -> None:
        self._changes[name] = None

    def pop(self, name: str) -> Any:
        value = self.get(name)
        self.drop(name)
        return value

    def stock(self, deed: Deed) -> None:
        self._deeds.append(deed)

    def commit(self) -> None:
        """After a failure the site must start again, from what was committed before."""
        changes, deeds, self._changes, self._deeds = self._changes, self._deeds, {}, []
        if changes or deeds:
            self._write(changes, deeds)

    def _read(self, name: str) -> bytes | None:
        return self.saved.get(name)

    def _write(self, changes: dict[str, bytes | None], deeds: Iterable[Deed]) -> None:
        for name, data in changes.items():
            if data is None:
                self.saved.pop(name, None)
            else:
                self.saved[name] = data
        for deed, key in deeds:
            if deed == "confirm":
                self.keys += self._offered
            self._offered = [*self._offered, key] if deed == "offer" else []
