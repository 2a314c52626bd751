"""Tags as text: a CSV of time and channel, and S-Fifteen's words in hexadecimal."""

from collections.abc import Iterator

import numpy as np

from qkdpost.errors import InputError, show
from qkdpost.text.decoding import Text, decode
from qkdpost.text.table import CutRowError, NoHeaderError, Table, open_table
from qkdpost.timetags.s15 import Words, decode_words, swap_halves
from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import SYNC, Tags

_TIME_COLUMNS = "time_ps", "timestamp_ps", "time", "timestamp"
_MAX_LINE_BYTES = 2**16


def read_csv(source: Source) -> Iterator[Tags]:
    """Times are whole picoseconds."""
    try:
        with open_table(source, [_TIME_COLUMNS, "channel"], name=source.name) as table:
            time = _time_column(table, source)
            for chunk in table:
                times, channels = chunk.signed(time), chunk.signed("channel")
                if (bad := (channels <= SYNC) | (channels >= 2**31)).any():
                    raise chunk.error(int(bad.argmax()), "channel", "must fit in 32 bits")
                source.tally["records"] += len(chunk)
                yield Tags(times, channels.astype(np.int32))
    except NoHeaderError as error:
        # Merely renaming a column of nanoseconds would make it pass.
        ended = str(error) + "." * (not str(error).endswith("?"))
        raise InputError(f"{ended} Times must be whole picoseconds: convert other units") from None
    except CutRowError as error:
        source.warn(f"the file is cut: {str(error).removeprefix(f'{source.name}: ')}")


def _time_column(table: Table, source: Source) -> str:
    """A heading that states the unit goes before one that does not."""
    found = [name for name in _TIME_COLUMNS if name in table.columns]
    first, *rivals = [name for name in found if name.endswith("_ps")] or found
    if rivals:
        raise source.error(
            f"the header has both {show(table.columns[first])} and "
            f"{show(table.columns[rivals[0]])}: name only the tags' own times time_ps"
        )
    return first


def read_s15_hex(source: Source) -> Iterator[Tags]:
    """16 digits a line, or 8 digits a line with the low half first."""
    return decode_words(_HexWords(source).read(), source)


class _HexWords:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._width = self._lines_read = 0
        self._digits = b""
        """Those of a word whose second line is still to come."""

    def read(self) -> Iterator[Words]:
        rest = b""
        for piece in Text(self._source, self._source.name):
            block, newline, rest = (rest + piece).rpartition(b"\n")
            if len(rest) > _MAX_LINE_BYTES:
                raise self._bad_line(block.count(b"\n") + len(newline), rest)
            if newline:
                yield self._words(block + newline)
        last = _bare(rest)
        is_cut = 0 < len(last) < self._width
        if last and not is_cut:
            yield self._words(last + b"\n")
        if is_cut or self._digits:
            self._source.warn("the file is cut: its last word is not whole")

    def _words(self, block: bytes) -> Words:
        width, lines = self._width, block.count(b"\n")
        regular = len(block) == lines * (width + 1) and block[width :: width + 1] == b"\n" * lines
        digits = block.replace(b"\n", b"")
        if not (regular and _is_hex(digits)):
            digits = self._tidied(block)
        self._lines_read += lines
        digits = self._digits + digits
        whole = len(digits) // 16 * 16
        self._digits = digits[whole:]
        words = np.frombuffer(bytes.fromhex(digits[:whole].decode()), ">u8").astype(np.uint64)
        self._source.tally["records"] += len(words)
        return swap_halves(words) if self._width == 8 else words

    def _tidied(self, block: bytes) -> bytes:
        kept = []
        for index, line in enumerate(block.split(b"\n")):
            if digits := _bare(line):
                self._width = self._width or (8 if len(digits) == 8 else 16)
                if len(digits) != self._width or not _is_hex(digits):
                    raise self._bad_line(index, line)
                kept.append(digits)
        return b"".join(kept)

    def _bad_line(self, index: int, line: bytes) -> Exception:
        # A word's last digit names the detector, which is a key bit.
        shown = (
            f"{len(_bare(line))} digits" if _is_hex(_bare(line)) else show(decode(line[:7]) + "…")
        )
        return self._source.error(
            f"line {self._lines_read + index + 1}: {shown}: every line must have 16 hexadecimal "
            "digits, or every line 8"
        )


def _bare(line: bytes) -> bytes:
    """Without a comment, blanks, quotes or 0x."""
    text = decode(line).partition("#")[0].strip().strip("\"'\x1a")
    return text.lower().removeprefix("0x").encode()


def _is_hex(digits: bytes) -> bool:
    return not digits.translate(None, b"0123456789abcdefABCDEF")
