"""PicoQuant's PTU files, in T2 and T3 mode.

A record is 32 bits. Its time field wraps around, and records of their own count the wraps.
The layouts are those of PicoQuant's demo code, checked against tttrlib.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.timetags.ptu_header import read_header, warn_of_faults
from qkdpost.timetags.source import CHUNK_RECORDS, Source
from qkdpost.timetags.tags import NO_TAGS, SYNC, Tags, Times

Words = NDArray[np.uint32]

_FRACTION_BITS = 20
"""Units of time are fixed-point numbers of picoseconds: a sync period is rarely a whole one."""

_LONG_RUN = 50
"""With more records than this to a wrap, copying whole runs is quicker than picking each one."""


@dataclass(frozen=True)
class _Layout:
    """From a record's top bit: a channel, in T3 the delay since the sync, and a time."""

    channel_shift: int
    time_bits: int
    wrap: int
    """What one wrap adds to the time."""
    counts_wraps: bool = False
    """Whether a wrap record's time field says how many wraps it stands for."""
    marker_bits: int = 0
    """The PicoHarp 300 gives wraps and markers one channel. These bits are 0 in a wrap."""

    @property
    def t3(self) -> bool:
        return self.time_bits < self.channel_shift

    @property
    def first_special(self) -> int:
        """Records from this one up are not clicks."""
        return 15 << 28 if self.marker_bits else 1 << 31

    @property
    def first_wrap(self) -> int:
        return 15 << 28 if self.marker_bits else 127 << 25


_T2 = _Layout(channel_shift=25, time_bits=25, wrap=2**25, counts_wraps=True)
_T3 = _Layout(channel_shift=25, time_bits=10, wrap=2**10, counts_wraps=True)
_LAYOUTS = {
    0x00010203: _Layout(28, 28, 210_698_240, marker_bits=0xF),  # PicoHarp 300
    0x00010303: _Layout(28, 16, 2**16, marker_bits=0xFFF << 16),
    0x00010204: replace(_T2, wrap=33_552_000, counts_wraps=False),  # HydraHarp V1
    0x00010304: replace(_T3, counts_wraps=False),
    0x01010204: _T2,  # HydraHarp V2
    0x01010304: _T3,
    0x00010205: _T2,  # TimeHarp 260 N
    0x00010305: _T3,
    0x00010206: _T2,  # TimeHarp 260 P
    0x00010306: _T3,
    0x00010207: _T2,  # MultiHarp and PicoHarp 330
    0x00010307: _T3,
}


def read_ptu(source: Source) -> Iterator[Tags]:
    """Every record up to the file's end, whatever number the header states."""
    header = read_header(source)
    decoder = _Decoder(header, source)
    for words in source.records("<u4"):
        yield decoder.decode(words)
    warn_of_faults(header, source)


