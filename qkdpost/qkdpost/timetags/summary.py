"""What a time-tag file holds."""

from collections import Counter
from typing import Any

import numpy as np

from qkdpost.timetags.reader import TagReader
from qkdpost.timetags.tags import LOST, SYNC, Channels

MAX_CHANNELS = 1024


def summarize(reader: TagReader) -> dict[str, Any]:
    """Read all tags, and return the map that `qkdpost tags --json` prints."""
    clicks: Counter[int] = Counter()
    first = last = None
    for tags in reader:
        first, last = int(tags.times[0]) if first is None else first, int(tags.times[-1])
        clicks.update(_count(tags.channels))
        if len(clicks) > MAX_CHANNELS:
            raise reader.source.error(f"it has over {MAX_CHANNELS} channels. Is --format right?")
    del clicks[LOST]
    tally = reader.source.tally
    sync = clicks.pop(SYNC, tally["sync"])
    others = ("overflows", "markers", "dummies", "self_tests", "double_clicks", "steps_back")
    return {
        "format": reader.format,
        "records": tally["records"],
        "clicks": {str(channel): clicks[channel] for channel in sorted(clicks)},
        "sync": sync,
        **{name: tally[name] for name in others},
        "first_ps": first,
        "last_ps": last,
        "sync_period_ps": reader.source.sync_period_ps,
        "warnings": reader.warnings,
    }


def _count(channels: Channels) -> dict[int, int]:
    values, counts = np.unique(channels, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))
