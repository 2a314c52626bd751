"""Refusing detections that were counted before, under another stream id or other pulse numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

from qkdpost.engine import Engine
from qkdpost.errors import InputError
from qkdpost.landmarks import Landmark, Survey
from qkdpost.records import MISFIT, Batch
from qkdpost.results import Result

_OWN_KEPT = 4096


class Place(NamedTuple):
    stream: str
    pulse: int


class Origin(NamedTuple):
    """Where a stream began."""

    first_pulse: int
    """0 if that is not known."""
    blocks_before: int
    loops: bool = False
    """Whether it repeats itself without a break, as a load test does. It may go on doing so."""


@dataclass
class Atlas:
    """The landmarks of what was counted. A ledger keeps them on disk."""

    places: dict[int, Place] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)

    def place(self, digest: int) -> Place | None:
        return self.places.get(digest)

    def origin(self, stream: str) -> Origin | None:
        return self.origins.get(stream)

    def agrees_with(self, other: "Atlas") -> bool:
        """Whether no landmark lies elsewhere in the other."""
        return all(self.place(digest) in (None, at) for digest, at in other.places.items())

    def join(self, other: "Atlas", blocks_before: int) -> None:
        """Take in an atlas that agrees, of streams that were counted after so many blocks."""
        for stream, theirs in other.origins.items():
            ours = self.origin(stream) or theirs._replace(blocks_before=blocks_before)
            self.origins[stream] = ours._replace(loops=ours.loops or theirs.loops)
        for digest, at in other.places.items():
            if at.pulse >= self.origins[at.stream].first_pulse:
                self.places[digest] = at


class Spoilt(NamedTuple):
    """A stream's records from this pulse on were counted, and then found to be a copy."""

    stream: str
    pulse: int
    blocks_before: int
    reason: str

    def touches(self, result: Result) -> bool:
        return bool(result["stream"] == self.stream and result["segments"][-1][1] >= self.pulse)


@dataclass
class _Delivery:
    """One stream's records, as one log or one producer gives them without a break."""

    stream: str
    counted_to: int
    """The stream's last pulse before it; -1 if there is none."""
    blocks_before: int
    survey: Survey = field(default_factory=Survey)


