"""Putting tags in order of time, across the edges of the chunks that they come in."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import Tags, Times, join

MAX_STEP_BACK_PS = 10**9
"""A millisecond. A real S-Fifteen capture steps back by 97 µs."""

MAX_HELD_TAGS = 2**22

_SWAP_ROUNDS, _TAGS_PER_STEP_BACK = 8, 32
"""With more disorder than this, a whole sort is quicker than swapping neighbours."""


def checked(chunks: Iterable[Tags], source: Source) -> Iterator[tuple[Tags, bool]]:
    """Each chunk and whether it is in order, as long as no tag is too late to be sorted in."""
    latest, previous = None, None
    for tags in filter(len, chunks):
        times = tags.times
        if latest is None or previous is None:
            latest = previous = int(times[0])
        steps_back = np.count_nonzero(times[1:] < times[:-1])
        source.tally["steps_back"] += int(steps_back) + (int(times[0]) < previous)
        if steps_back or times[0] < latest:
            _check_lateness(times, latest, source)
        previous = int(times[-1])
        latest = max(latest, int(times.max()) if steps_back else previous)
        yield tags, not steps_back


def _check_lateness(times: Times, latest: int, source: Source) -> None:
    before = np.maximum(np.maximum.accumulate(times), latest)
    # As unsigned numbers, the differences are right even where they pass 2⁶³.
    late = (before - times).view(np.uint64) > MAX_STEP_BACK_PS
    if late.any():
        index = late.argmax()
        raise source.error(
            f"a tag at {times[index]} ps follows one at {before[index]} ps: time may step back "
            "by 1 ms at most. Is --format right, and is this one recording?"
        )


def in_order(chunks: Iterable[tuple[Tags, bool]], window_ps: int, source: Source) -> Iterator[Tags]:
    """Sort tags that are at most `window_ps` late. Equal times keep their order.

    Each chunk comes with whether it is known to be in order. Such chunks are not copied.
    """
    held: deque[Tags] = deque()
    for tags, ordered in chunks:
        earliest = tags.times[0] if ordered else tags.times.min()
        overlap: list[Tags] = []
        while held and held[-1].times[-1] > earliest:
            last = held.pop()
            stays = int(last.times.searchsorted(earliest, side="right"))
            overlap.insert(0, last[stays:])
            if stays:
                held.append(last[:stays])
        if overlap or not ordered:
            tags = by_time(join([*overlap, tags]))
        held.append(tags)
        settled = int(tags.times[-1]) - window_ps
        while int(held[0].times[-1]) < settled:
            yield held.popleft()
        if int(held[0].times[0]) < settled:
            ready = int(held[0].times.searchsorted(settled))
            yield held[0][:ready]
            held[0] = held[0][ready:]
        if len(held) > 64:  # a pipe's crumbs
            held = deque([join(held)])
        if sum(map(len, held)) > MAX_HELD_TAGS:
            raise source.error(
                f"over {MAX_HELD_TAGS:,} tags lie within {window_ps:,} ps of {tags.times[-1]} ps: "
                "no tagger is that fast. Is --format right?"
            )
    yield from held


def by_time(tags: Tags) -> Tags:
    """A stable sort. Detectors' delays put only a few neighbours in the wrong order."""
    falls = (tags.times[1:] < tags.times[:-1]).nonzero()[0]
    if not len(falls):
        return tags
    if len(falls) * _TAGS_PER_STEP_BACK <= len(tags):
        tags = Tags(tags.times.copy(), tags.channels.copy())
        for _ in range(_SWAP_ROUNDS):
            if not len(falls := _swap(tags, falls)):
                return tags
    return tags.take(tags.times.argsort(kind="stable"))


def _swap(tags: Tags, falls: NDArray[np.intp]) -> NDArray[np.intp]:
    """Swap the tags at `falls` with the next ones. Return the places where time still falls."""
    apart = np.ones(len(falls), np.bool_)  # no tag may be in two swaps at once
    apart[1:] = falls[1:] - falls[:-1] > 1
    left, right = falls[apart], falls[apart] + 1
    for column in tags.times, tags.channels:
        column[left], column[right] = column[right], column[left]
    near = np.concatenate([falls[falls > 0] - 1, falls[falls < len(tags) - 2] + 1])
    return np.unique(near[tags.times[near + 1] < tags.times[near]])
