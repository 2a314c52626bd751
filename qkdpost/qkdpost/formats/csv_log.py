"""Records as CSV: a header, then one detection a row.

    pulse,intensity,alice_basis,bob_basis,error
    1042,0,X,X,
    1377,1,Z,Z,0

`record_columns` has the other columns that may stand for these, and `table` the forms in which
the file may be saved. A CSV log names no stream, and holds no gaps, warnings or settings. Only a
misfit can be kept, as a column `misfit`: it must not be lost by exporting a log.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from qkdpost import sources
from qkdpost.config.link import Link
from qkdpost.errors import InputError
from qkdpost.formats.record_columns import BIT_COLUMNS, SETTING_COLUMNS, read_records_and_bits
from qkdpost.records import (
    ALICE_Z,
    BATCH_RECORDS,
    BOB_Z,
    ERROR,
    INTENSITY,
    MISFIT,
    NAMING_RECORDS,
    UNKNOWN,
    Batch,
    Codes,
    Pulses,
    check_rising,
    stream_from_records,
)
from qkdpost.text.table import Chunk, Table, open_table

HEADER = b"pulse,intensity,alice_basis,bob_basis,error\n"

_MARKED = f"{MISFIT}The log's column `misfit` marks records that can give no key."
_BASES = ALICE_Z | BOB_Z
_REQUIRED = (*SETTING_COLUMNS, ("error", "alice_bit and bob_bit"))
_Part = tuple[Pulses, Codes, Codes]
"""Records, and their column `misfit`, which is empty if the log has none."""


def read_csv_log(
    path: str | os.PathLike[str],
    link: Link,
    *,
    stream: str | None = None,
    advance: Callable[[int], object] | None = None,
) -> Iterator[Batch]:
    """The log's records, in unnumbered batches of at most BATCH_RECORDS.

    Unless `stream` is given, the first records name it. `advance` is called with each number of
    the file's bytes that has been read. A bad row raises InputError when it is reached.
    """
    with open_table(path, _REQUIRED, ["misfit"]) as table:
        bits = sources.BitTally()
        for pulses, codes, marked in _with_a_long_start(_records(table, link, bits, advance)):
            warnings = (MISFIT + bits.fault,) if bits.fault else ()
            stream = stream_from_records(pulses, codes) if stream is None else stream
            for start in range(0, len(pulses), BATCH_RECORDS):
                part = slice(start, start + BATCH_RECORDS)
                mark = (_MARKED,) * bool(marked[part].any())
                yield Batch(stream, None, pulses[part], codes[part], warnings=warnings + mark)


def _records(
    table: Table, link: Link, bits: sources.BitTally, advance: Callable[[int], object] | None
) -> Iterator[_Part]:
    previous: int | None = None
    reported = 0
    known, unknown = np.zeros((2, _BASES + 1), bool)  # by the pair of bases
    for chunk in table:
        pulses, codes, tally = read_records_and_bits(chunk, link)
        bits.add(tally)
        _check_order(chunk, pulses, previous)
        if chunk.unterminated:
            pair = codes[0] & _BASES
            _check_outcome_not_cut(chunk, known[pair], unknown[pair])
        seen = np.flatnonzero(np.bincount(codes))
        known[seen[seen < UNKNOWN] & _BASES] = unknown[seen[seen >= UNKNOWN] & _BASES] = True
        previous = int(pulses[-1])
        if advance:
            advance(table.position - reported)
            reported = table.position
        yield pulses, codes, chunk.flags("misfit", 0) if "misfit" in chunk else codes[:0]
    if advance:
        advance(table.position - reported)


def _with_a_long_start(parts: Iterator[_Part]) -> Iterator[_Part]:
    """Join the first parts until they can name the stream, however the file was cut up."""
    pulses, codes, marked = np.empty(0, np.uint64), np.empty(0, np.uint8), np.empty(0, np.uint8)
    while len(pulses) < NAMING_RECORDS and (part := next(parts, None)):
        pulses, codes = np.concatenate([pulses, part[0]]), np.concatenate([codes, part[1]])
        marked = np.concatenate([marked, part[2]])
    yield pulses, codes, marked
    yield from parts


def _check_order(chunk: Chunk, pulses: Pulses, previous: int | None) -> None:
    if previous is not None and int(pulses[0]) <= previous:
        row = 0
    elif (falls := pulses[1:] <= pulses[:-1]).any():
        row = int(falls.argmax()) + 1
        previous = int(pulses[row - 1])
    else:
        return
    if int(pulses[row]) == previous:
        cause = "repeats the row above: pulse numbers must rise strictly, one row for each pulse"
    else:
        cause = f"is out of order after {previous}: pulse numbers must rise strictly"
    raise chunk.error(row, "pulse", cause)


def _check_outcome_not_cut(chunk: Chunk, some_known: bool, some_unknown: bool) -> None:
    """Judge the outcome in which the file ends by the earlier rows with the same bases."""
    always_known = some_known and not some_unknown
    for name in "error", *BIT_COLUMNS:
        cell = chunk.open_cell(name)
        if cell == "" and always_known:
            raise chunk.error(0, name, "every earlier row with these bases has it")
        if cell in ("no", "No", "NO") and not always_known:
            raise chunk.error(0, name, "may be the start of None")


def write_csv_log(
    file: BinaryIO, batches: Iterable[Batch], link: Link, *, marks_misfits: bool = False
) -> None:
    """Write one stream's batches. InputError for what only a .qkdlog can hold."""
    file.write(HEADER.replace(b"\n", b",misfit\n") if marks_misfits else HEADER)
    sound, spoilt = (_row_endings(f",{mark}" * marks_misfits) for mark in (0, 1))
    stream, last = None, np.empty(0, np.uint64)
    for batch in batches:
        stream = stream or batch.stream
        endings = spoilt if batch.warnings else sound
        lost = [text for text in batch.warnings if not (marks_misfits and text.startswith(MISFIT))]
        _check_fits(replace(batch, warnings=tuple(lost)), stream, link)
        check_rising(batch.pulses)
        check_rising(np.concatenate([last, batch.pulses[:1]]))
        last = batch.pulses[-1:].copy() if len(batch) else last
        for start in range(0, len(batch), BATCH_RECORDS):
            part = slice(start, start + BATCH_RECORDS)
            rows = np.hstack([_digits(batch.pulses[part]), endings[batch.codes[part]]])
            file.write(rows[rows != 0].tobytes())


