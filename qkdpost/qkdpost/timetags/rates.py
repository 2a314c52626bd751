"""Refusing clicks that come faster than any detector gives them: the file was read wrongly."""

from collections.abc import Iterable, Iterator

import numpy as np

from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import NO_TAGS, SYNC, Tags, join

BURST_CLICKS, BURST_PS = 32, 8_000
"""4e9 a second. The quickest taggers' inputs are dead for over twice as long after each tag."""


def believable(chunks: Iterable[Tags], source: Source) -> Iterator[Tags]:
    """The same tags, which are in order, until one channel has such a burst."""
    recent = NO_TAGS
    for tags in chunks:
        _check(tags, source)
        if len(recent) and int(tags.times[0]) - int(recent.times[-1]) < BURST_PS:
            near = tags.times.searchsorted(min(int(recent.times[-1]) + BURST_PS, 2**63 - 1))
            _check(join([recent, tags[:near]]), source)
        since = max(int(tags.times[-1]) - BURST_PS, -(2**63))
        recent = join([part[part.times.searchsorted(since) :] for part in (recent, tags)])
        yield tags


def _check(tags: Tags, source: Source) -> None:
    # A burst holds two of these samples, which is quick to rule out.
    samples = tags.times[:: BURST_CLICKS // 2].view(np.uint64)
    if not (samples[1:] - samples[:-1] < BURST_PS).any():
        return
    tags = tags.take(tags.channels.argsort(kind="stable"))
    first, last = tags[: 1 - BURST_CLICKS], tags[BURST_CLICKS - 1 :]
    spans = (last.times - first.times).view(np.uint64)
    bursts = (first.channels == last.channels) & (first.channels > SYNC) & (spans < BURST_PS)
    if bursts.any():
        index = int(bursts.argmax())
        raise source.error(
            f"one channel has {BURST_CLICKS} clicks within {spans[index]:,} ps, from "
            f"{first.times[index]:,} ps on: no detector clicks so fast, and no tagger is that "
            "fast. Check --format, or a table's --time-unit and --columns"
        )
