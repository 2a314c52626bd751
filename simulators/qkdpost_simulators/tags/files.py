"""A simulated recording as files: tags as PTU or CSV, the pattern as packed bytes, .npy or CSV."""

import os
import struct
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from qkdpost import InputError
from qkdpost.formats.key_file import private_file
from qkdpost.records import INTENSITY
from qkdpost.sifting import npy
from qkdpost.sifting.states import BASIS, BIT, States
from qkdpost.timetags.ptu_header import FLOAT, INTEGER, MAGIC
from qkdpost.timetags.tags import SYNC, Tags
from qkdpost_simulators.tags.bench import Recording

_MULTIHARP_T2 = 0x00010207
_EMPTY = 0xFFFF0008
_TIME_BITS = 25
_MAX_WRAPS = 2**_TIME_BITS - 1


def write_recording(
    recordings: Iterable[Recording],
    tags: str | os.PathLike[str],
    pattern: str | os.PathLike[str],
    bob_bases: str | os.PathLike[str] | None = None,
) -> None:
    """The files' names give their formats. They hold key bits, so their mode is 0600.

    `bob_bases` is for an active receiver, whose tags cannot be sifted without it.
    """
    if (tag_suffix := Path(tags).suffix.lower()) not in (".ptu", ".csv"):
        raise InputError(f"{tags}: the name of simulated tags must end in .ptu or .csv")
    if bob_bases and Path(bob_bases).suffix.lower() == ".csv":
        raise InputError(f"{bob_bases}: Bob's bases are written as .npy or raw bytes, not as CSV")
    with ExitStack() as stack:

        def per_pulse(path: str | os.PathLike[str]) -> _PatternWriter:
            return _PatternWriter(
                stack.enter_context(private_file(path, "simulate")), Path(path).suffix.lower()
            )

        tag_file = stack.enter_context(private_file(tags, "simulate"))
        tag_writer = _PtuWriter(tag_file) if tag_suffix == ".ptu" else _CsvWriter(tag_file)
        pattern_writer = per_pulse(pattern)
        bases_writer = per_pulse(bob_bases) if bob_bases else None
        for recording in recordings:
            tag_writer.write(recording.tags)
            pattern_writer.write(recording.pattern)
            if bases_writer and recording.bob_bases is not None:
                bases_writer.write(recording.bob_bases)
            elif bases_writer or recording.bob_bases is not None:
                raise InputError("a file of Bob's bases goes with an active receiver, and no other")


def ptu_header(record_type: int, records: int, unit_s: float = 1e-12, **others: int) -> bytes:
    """The entries that readers need. In T3 the unit is the sync's period, and delays are in ps."""
    entries = {
        "Measurement_Mode": record_type >> 8 & 0xF,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": record_type,
        "TTResultFormat_BitsPerRecord": 32,
        "MeasDesc_GlobalResolution": unit_s,
        "MeasDesc_Resolution": 1e-12,
        "TTResult_NumberOfRecords": records,
    }
    packed = (
        struct.pack("<32siId", name.encode(), -1, FLOAT, value)
        if isinstance(value, float)
        else struct.pack("<32siIq", name.encode(), -1, INTEGER, value)
        for name, value in (entries | others).items()
    )
    end = struct.pack("<32siIq", b"Header_End", -1, _EMPTY, 0)
    return b"".join([MAGIC, b"1.0.00\0\0", *packed, end])


class _PtuWriter:
    """A MultiHarp's T2 records at 1 ps."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._wraps, self._records = file, 0, 0
        self._write_header()

    def write(self, tags: Tags) -> None:
        is_sync = tags.channels == SYNC
        if (bad := ~is_sync & ((tags.channels < 0) | (tags.channels > 63))).any():
            raise InputError(f"channel = {tags.channels[bad][0]}: a PTU file has channels 0 to 63")
        words = np.where(is_sync, 64, tags.channels) << _TIME_BITS | tags.times & _MAX_WRAPS
        wraps = np.diff(tags.times >> _TIME_BITS, prepend=self._wraps)
        self._wraps += int(wraps.sum())
        places = np.arange(len(wraps)).repeat(-(-wraps // _MAX_WRAPS))
        full_before = np.arange(len(places)) - places.searchsorted(places)
        counts = np.minimum(wraps[places] - full_before * _MAX_WRAPS, _MAX_WRAPS)
        words = np.insert(words, places, 127 << _TIME_BITS | counts)
        self._file.write(words.astype("<u4").data)
        self._records += len(words)
        self._write_header()

    def _write_header(self) -> None:
        self._file.seek(0)
        self._file.write(ptu_header(_MULTIHARP_T2, self._records))
        self._file.seek(0, os.SEEK_END)


class _CsvWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        file.write(b"time_ps,channel\n")

    def write(self, tags: Tags) -> None:
        if (tags.channels == SYNC).any():
            raise InputError('sift.sync_channel = "sync": tags in a CSV need a channel\'s number')
        rows = zip(tags.times.tolist(), tags.channels.tolist(), strict=True)
        self._file.write("".join(f"{time},{channel}\n" for time, channel in rows).encode())


class _PatternWriter:
    def __init__(self, file: BinaryIO, suffix: str) -> None:
        self._file, self._suffix, self._pulses = file, suffix, 0
        headers = {".npy": npy.growing_header("|u1", 0), ".csv": b"intensity,basis,bit\n"}
        file.write(headers.get(suffix, b""))

    def write(self, states: States) -> None:
        self._file.write(_csv_rows(states) if self._suffix == ".csv" else states.data)
        self._pulses += len(states)
        if self._suffix == ".npy":
            self._file.seek(0)
            self._file.write(npy.growing_header("|u1", self._pulses))
            self._file.seek(0, os.SEEK_END)


def _csv_rows(states: States) -> bytes:
    rows = [f"{s & INTENSITY},{'XZ'[s & BASIS > 0]},{s // BIT}\n" for s in range(2 * BIT)]
    return np.array(rows, "S8")[states].tobytes().replace(b"\0", b"")