def _check_fits(batch: Batch, stream: str, link: Link) -> None:
    extras = {"gaps": batch.gaps, "warnings": batch.warnings, "two streams": batch.stream != stream}
    for what, present in extras.items():
        if present:
            raise InputError(
                f"these records come with {what}, which a CSV log cannot hold; write a .qkdlog"
            )
    if batch.link and (difference := link.difference(batch.link)):
        raise InputError(difference)
    if len(batch) and (index := (batch.codes & INTENSITY).max()) >= len(link.intensities):
        raise InputError(f"intensity = {index}: must be from 0 to {len(link.intensities) - 1}")


def _row_endings(tail: str) -> Codes:
    """For each code, the row after its pulse number, padded with zero bytes."""
    endings = []
    for code in range(256):
        alice, bob = ("Z" if code & bit else "X" for bit in (ALICE_Z, BOB_Z))
        error = "" if code & UNKNOWN else int(bool(code & ERROR))
        endings.append(f",{code & INTENSITY},{alice},{bob},{error}{tail}\n")
    return np.array(endings, "S").view(np.uint8).reshape(256, -1)


def _digits(pulses: Pulses) -> Codes:
    """Rising numbers as rows of digits, with zero bytes in place of leading zeros."""
    width = len(str(pulses[-1]))
    digits = np.zeros((width, len(pulses)), np.uint8)
    rest = pulses
    for place in range(width):
        first = int(pulses.searchsorted(np.uint64(10**place))) if place else 0
        tens = rest // 10
        digits[-1 - place, first:] = (rest - tens * 10)[first:] + ord("0")
        rest = tens
    return digits.T
