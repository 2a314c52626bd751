"""Telling a tag file's format by its first bytes and its name."""

import re
import zlib

from qkdpost.text import npy
from qkdpost.text.decoding import looks_like_text
from qkdpost.text.workbook import OLD_OFFICE_MAGIC, ZIP_MAGIC
from qkdpost.timetags import foreign, ptu_header, qutag
from qkdpost.timetags.source import Source, is_table

_MAGICS = {ptu_header.MAGIC: "ptu", qutag.MAGIC: "qutag", npy.MAGIC: "npy"}
_GZIP_MAGIC = b"\x1f\x8b\x08"
_TEXT_FORMATS = "csv", "s15-hex"
_SAMPLE_BYTES, _PACKED_SAMPLE_BYTES = 64, 1024
_HEX_WORDS = re.compile(rb"(?:[0-9a-fA-F]{8}){1,2}\r?\n")


def recognise(source: Source, stated: str | None) -> str | None:
    """The format, or None if nothing tells. A file that cannot be read is refused."""
    if not (head := source.peek(foreign.HEAD_BYTES)):
        raise source.error("is empty")
    marked = next((name for magic, name in _MAGICS.items() if head.startswith(magic)), None)
    if stated and marked and stated != marked:
        raise source.error(f"starts as a {marked} file does, but --format is {stated}")
    found = stated or marked or ("csv" if is_table(source.name) or _is_text(source) else None)
    if what := foreign.identify(head, source.name, by_name=not found):
        raise source.error(f"cannot be read, as it is {what}")
    if not found and head.startswith((ZIP_MAGIC, OLD_OFFICE_MAGIC)):
        return "csv"
    # A format with no header may start with gzip's bytes by chance, so its name must agree.
    may_be_packed = found in (None, "ptu", "npy") or source.name.lower().endswith(".gz")
    if head.startswith(_GZIP_MAGIC) and may_be_packed and found not in _TEXT_FORMATS:
        raise source.error(
            "is gzipped, which only --format csv and s15-hex may be: unpack it, "
            "or pipe it in with `gunzip -c` and give - as the file"
        )
    return found


def _is_text(source: Source) -> bool:
    """Whether it may be a table. S-Fifteen's words are text too, but have one column."""
    sample = source.peek(_SAMPLE_BYTES)
    if sample.startswith(_GZIP_MAGIC):
        try:
            packed = source.peek(_PACKED_SAMPLE_BYTES)
            sample = zlib.decompressobj(wbits=31).decompress(packed, _SAMPLE_BYTES)
        except zlib.error:
            return False
    return looks_like_text(sample) and not _HEX_WORDS.match(sample)
