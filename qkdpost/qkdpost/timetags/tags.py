"""Time tags, as every reader gives them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]
Channels = NDArray[np.int32]
Selection = slice | NDArray[np.bool_]

LOST = -(2**31)
"""The channel of a tag that marks an overflow: the tagger lost tags just after its time."""

SYNC = LOST + 1
"""The channel of a PicoQuant device's sync input, which has no number."""

SELF_TEST = 2**20
"""Added to the channel of a tag from the tagger's self-test, where a source is asked for those."""


@dataclass(frozen=True, eq=False, repr=False)
class Tags:
    """Consecutive tags: a time in picoseconds and a channel for each."""

    times: Times
    channels: Channels

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: Selection) -> "Tags":
        return Tags(self.times[which], self.channels[which])

    def take(self, places: NDArray[np.intp]) -> "Tags":
        """The tags at `places`. Wrapping skips numpy's check of each place, and is fastest."""
        return Tags(self.times.take(places, mode="wrap"), self.channels.take(places, mode="wrap"))

    def __repr__(self) -> str:
        # No channels: which detector clicked is a key bit.
        return f"Tags({len(self)} tags)"


NO_TAGS = Tags(np.empty(0, np.int64), np.empty(0, np.int32))


def join(pieces: Sequence[Tags]) -> Tags:
    """The pieces' tags, one after another."""
    if len(pieces) < 2:
        return pieces[0] if pieces else NO_TAGS
    times = np.concatenate([piece.times for piece in pieces])
    return Tags(times, np.concatenate([piece.channels for piece in pieces]))
