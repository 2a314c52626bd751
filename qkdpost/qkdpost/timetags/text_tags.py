"""Tags as text: a table of time and channel, and S-Fifteen's words in hexadecimal."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from qkdpost.errors import InputError, show
from qkdpost.text.decoding import Text, decode
from qkdpost.text.table import Chunk, CutRowError, NoHeaderError, Table, open_table
from qkdpost.text.workbook import DIGITS_KEPT
from qkdpost.timetags.columns import CHANNEL_NAMES, TIME_NAMES, Columns, choose_columns
from qkdpost.timetags.s15 import Words, decode_words, swap_halves
from qkdpost.timetags.source import Source
from qkdpost.timetags.tags import SYNC, Tags, Times
from qkdpost.timetags.units import TOO_LATE, picoseconds, too_late

_MAX_LINE_BYTES = 2**16


def read_csv(source: Source, stated: Columns) -> Iterator[Tags]:
    """Times with no stated unit must be whole, and are picoseconds."""
    required = TIME_NAMES, CHANNEL_NAMES
    try:
        with open_table(source, required, name=source.name, order=stated.order) as table:
            time, channel = choose_columns(table.columns, source)
            unit = stated.unit_of(table.columns[time], source)
            if not unit and (stated.order or time not in ("time", "timestamp")):
                source.warn("its times are taken as picoseconds; --time-unit states their unit")
            for chunk in table:
                times, channels = _times(table, chunk, time, unit), chunk.signed(channel)
                if (bad := (channels <= SYNC) | (channels >= 2**31)).any():
                    raise chunk.error(int(bad.argmax()), channel, "must fit in 32 bits")
                source.tally["records"] += len(chunk)
                yield Tags(times, channels.astype(np.int32))
    except NoHeaderError as error:
        if stated.order:
            raise
        fault = str(error).replace(" or ".join(TIME_NAMES), "time_ps, or time in another unit")
        fault = fault.replace(" or ".join(CHANNEL_NAMES), "channel")
        raise InputError(
            f"{fault}{'.' * (not fault.endswith('?'))} Or name its columns and their unit, as in "
            "--columns time,channel --time-unit 81ps"
        ) from None
    except CutRowError as error:
        source.warn(f"the file is cut: {str(error).removeprefix(f'{source.name}: ')}")


def _times(table: Table, chunk: Chunk, name: str, unit: Fraction | None) -> Times:
    def check(bad: NDArray[np.bool_], rule: str) -> None:
        if bad.any():
            raise chunk.error(int(bad.argmax()), name, rule)

    scale = unit or Fraction(1)
    wholes, fractions = chunk.parts(name, mostly_whole=scale == 1)
    if fractions is None and scale == 1:
        return wholes
    if fractions is not None and unit is None:
        check(fractions != 0, "must be a whole number of picoseconds, or needs --time-unit")
    check(too_late(wholes, scale), TOO_LATE)
    times = picoseconds(wholes, fractions, scale)
    if table.is_sheet and fractions is not None:
        rule = f"a spreadsheet's {DIGITS_KEPT} digits cannot hold its picoseconds; use the original"
        check((np.abs(times) >= 10**DIGITS_KEPT) & (fractions != 0), rule)
    return times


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
