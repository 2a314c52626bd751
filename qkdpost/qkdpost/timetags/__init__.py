"""Streaming readers for time taggers' files. Times are whole picoseconds, as 64-bit integers."""

from qkdpost.timetags.reader import FORMATS, TagReader, open_tags
from qkdpost.timetags.summary import summarize
from qkdpost.timetags.tags import LOST, SYNC, Tags

__all__ = ["FORMATS", "LOST", "SYNC", "TagReader", "Tags", "open_tags", "summarize"]
