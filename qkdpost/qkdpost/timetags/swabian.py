"""Headerless dumps of Swabian Instruments' Time Taggers: the 16-byte `Tag` of `TimeTagger.h`."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import LOST, SYNC, Tags

_RECORD = np.dtype(
    [("type", "u1"), ("reserved", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")]
)
_TAG, _ERROR, _OVERFLOW_BEGINS, _OVERFLOW_ENDS, _MISSED_EVENTS = range(5)
_NO_TIME = np.iinfo(np.int64).min


def read_swabian(source: Source) -> Iterator[Tags]:
    overflows = Overflows(source)
    for records in source.records(_RECORD):
        tags = Tags(records["time"].astype(np.int64), records["channel"].astype(np.int32))
        yield overflows.marked(tags, records["type"])


class Overflows:
    """Follows the records' types from chunk to chunk."""

    def __init__(self, source: Source) -> None:
        self._source, self._overflowing, self._latest = source, False, _NO_TIME

    def marked(self, tags: Tags, types: NDArray[np.uint8]) -> Tags:
        """The tags outside overflows, and a LOST tag for each error and overflow."""
        source = self._source
        if (bad := (types > _MISSED_EVENTS) | (types == _TAG) & (tags.channels <= SYNC)).any():
            index = int(bad.argmax())
            raise source.error(
                f"type = {types[index]}, channel = {tags.channels[index]}: this is no tag of a "
                "Dump file, whose types are 0 to 4. Replay a .ttbin file into a Dump first",
                index,
            )
        if self._overflowing or types.any():
            edges = np.flatnonzero((types == _OVERFLOW_BEGINS) | (types == _OVERFLOW_ENDS))
            states = np.append(self._overflowing, types[edges] == _OVERFLOW_BEGINS)
            inside = np.repeat(states, np.diff(edges, prepend=0, append=len(types)))
            self._overflowing = bool(states[-1])
            good = (types == _TAG) & ~inside
            source.tally["overflows"] += int(np.isin(types, (_ERROR, _OVERFLOW_BEGINS)).sum())
            # An error's own time means nothing, so every mark takes that of the last good tag.
            last_good = np.maximum.accumulate(np.where(good, tags.times, self._latest))
            marks = (types != _TAG) & (last_good != _NO_TIME)
            tags.times[marks], tags.channels[marks] = last_good[marks], LOST
            tags = tags[good | marks]
        self._latest = int(tags.times.max(initial=self._latest))
        return tags
