"""One pass over a time-tag file of any format."""

import contextlib
import os
from collections.abc import Iterator

from qkdpost.config.schema import choose
from qkdpost.errors import InputError, show
from qkdpost.text.decoding import Readable
from qkdpost.timetags import ptu_header, qutag
from qkdpost.timetags.order import MAX_STEP_BACK_PS, checked, in_order
from qkdpost.timetags.ptu import read_ptu
from qkdpost.timetags.s15 import read_s15, read_s15_legacy
from qkdpost.timetags.source import Source, is_table, open_file
from qkdpost.timetags.swabian import read_swabian
from qkdpost.timetags.tags import Tags
from qkdpost.timetags.text_tags import read_csv, read_s15_hex

_DECODERS = {
    "ptu": read_ptu,
    "swabian": read_swabian,
    "qutag": qutag.read_qutag,
    "s15": read_s15,
    "s15-legacy": read_s15_legacy,
    "s15-hex": read_s15_hex,
    "csv": read_csv,
}
FORMATS = tuple(_DECODERS)

_MAGICS = {ptu_header.MAGIC: "ptu", qutag.MAGIC: "qutag"}
_GZIP_MAGIC = b"\x1f\x8b\x08"
_TEXT_FORMATS = "csv", "s15-hex"


class TagReader:
    """Iterating gives the tags in order of time, in chunks that are never empty.

    `stream.read(n)` may give fewer than n bytes, and gives none only at the end. Without a
    `format`, the file's magic or a name ending in .csv must tell it. Messages call the file `name`.
    """

    def __init__(self, stream: Readable, name: str, format: str | None = None) -> None:
        self.source = Source(stream, name)
        self.format = self._recognise(format)

    @property
    def warnings(self) -> list[str]:
        """What was amiss in the part read so far."""
        return self.source.warnings

    def __iter__(self) -> Iterator[Tags]:
        chunks = _DECODERS[self.format](self.source)
        return in_order(checked(chunks, self.source), MAX_STEP_BACK_PS, self.source)

    def _recognise(self, stated: str | None) -> str:
        try:
            stated = stated and choose(stated, FORMATS)
        except ValueError as error:
            raise InputError(f"format = {show(stated)}: {error}") from None
        if not (head := self.source.peek(8)):
            raise self.source.error("is empty")
        marked = next((name for magic, name in _MAGICS.items() if head.startswith(magic)), None)
        if stated and marked and stated != marked:
            raise self.source.error(f"starts as a {marked} file does, but --format is {stated}")
        found = stated or marked or ("csv" if is_table(self.source.name) else None)
        # A format with no header may start with gzip's bytes by chance, so its name must agree.
        may_be_packed = not found or found == "ptu" or self.source.name.lower().endswith(".gz")
        if head.startswith(_GZIP_MAGIC) and may_be_packed and found not in _TEXT_FORMATS:
            raise self.source.error(
                "is gzipped, which only --format csv and s15-hex may be: unpack it, "
                "or pipe it in with `gunzip -c` and give - as the file"
            )
        if found:
            return found
        raise self.source.error(
            f"nothing in it tells its format: pass --format, one of {', '.join(FORMATS)}"
        )


@contextlib.contextmanager
def open_tags(path: str | os.PathLike[str], format: str | None = None) -> Iterator[TagReader]:
    """A reader of the file at `path`."""
    with open_file(path) as file:
        yield TagReader(file, os.fspath(path), format)
