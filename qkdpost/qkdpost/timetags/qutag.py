"""Binary files of qutools' quTAG: a 40-byte header, then a time and a channel in 10 bytes.

The layout is that of the maker's `tdcbase.h`.
"""

from collections.abc import Iterator

import numpy as np

from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import Tags

MAGIC = bytes.fromhex("87B391FA")

_HEADER_BYTES = 40
_RECORD = np.dtype([("time", "<i8"), ("channel", "<u2")])
_FIRST_MARKER, _LAST_MARKER = 100, 255


def read_qutag(source: Source) -> Iterator[Tags]:
    """The clicks of a file in the `binary` format, or in `raw`, which lacks the header."""
    if source.peek(len(MAGIC)) == MAGIC:
        source.header(_HEADER_BYTES)
    for records in source.records(_RECORD):
        tags = Tags(records["time"].astype(np.int64), records["channel"].astype(np.int32))
        if (highest := tags.channels.max()) > _LAST_MARKER:
            raise source.error(
                f"channel = {highest}: a quTAG has no such channel, so this may be its compressed "
                "format, which is not read. Record in the binary one, or convert the file with "
                "TDC_readTimestamps and TDC_writeTimestamps of the maker's library",
                int(tags.channels.argmax()),
            )
        if highest >= _FIRST_MARKER:
            tags = tags[tags.channels < _FIRST_MARKER]
            source.tally["markers"] += len(records) - len(tags)
        yield tags
