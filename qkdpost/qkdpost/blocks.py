"""The open block: a histogram of code bytes, the pulse ranges it covers, and its own settings."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from qkdpost import sources
from qkdpost.config import BlockRule, Config, Link, Security
from qkdpost.config.schema import Settings
from qkdpost.counts import Count, Counts, KeyCounts, TestCounts
from qkdpost.records import MISFIT, Codes, Pulse, PulseRange, gravest_first, in_key_basis
from qkdpost.results import Result, key_length, placed, w_sequence_of

Histogram = NDArray[np.int64]

MAX_SEGMENTS = 10_000
"""A block closes early rather than have more, so that its size in memory is bounded."""
MAX_BLOCK_WARNINGS = 64

ALL_CODES = np.arange(256, dtype=np.uint8)


def histogram(codes: Codes) -> Histogram:
    """How often each of the 256 code bytes occurs."""
    return np.bincount(codes, minlength=256)


@dataclass(frozen=True)
class Terms:
    """What a block opens with, and keeps even if the service restarts with another config."""

    link: Link
    security: Security
    rule: BlockRule
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """What every block starts with. It stores them among its own."""

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(config.link, config.security.replace(method=config.method), config.block)

    @cached_property
    def width(self) -> int | None:
        """A block's width in pulses; None if it closes on a number of key detections."""
        return self.rule.pulses_at(self.link.pulse_rate_hz)

    @cached_property
    def key_codes(self) -> Histogram:
        """1 for each code byte of the key basis, else 0."""
        return in_key_basis(ALL_CODES, self.link).astype(np.int64)

    @cached_property
    def as_map(self) -> dict[str, Any]:
        unsaid = set() if self.security.errors_disclosed else {"errors_disclosed"}
        return {
            "link": self.link.to_map(),
            "security": self.security.model_dump(exclude=unsaid),
            "block": self.rule.model_dump(exclude_none=True),
        }


@dataclass(eq=False)
class OpenBlock:
    """A block that is still filling. Until its first record it only gathers warnings."""

    stream: str
    terms: Terms
    histogram: Histogram = field(default_factory=lambda: np.zeros(256, dtype=np.int64))
    segments: list[PulseRange] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    lost_batches: int = 0
    interrupted: bool = False
    """Whether the next record starts a new segment."""

    @property
    def key_detections(self) -> int:
        return int(self.histogram @ self.terms.key_codes)

    @property
    def fill(self) -> float:
        """How full the block is, from 0 to 1."""
        if width := self.terms.width:
            return (self.segments[-1][1] % width + 1) / width if self.segments else 0.0
        return self.key_detections / (self.terms.rule.key_detections or 1)

    def cover(self, first: int, last: int) -> None:
        """Extend the segments over a run of records with no gap among them."""
        if self.segments and not self.interrupted:
            first = self.segments.pop()[0]
        self.segments.append((first, last))
        self.interrupted = False

    def warn(self, warnings: Iterable[str]) -> None:
        for text in warnings:
            if text not in self.warnings:
                self.warnings.append(text)
        if len(self.warnings) > MAX_BLOCK_WARNINGS:
            self.warnings.sort(key=gravest_first)
            self.warnings[MAX_BLOCK_WARNINGS:] = ["Further warnings were left out."]

    def counts(self) -> Counts:
        """The counts so far."""
        link, security = self.terms.link, self.terms.security
        cells, key_basis = self._cells(), link.key_basis_bit
        key, test = (cells[:, basis, basis] for basis in (key_basis, 1 - key_basis))
        key_errors = None if key[2:].any() else _whole(key[1])
        unknown = int(test[2:].sum())
        # Unchecked, since a histogram cannot break the rules and a result is waiting.
        return Counts.model_construct(
            **vars(link),
            key=KeyCounts.model_construct(detections=_whole(key.sum(axis=0)), errors=key_errors),
            test=TestCounts.model_construct(
                detections=_whole(test.sum(axis=0)), errors=_whole(test[1]), unknown=unknown
            ),
            eps_sec=security.eps_sec,
            eps_cor=security.eps_cor,
            ec_efficiency=security.ec_efficiency,
            errors_disclosed=security.errors_disclosed,
        )

    def _cells(self) -> Histogram:
        """By the code's bits: outcome (right, wrong, unknown twice), Bob, Alice, intensity."""
        return self.histogram.reshape(4, 2, 2, 16)[..., : len(self.terms.link.intensities)]

    def w_sequence(self) -> list[list[float]]:
        """Method IV's descending sequence so far, as [w, count] runs."""
        return w_sequence_of(self.counts())

    def result(self, block: int | None = None, closed_by: str | None = None) -> Result:
        """The result that the block would have if it closed now."""
        warnings = list(self.warnings)
        if lost := self.lost_batches:
            were = "batch was" if lost == 1 else "batches were"
            warnings.append(f"{lost:,} {were} lost. Their pulses are left out of the segments.")
        detections, key = self._cells().sum(axis=0).tolist(), self.terms.link.key_basis_bit
        if mix := sources.mix_in_records(self.terms.link, detections):
            warnings.append(MISFIT + mix)
        return placed(
            key_length(self.counts(), self.terms.security.method),
            block=block,
            stream=self.stream,
            closed_by=closed_by,
            records=int(self.histogram.sum()),
            segments=[list(segment) for segment in self.segments],
            warnings=warnings,
            mismatched={"key": detections[1 - key][key], "test": detections[key][1 - key]},
        )

    def to_map(self) -> dict[str, Any]:
        return {
            "stream": self.stream,
            "terms": self.terms.as_map,
            "histogram": self.histogram.tolist(),
            "segments": list(self.segments),
            "warnings": list(self.warnings),
            "lost_batches": self.lost_batches,
            "interrupted": self.interrupted,
        }

    @classmethod
    def from_map(cls, table: object) -> Self:
        saved = _SavedBlock.parse(table, "the open block")
        fields: dict[str, Any] = dict(saved)
        fields |= {"terms": Terms.of(saved.terms), "histogram": np.array(saved.histogram)}
        return cls(**fields)


def _whole(per_intensity: Histogram) -> tuple[int, ...]:
    return tuple(per_intensity.tolist())


class _SavedBlock(Settings):
    stream: str
    terms: Config
    histogram: Annotated[list[Count], Field(min_length=256, max_length=256)]
    segments: list[tuple[Pulse, Pulse]]
    warnings: list[str]
    lost_batches: Pulse
    interrupted: bool
