"""Times by Alice's clock: between two sync tags, time is stretched to the nominal length."""

from collections.abc import Iterable, Iterator

import numpy as np

from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import SYNC, Tags, join

MAX_WAITING_CLICKS = 2**23
_FIRST_SYNCS = 10


class SyncClock:
    """Takes the SYNC tags out of a stream, and puts the others on the syncs' scale.

    Sync tags may be missing, as behind a tagger's filter. Clicks before the first sync and after
    the last have no place on the scale.
    """

    def __init__(self, chunks: Iterable[Tags], stated_ps: float | None, source: Source) -> None:
        self._chunks, self._source = iter(chunks), source
        self._first = self._read_first_syncs()
        syncs = self._first.times[self._first.channels == SYNC][:_FIRST_SYNCS]
        self.spacing_ps = float(np.median(np.diff(syncs)))
        """What the first sync tags measure."""
        self._step_ps = stated_ps or self.spacing_ps
        self.period_ps = max(1, round(self._step_ps))
        """From one sync to the next, on the new scale."""

    def _read_first_syncs(self) -> Tags:
        pieces: list[Tags] = []
        syncs = waiting = 0
        while syncs < _FIRST_SYNCS and waiting <= MAX_WAITING_CLICKS:
            if (tags := next(self._chunks, None)) is None:
                break
            pieces.append(tags)
            syncs += int(np.count_nonzero(tags.channels == SYNC))
            waiting += len(tags)
        if syncs < 2:
            raise self._source.error(
                f"sift.sync_channel has {syncs} tags beside {waiting - syncs:,} clicks: "
                "`qkdpost tags` lists the file's channels"
            )
        return join(pieces)

    def __iter__(self) -> Iterator[Tags]:
        start = int((self._first.channels == SYNC).argmax())
        self._latest, self._count = int(self._first.times[start]), 0
        self._waiting: list[Tags] = []
        yield self._rescale(self._first[start:])
        for tags in self._chunks:
            yield self._rescale(tags)

    def _rescale(self, tags: Tags) -> Tags:
        is_sync = tags.channels == SYNC
        if not len(places := is_sync.nonzero()[0]):
            self._wait(tags)
            return tags[:0]
        last = int(places[-1])
        clicks = join([*self._waiting, tags.take((~is_sync[:last]).nonzero()[0])])
        counts = np.diff(places, prepend=-1 - sum(map(len, self._waiting))) - 1
        self._waiting = [tags[last + 1 :]]

        syncs = np.append(self._latest, tags.times.take(places))
        lengths = np.diff(syncs)
        steps = np.rint(lengths / self._step_ps).astype(np.int64)
        ends = self._count + steps.cumsum()
        self._latest, self._count = int(syncs[-1]), int(ends[-1])

        used = (counts > 0).nonzero()[0]  # the intervals between syncs that hold clicks
        counts, steps = counts.take(used), steps.take(used)
        stretch = steps * self.period_ps / np.maximum(lengths.take(used), 1)
        since_sync = (clicks.times - syncs.take(used).repeat(counts)).astype(np.float64)
        since_sync *= stretch.repeat(counts)
        times = ((ends.take(used) - steps) * self.period_ps).repeat(counts)
        times += since_sync.astype(np.int64)
        return Tags(times, clicks.channels)

    def _wait(self, clicks: Tags) -> None:
        self._waiting.append(clicks)
        if len(self._waiting) > 256:
            self._waiting = [join(self._waiting)]
        if sum(map(len, self._waiting)) > MAX_WAITING_CLICKS:
            raise self._source.error(
                f"the sync stops at {self._latest} ps: over {MAX_WAITING_CLICKS:,} clicks follow "
                "without a tag on sift.sync_channel"
            )