class _Decoder:
    def __init__(self, header: dict[str, float], source: Source) -> None:
        self._source = source
        kind = header.get("TTResultFormat_TTTRRecType", 0)
        if not isinstance(kind, int) or kind not in _LAYOUTS:
            raise source.error(
                f"TTResultFormat_TTTRRecType = {kind}: must be T2 or T3 of a PicoHarp, "
                "HydraHarp, TimeHarp 260 or MultiHarp"
            )
        self._layout = _LAYOUTS[kind]
        _check_agreement(header, kind, source)
        self._unit = self._read_unit(header, "MeasDesc_GlobalResolution")
        self._delay_unit = 0
        if self._layout.t3:
            self._delay_unit = self._read_unit(header, "MeasDesc_Resolution")
            source.sync_period_ps = self._unit / (1 << _FRACTION_BITS)
        self._wraps = 0
        self._counting = np.arange(CHUNK_RECORDS)
        longest = (self._unit << self._layout.time_bits) + (self._delay_unit << 15)
        self._narrow = longest >> _FRACTION_BITS < 2**32
        """Whether times since the last wrap fit in 32 bits, which halves the work on them."""

    def _read_unit(self, header: dict[str, float], name: str) -> int:
        seconds = header.get(name, 0)
        if not 1e-14 <= seconds <= 10:
            raise self._source.error(f"{name} = {seconds}: must be from 1e-14 to 10 seconds")
        return round(seconds * 1e12 * (1 << _FRACTION_BITS))

    def decode(self, words: Words) -> Tags:
        layout = self._layout
        is_event = words < layout.first_wrap
        wraps = self._count_wraps(words, len(words) - int(np.count_nonzero(is_event)))
        wrap_times = _scale(wraps, layout.wrap * self._unit)
        words, times = self._events(words, is_event, wrap_times)
        if not len(words):
            return NO_TAGS

        ticks = words & np.uint32((1 << layout.time_bits) - 1)
        if layout.t3:
            last_wrap = int(wraps[wrap_times.searchsorted(times[-1])])
            self._source.tally["sync"] = last_wrap * layout.wrap + int(ticks[-1])
        since_wrap = self._picoseconds(ticks, self._unit, layout.time_bits)
        if layout.t3:
            since_wrap += self._picoseconds(self._delays(words), self._delay_unit, 15)
        times += since_wrap
        has_specials = words.max() >= layout.first_special
        words >>= layout.channel_shift
        tags = Tags(times, words.view(np.int32))
        return self._sort_out_specials(tags) if has_specials else tags

    def _events(
        self, words: Words, is_event: NDArray[np.bool_], wrap_times: Times
    ) -> tuple[Words, Times]:
        """The records that are no wraps, and for each the time of the last wrap before it."""
        if len(wrap_times) * _LONG_RUN < len(words):
            edges = np.concatenate([[-1], (~is_event).nonzero()[0], [len(words)]])
            return words[is_event], wrap_times.repeat(edges[1:] - edges[:-1] - 1)
        places = is_event.nonzero()[0]
        events = words.take(places, mode="wrap")  # the fastest mode
        # An event's place, less the number of events before it, is the number of wrap records.
        places -= self._counting[: len(places)]
        return events, wrap_times.take(places, mode="wrap")

    def _count_wraps(self, words: Words, wrap_records: int) -> Times:
        """How many wraps lie before the chunk, and before the end of each of its wrap records."""
        layout = self._layout
        if layout.marker_bits:
            steps = words.compress(words >= layout.first_wrap) & layout.marker_bits == 0
            self._source.tally["markers"] += wrap_records - int(np.count_nonzero(steps))
            wraps = np.append(self._wraps, steps).cumsum()
        elif layout.counts_wraps and words.max() > layout.first_wrap + 1:
            counts = words.compress(words >= layout.first_wrap) & (1 << layout.time_bits) - 1
            wraps = np.append(self._wraps, np.maximum(counts, 1)).cumsum()
        else:  # each record is one wrap, as at any high rate
            wraps = np.arange(self._wraps, self._wraps + wrap_records + 1)
        self._wraps = int(wraps[-1])
        if (self._wraps + 2) * layout.wrap * self._unit >> _FRACTION_BITS >= 2**63:
            raise self._source.error("its times pass 2^63 ps (106 days): is the file damaged?")
        return wraps

    def _delays(self, words: Words) -> Words:
        delays = words & np.uint32((1 << self._layout.channel_shift) - 1)
        delays >>= self._layout.time_bits
        if int(delays.max()) * self._delay_unit > 2 * self._unit + (10**5 << _FRACTION_BITS):
            self._source.warn(
                "clicks lie several sync periods after their sync, so the header's period of "
                f"{self._source.sync_period_ps:,.0f} ps is too short, and times are not to scale"
            )
        return delays

    def _picoseconds(self, counts: Words, unit: int, bits: int) -> NDArray[Any]:
        """Counts of up to `bits` bits, in the narrowest type that holds the result."""
        fits = self._narrow and unit % (1 << _FRACTION_BITS) << bits < 2**32
        scaled = _scale(counts if fits else counts.astype(np.int64), unit)
        return scaled.astype(np.uint32, copy=False) if self._narrow else scaled

    def _sort_out_specials(self, tags: Tags) -> Tags:
        """The top bit is set on the sync, which has channel 0, and on markers."""
        if not self._layout.t3:
            tags.channels[:] ^= (tags.channels == 64) * np.int32(64 ^ SYNC)
        if tags.channels.max() < 64:
            return tags
        kept = tags[tags.channels < 64]
        self._source.tally["markers"] += len(tags) - len(kept)
        return kept


def _check_agreement(header: dict[str, float], kind: int, source: Source) -> None:
    """Records of one mode decode as the other's without a fault, to times that mean nothing."""
    mode, bits = 2 + _LAYOUTS[kind].t3, "TTResultFormat_BitsPerRecord"
    if (stated := header.get("Measurement_Mode")) == 5 - mode:
        other = f"Measurement_Mode = {stated} says T{stated}"
    elif header.get(bits, 0) not in (0, 32):
        other = f"{bits} = {header[bits]}"
    else:
        return
    raise source.error(
        f"the header contradicts itself: TTResultFormat_TTTRRecType = {kind:#010x} says T{mode} "
        f"records of 32 bits, but {other}. Mend the tag that is wrong, or the program that wrote it"
    )


def _scale(counts: NDArray[Any], unit: int) -> NDArray[Any]:
    """`counts` of a fixed-point `unit`, in whole picoseconds."""
    whole, fraction = divmod(unit, 1 << _FRACTION_BITS)
    if not fraction:
        return counts if whole == 1 else counts * whole
    scaled: NDArray[Any] = counts * fraction
    scaled >>= _FRACTION_BITS
    scaled += counts * whole
    return scaled
