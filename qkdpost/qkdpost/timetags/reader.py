"""One pass over time tags: a file of any format, or arrays."""

import contextlib
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, cast

from qkdpost.config.schema import choose
from qkdpost.errors import InputError, show
from qkdpost.text.decoding import Readable
from qkdpost.timetags.array_tags import as_chunks, read_arrays
from qkdpost.timetags.columns import Columns
from qkdpost.timetags.npy_tags import read_npy
from qkdpost.timetags.order import MAX_STEP_BACK_PS, checked, in_order
from qkdpost.timetags.ptu import read_ptu
from qkdpost.timetags.qutag import read_qutag
from qkdpost.timetags.rates import believable
from qkdpost.timetags.recognition import recognise
from qkdpost.timetags.s15 import read_s15, read_s15_legacy
from qkdpost.timetags.source import Source, open_file
from qkdpost.timetags.swabian import read_swabian
from qkdpost.timetags.tags import Tags
from qkdpost.timetags.text_tags import read_csv, read_s15_hex

_OF_MAKERS = {
    "ptu": read_ptu,
    "swabian": read_swabian,
    "qutag": read_qutag,
    "s15": read_s15,
    "s15-legacy": read_s15_legacy,
    "s15-hex": read_s15_hex,
}
_OF_COLUMNS = {"csv": read_csv, "npy": read_npy}
FORMATS = (*_OF_MAKERS, *_OF_COLUMNS)
ARRAYS_NAME = "the tags"


class TagReader:
    """Iterating gives the tags in order of time, in chunks that are never empty.

    `stream.read(n)` may give fewer than n bytes, and gives none only at the end. Without a
    `format`, the first bytes must tell it. Messages call the file `name`. In place of a stream it
    takes arrays, and `time_unit` and `columns` too are as for `open_tags`.
    """

    def __init__(
        self,
        stream: Readable | Iterable[Any],
        name: str,
        format: str | None = None,
        *,
        time_unit: str | None = None,
        columns: str | Sequence[str] | None = None,
    ) -> None:
        stated = Columns.parse(time_unit, columns)
        try:
            format = format and choose(format, FORMATS)
        except ValueError as error:
            raise InputError(f"format = {show(format)}: {error}") from None
        if isinstance(stream, str | os.PathLike):
            raise InputError(f"{stream}: open a file by its name with open_tags")
        if not callable(getattr(stream, "read", None)):
            if format:
                raise InputError(f"{name}: arrays have no format; leave out format = {format!r}")
            self.source, self.format = Source(io.BytesIO(), name), "arrays"
            self._decode = partial(read_arrays, as_chunks(stream), self.source, stated)
            return
        self.source = source = Source(cast(Readable, stream), name)
        if not (found := recognise(source, format)):
            raise source.error(
                f"nothing in it tells its format: pass --format, one of {', '.join(FORMATS)}"
            )
        self.format = found
        if found in _OF_COLUMNS:
            self._decode = partial(_OF_COLUMNS[found], source, stated)
        elif stated == Columns():
            self._decode = partial(_OF_MAKERS[found], source)
        else:
            raise source.error(
                f"a {found} file has its own unit and layout: --time-unit and --columns are for "
                "text and .npy"
            )

    @property
    def warnings(self) -> list[str]:
        """What was amiss in the part read so far."""
        return self.source.warnings

    def __iter__(self) -> Iterator[Tags]:
        source = self.source
        chunks = in_order(checked(self._decode(), source), MAX_STEP_BACK_PS, source)
        return believable(chunks, source)


@contextlib.contextmanager
def open_tags(
    path: str | os.PathLike[str] | Iterable[Any],
    format: str | None = None,
    *,
    time_unit: str | None = None,
    columns: str | Sequence[str] | None = None,
) -> Iterator[TagReader]:
    """A reader of the file at `path`, or of arrays: one chunk, or any iterable of chunks.

    A chunk is a tuple of times and channels, an array with those two columns, or has fields of
    those names. For text, .npy and arrays, `time_unit` is such as "ns" or "81ps", and `columns`
    such as "channel,skip,time".
    """
    if not isinstance(path, str | os.PathLike):
        yield TagReader(path, ARRAYS_NAME, format, time_unit=time_unit, columns=columns)
        return
    with open_file(path) as file:
        yield TagReader(file, os.fspath(path), format, time_unit=time_unit, columns=columns)
