"""Detection records. One is a pulse number (u64) and a code byte; they travel in batches."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from qkdpost.columns import basis_column, flag_column, whole_column
from qkdpost.config.link import MAX_INTENSITIES, UNDERSTATED, Link
from qkdpost.config.schema import Whole, as_list, whole_number
from qkdpost.errors import InputError, show

Pulses = NDArray[np.uint64]
Codes = NDArray[np.uint8]
PulseRange = tuple[int, int]
"""The first and the last pulse, both included."""

INTENSITY = 0x0F
ALICE_Z = 0x10
BOB_Z = 0x20
ERROR = 0x40
UNKNOWN = 0x80
"""Whether the bits differ is not known. This bit outranks ERROR."""

MAX_PULSE = 2**64 - 1
Pulse = Annotated[Whole, Field(ge=0, le=MAX_PULSE)]

MAX_BATCH_RECORDS = 2**20
MAX_STREAM_BYTES = 256
MAX_GAPS = 4096
MAX_WARNINGS = 16
MAX_WARNING_LENGTH = 1000
WHAT_IF = "What-if: "
"""Starts a warning that a result is not that of the run as it was recorded."""
MISFIT = "Misfit: "
"""A warning that starts so leaves its blocks with no key, and the rest of it is the reason."""

BATCH_RECORDS = 2**16
"""The size of the batches that qkdpost makes itself: large for speed, small for the cache."""

NAMING_RECORDS = 16
"""How many records name a stream. A file with fewer is too short to hold any key."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive records of one stream.

    `seq` counts a stream's batches from 0, and is None for a file that does not number them.
    `gaps` are pulse ranges that were lost or left out; they lie after the stream's earlier
    records. `warnings` go into the result of every block that the batch adds to. `link` holds
    the producer's settings, to be checked against the config's.
    """

    stream: str
    seq: int | None
    pulses: Pulses
    codes: Codes
    gaps: tuple[PulseRange, ...] = ()
    warnings: tuple[str, ...] = ()
    link: Link | None = None

    def __post_init__(self) -> None:
        check_stream(self.stream)
        for name, kind in ("pulses", np.uint64), ("codes", np.uint8):
            array = getattr(self, name)
            if not (isinstance(array, np.ndarray) and array.dtype == kind):
                object.__setattr__(self, name, array := whole_column(name, array, kind))
            if array.ndim != 1:
                raise InputError(f"{name} has the shape {array.shape}: it must be one-dimensional")
        if type(self.seq) is not int and self.seq is not None:
            object.__setattr__(self, "seq", whole_number("seq", self.seq))
        if not isinstance(self.link, Link | None):
            object.__setattr__(self, "link", Link.parse(self.link, "link"))
        if len(self.pulses) != len(self.codes):
            raise InputError(
                f"{len(self.pulses)} pulse numbers but {len(self.codes)} codes: "
                "a record has one of each"
            )
        if type(self.gaps) is not tuple or self.gaps:
            object.__setattr__(self, "gaps", _checked_gaps(self.gaps))
        if type(self.warnings) is not tuple or self.warnings:
            object.__setattr__(self, "warnings", _checked_warnings(self.warnings))

    def __len__(self) -> int:
        return len(self.pulses)

    def __repr__(self) -> str:
        # No codes: the key basis's error flags are as secret as the key.
        return f"Batch(stream={self.stream!r}, seq={self.seq}, {len(self)} records)"

    def after(self, pulse: int | None) -> Self:
        """The part of this batch that lies beyond `pulse`; all of it for None."""
        if pulse is None or (len(self) and int(self.pulses[0]) > pulse and not self.gaps):
            return self
        start = int(self.pulses.searchsorted(np.uint64(pulse), side="right"))
        gaps = tuple((max(first, pulse + 1), last) for first, last in self.gaps if last > pulse)
        return replace(self, pulses=self.pulses[start:], codes=self.codes[start:], gaps=gaps)


def with_warning(batch: Batch, warning: str) -> Batch:
    if warning in batch.warnings:
        return batch
    return replace(batch, warnings=fitting([*batch.warnings, warning]))


def fitting(warnings: Sequence[str]) -> tuple[str, ...]:
    """As many as a batch may hold. The least grave give way."""
    too_many = len(warnings) > MAX_WARNINGS
    return tuple(sorted(warnings, key=gravest_first)[:MAX_WARNINGS] if too_many else warnings)


def gravest_first(warning: str) -> tuple[bool, bool]:
    """The order in which to keep warnings: first those that bear on the length."""
    return not warning.startswith(MISFIT), not warning.startswith(UNDERSTATED)


def encode_codes(
    intensity: ArrayLike,
    alice_basis: ArrayLike,
    bob_basis: ArrayLike,
    error: ArrayLike = False,
    unknown: ArrayLike = False,
) -> Codes:
    """Pack columns into code bytes. A basis is X or Z, or 0 for X and 1 for Z.

    An `error` that is NaN, None or empty is unknown.

    >>> encode_codes([0, 2], [0, 1], [0, 1], error=[0, 1], unknown=[1, 0]).tolist()
    [128, 114]
    """
    flags, missing = flag_column("error", error)
    columns = [
        whole_column("intensity", intensity, np.uint8, MAX_INTENSITIES - 1, flags=True),
        basis_column("alice_basis", alice_basis),
        basis_column("bob_basis", bob_basis),
        flags,
        whole_column("unknown", unknown, np.uint8, 1, flags=True) | missing,
    ]
    try:
        index, alice, bob, wrong, unsure = np.broadcast_arrays(*columns)
    except ValueError:
        sizes = ", ".join(str(column.size) for column in columns[:4] if column.ndim)
        raise InputError(f"the columns have {sizes} values: they must be of one length") from None
    codes: Codes = (
        index
        | alice * np.uint8(ALICE_Z)
        | bob * np.uint8(BOB_Z)
        | (wrong & ~unsure) * np.uint8(ERROR)
        | unsure * np.uint8(UNKNOWN)
    )
    return codes


def in_key_basis(codes: Codes, link: Link) -> NDArray[np.bool_]:
    """Which records both sides measured in the key basis. These make the raw key."""
    both = ALICE_Z | BOB_Z
    mask: NDArray[np.bool_] = codes & both == both * link.key_basis_bit
    return mask


def stream_from_records(pulses: Pulses, codes: Codes) -> str:
    """A stream id from the first records, so that a renamed or longer copy keeps it."""
    settings = codes[:NAMING_RECORDS] & (INTENSITY | ALICE_Z | BOB_Z)  # error flags are secret
    first = pulses[:NAMING_RECORDS].astype("<u8").tobytes() + settings.tobytes()
    return f"run-{hashlib.sha256(first).hexdigest()[:16]}"


def check_rising(pulses: Pulses) -> None:
    """Raise InputError unless the pulse numbers rise strictly."""
    # Not np.diff: it wraps around on unsigned numbers, and would pass a fall.
    rises = pulses[1:] > pulses[:-1]
    if not rises.all():
        index = int(rises.argmin()) + 1
        raise InputError(
            f"record {index}: pulse = {pulses[index]} follows pulse {pulses[index - 1]}: "
            "pulse numbers must rise strictly"
        )


def check_stream(stream: object) -> str:
    """Return `stream` if it is a valid stream id."""
    if isinstance(stream, str) and stream.isprintable():  # noqa: SIM102
        if 0 < len(stream.encode()) <= MAX_STREAM_BYTES:
            return stream
    raise InputError(
        f"stream = {show(stream)}: must be printable text of 1 to {MAX_STREAM_BYTES} bytes"
    )


def _items(name: str, values: object) -> tuple[Any, ...]:
    if isinstance(values, str | None):
        return (values,) if values else ()
    if not isinstance(values := as_list(values), Iterable):
        raise InputError(f"{name} = {show(values)}: must be a list")
    return tuple(values)


def _checked_gaps(given: object) -> tuple[PulseRange, ...]:
    gaps = _items("gaps", given)
    if len(gaps) > MAX_GAPS:
        raise InputError(f"gaps lists {len(gaps)} ranges: the limit is {MAX_GAPS} a batch")
    for gap in gaps:
        pair = isinstance(gap, tuple | list) and len(gap) == 2
        whole = pair and all(type(end) is int or isinstance(end, np.integer) for end in gap)
        if not (whole and 0 <= gap[0] <= gap[1] <= MAX_PULSE):
            raise InputError(
                f"gaps holds {show(gap)}: a gap must be [first, last], "
                "two pulse numbers with first ≤ last"
            )
    return tuple((int(first), int(last)) for first, last in gaps)


def _checked_warnings(given: object) -> tuple[str, ...]:
    warnings = _items("warnings", given)
    if len(warnings) > MAX_WARNINGS:
        raise InputError(f"warnings lists {len(warnings)}: the limit is {MAX_WARNINGS} a batch")
    for text in warnings:
        if not (isinstance(text, str) and text.isprintable() and len(text) <= MAX_WARNING_LENGTH):
            raise InputError(
                f"warnings holds {show(text)}: a warning must be one line of printable text, "
                f"at most {MAX_WARNING_LENGTH} characters long"
            )
    return warnings