class Lookout:
    """Stands before an engine: `check` a batch, feed what is new of it, then `remember` it.

    When it finds a copy late, the open block gets no key, and `spoilt` tells which closed blocks
    must be discarded. With `trusting` set it only learns.
    """

    def __init__(self, engine: Engine, atlas: Atlas | None = None) -> None:
        self.engine, self.atlas = engine, atlas or Atlas()
        self.spoilt: list[Spoilt] = []
        self.trusting = False
        self._delivery: _Delivery | None = None
        self._found: list[Landmark] = []
        self._own: set[int] = set()  # seen since the last break
        self._refused: tuple[str, int, str] | None = None  # a stream, up to a pulse, and why

    def check(self, batch: Batch) -> None:
        """Raise InputError if the batch holds detections that were counted as others."""
        if self._refused and len(batch):
            stream, until, message = self._refused
            if batch.stream == stream and int(batch.pulses[0]) <= until:
                raise InputError(message)
        if self._delivery is None or self._delivery.stream != batch.stream:
            self.check_tail()
            counted_to, blocks = self._counted_to(batch.stream), self.engine.progress.blocks
            self._delivery = _Delivery(batch.stream, counted_to, blocks)
        self._found = self._delivery.survey.search(batch.pulses, batch.codes)
        if self._found and (complaint := self._judge(self._delivery, self._found)):
            raise InputError(complaint)

    def remember(self, batch: Batch) -> None:
        """Note the batch that was last checked, now that the engine has it."""
        if (delivery := self._delivery) is None or not len(batch.pulses):
            return
        if not delivery.survey.records and self.atlas.origin(batch.stream) is None:
            first = int(batch.pulses[0]) if delivery.counted_to < 0 else 0
            self.atlas.origins[batch.stream] = Origin(first, delivery.blocks_before)
        delivery.survey.add(batch.pulses, batch.codes)
        if self._found:
            self._learn(delivery, self._found)

    def check_tail(self) -> str | None:
        """Search the latest records closely. Returns the complaint, if they are a copy."""
        if (delivery := self._delivery) is None:
            return None
        found = delivery.survey.search_tail()
        if (complaint := self._judge(delivery, found)) is None:
            self._learn(delivery, found)
        return complaint

    def pause(self, stream: str | None = None) -> str | None:
        """Note a break in a stream, or in any: what follows may come from another copy.

        Returns the complaint, if the records before the break turn out to be a copy.
        """
        complaint = None
        if self._delivery and stream in (None, self._delivery.stream):
            complaint, self._delivery = self.check_tail(), None
        if self._refused and stream in (None, self._refused[0]):
            self._refused = None
        self._own = set()
        return complaint

    def _counted_to(self, stream: str) -> int:
        last = self.engine.position(stream).last_pulse
        return -1 if last is None else last

    def _learn(self, delivery: _Delivery, found: list[Landmark]) -> None:
        stream = delivery.stream
        if not found or (origin := self.atlas.origin(stream)) is None:
            return
        for digest, pulse in found:
            if (known := self.atlas.place(digest)) is None:
                # Skipped records are learnt only where an older release counted them.
                if pulse > delivery.counted_to or not origin.first_pulse:
                    self.atlas.places[digest] = Place(stream, pulse)
            elif known.stream == stream and known.pulse != pulse and not origin.loops:
                origin = self.atlas.origins[stream] = origin._replace(loops=True)
            if len(self._own) < _OWN_KEPT:
                self._own.add(digest)

    def _judge(self, delivery: _Delivery, found: list[Landmark]) -> str | None:
        """The complaint about the first landmark that was counted elsewhere."""
        stream, counted_to = delivery.stream, delivery.counted_to
        origin = self.atlas.origin(stream)
        loops, seen = bool(origin and origin.loops), set()
        for digest, pulse in () if self.trusting else found:
            seen_here = digest in seen or digest in self._own
            if (known := self.atlas.place(digest)) is None or known == (stream, pulse):
                seen.add(digest)
            elif known.stream != stream:
                if pulse > counted_to:  # else it is being skipped
                    return self._refuse(delivery, pulse, known)
            elif not (loops := loops or seen_here or known.pulse > counted_to):
                return self._refuse(delivery, pulse, known)
        return None

    def _refuse(self, delivery: _Delivery, pulse: int, known: Place) -> str:
        stream, shift = delivery.stream, pulse - known.pulse
        if known.stream == stream:
            first, last = delivery.counted_to + 1, delivery.counted_to + shift
        else:
            theirs = self.atlas.origin(known.stream)
            first = max(0, shift + (theirs.first_pulse if theirs else 0))
            last = self._counted_to(known.stream) + shift
        message = _complaint(stream, pulse, known, last)
        if self._counted_to(stream) >= first:
            self._spoil(stream, first, known.stream)
            message += (
                f" Some were counted before this was seen: the blocks that reach pulse {first} "
                "or beyond have no key. Destroy any that was made of them."
            )
        self._refused = stream, max(last, pulse), message
        return message

    def _spoil(self, stream: str, first: int, earlier: str) -> None:
        fault = f"may hold detections that were counted before, in stream {earlier!r}."
        block = self.engine.open_block
        if block and block.stream == stream and block.segments[-1][1] >= first:
            block.warn([f"{MISFIT}The block {fault}"])
        origin = self.atlas.origin(stream)
        blocks_before = origin.blocks_before if origin else 0
        self.spoilt.append(Spoilt(stream, first, blocks_before, f"it {fault}"))


def _complaint(stream: str, pulse: int, known: Place, last: int) -> str:
    if known.stream == stream:
        earlier = f"from its pulse {known.pulse} on"
        cure = (
            "Number the pulses as before, with the same pattern file and sift.first_pulse, "
            "and what was counted is skipped."
        )
    elif known.pulse == pulse:
        earlier = f"in stream {known.stream!r}"
        cure = (
            "Give them that stream's id (--stream), and what was counted is skipped; "
            f"or leave out the records up to pulse {last}."
        )
    else:
        earlier = f"in stream {known.stream!r}, from its pulse {known.pulse} on"
        cure = (
            "Give them that stream's id (--stream) and pulse numbers, and what was counted is "
            f"skipped; or leave out the records up to pulse {last}."
        )
    return (
        f"stream {stream!r}: the detections from pulse {pulse} on were counted before, {earlier}. "
        f"No detection may be counted twice. {cure}"
    )
