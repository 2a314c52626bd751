"""How far each stream has been counted, and the rules that keep any pulse from counting twice."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from qkdpost.config.schema import Settings
from qkdpost.errors import InputError, show
from qkdpost.records import MAX_GAPS, Batch, Pulse, PulseRange, check_rising

LEAP = 2**50
"""A step in pulse numbers that no link makes: 13 days at 1 GHz without a detection."""

_RECOVER = (
    "If the hardware's counters restarted or leapt, send the records that follow under a new "
    "stream id; never resend counted ones under it."
)


@dataclass(frozen=True)
class Position:
    """What a stream's next batch must come after."""

    next_seq: int = 0
    last_pulse: int | None = None
    gaps_ahead: tuple[PulseRange, ...] = ()
    """Declared gaps that no record has passed yet."""

    def to_map(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_map(cls, saved: object) -> Self:
        return cls(**dict(_SavedPosition.parse(saved, "position")))

    def repeats(self, batch: Batch) -> bool:
        """Whether the batch's number and all its pulses lie behind this position."""
        if batch.seq is None or batch.seq >= self.next_seq:
            return False
        last = self.last_pulse
        return not len(batch) or (last is not None and int(batch.pulses[-1]) <= last)


class _SavedPosition(Settings):
    next_seq: Pulse
    last_pulse: Pulse | None
    gaps_ahead: tuple[tuple[Pulse, Pulse], ...]


class Positions(Protocol):
    """Every stream ever counted, by id. A dict will do; a ledger keeps them on disk."""

    def get(self, stream: str, /) -> Position | None: ...

    def __setitem__(self, stream: str, position: Position, /) -> None: ...


@dataclass(frozen=True)
class Admission:
    """What it means to count a batch."""

    position: Position
    """The stream's position afterwards."""
    lost_batches: int
    breaks: list[int]
    """The records, by rising index, that a gap or a leap comes before."""
    leaps: dict[int, str]
    """A warning for each record that a leap comes before."""


def admit(batch: Batch, position: Position) -> Admission:
    """Check that all of a batch is new to its stream, or raise InputError."""
    pulses, last = batch.pulses, position.last_pulse
    lost, next_seq = 0, position.next_seq
    if batch.seq is not None:
        if batch.seq < next_seq:
            raise InputError(
                f"seq = {batch.seq}: stream {show(batch.stream)} has moved on to batch {next_seq}, "
                f"and a repeated or late batch is never counted. {_RECOVER}"
            )
        lost, next_seq = batch.seq - next_seq, batch.seq + 1

    leaps: dict[int, str] = {}
    if len(pulses):
        check_rising(pulses)
        first = int(pulses[0])
        if last is not None and first <= last:
            cause = ", which leapt far ahead" if last - first >= LEAP // 2 else ""
            raise InputError(
                f"record 0: pulse = {first} is not after the stream's last counted pulse, "
                f"{last}{cause}. No pulse may be counted twice. {_RECOVER}"
            )
        before, last = first if last is None else last, int(pulses[-1])
        if last - before >= LEAP:
            leaps = _leaps(batch, before)

    breaks, ahead = _place_gaps(batch, position) if batch.gaps or position.gaps_ahead else ([], ())
    return Admission(Position(next_seq, last, ahead), lost, sorted({*breaks, *leaps}), leaps)


def _leaps(batch: Batch, before: int) -> dict[int, str]:
    previous = np.concatenate([np.array([before], dtype=np.uint64), batch.pulses[:-1]])
    return {
        index: f"The pulse number leapt from {previous[index]} to {batch.pulses[index]}. "
        f"Records with lower numbers will be refused. {_RECOVER}"
        for index in np.flatnonzero(batch.pulses - previous >= LEAP).tolist()
    }


def _place_gaps(batch: Batch, position: Position) -> tuple[list[int], tuple[PulseRange, ...]]:
    """The records that follow a gap, and the gaps that lie beyond the batch's last record."""
    if batch.gaps and position.last_pulse is not None and min(batch.gaps)[0] <= position.last_pulse:
        raise InputError(
            f"gaps holds {show(min(batch.gaps))}: a gap must lie after the stream's last counted "
            f"pulse, {position.last_pulse}"
        )
    gaps = _merged(position.gaps_ahead + batch.gaps)
    firsts, lasts = np.array(gaps, dtype=np.uint64).T
    following = batch.pulses.searchsorted(firsts, side="left")
    holds_records = following != batch.pulses.searchsorted(lasts, side="right")
    if holds_records.any():
        gap = int(holds_records.argmax())
        raise InputError(
            f"record {following[gap]}: pulse = {batch.pulses[following[gap]]} lies in the gap "
            f"{show(gaps[gap])}: a gap must hold no records"
        )
    passed = int(following.searchsorted(len(batch)))
    if len(gaps) - passed > MAX_GAPS:
        raise InputError(f"{len(gaps) - passed} gaps lie ahead: the limit is {MAX_GAPS}")
    return following[:passed].tolist(), tuple(gaps[passed:])


def _merged(gaps: tuple[PulseRange, ...]) -> list[PulseRange]:
    merged: list[PulseRange] = []
    for first, last in sorted(gaps):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(last, merged[-1][1]))
        else:
            merged.append((first, last))
    return merged
