"""Batches in, closed blocks out. Live input and replay both come through here."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qkdpost.blocks import ALL_CODES, MAX_SEGMENTS, Histogram, OpenBlock, Terms, histogram
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.errors import InputError
from qkdpost.records import INTENSITY, MAX_PULSE, Batch, in_key_basis
from qkdpost.results import Result
from qkdpost.streams import Admission, Position, Positions, admit


@dataclass
class Progress:
    """All that an engine remembers. A ledger stores it, so that a restart loses nothing."""

    records: int = 0
    blocks: int = 0
    open_block: OpenBlock | None = None
    positions: Positions = field(default_factory=dict[str, Position])

    def close_block(self, closed_by: str) -> list[Result]:
        """Close the open block. It has a result if it has records."""
        block, self.open_block = self.open_block, None
        if block is None or not block.segments:
            return []
        self.blocks += 1
        return [block.result(self.blocks, closed_by)]


class Engine:
    """Counts records into blocks. However a stream is cut into batches, the blocks are the same.

    Its memory does not depend on the size of a block.
    """

    def __init__(self, config: AnyConfig, progress: Progress | None = None) -> None:
        config = config_of(config)
        self.progress = progress or Progress()
        self.terms = Terms.of(config)
        self._bad_codes = (len(config.link.intensities) <= ALL_CODES & INTENSITY).astype(np.int64)

    @property
    def open_block(self) -> OpenBlock | None:
        """The block that is filling, once it has a record."""
        block = self.progress.open_block
        return block if block and block.segments else None

    def position(self, stream: str) -> Position:
        """How far a stream has been counted."""
        return self.progress.positions.get(stream) or Position()

    def feed(self, batch: Batch, *, max_blocks: int | None = None) -> list[Result]:
        """Count a batch, and return the results of the blocks that it closes.

        Raises InputError, and takes nothing from the batch, if any of it is invalid or not new,
        or if it would close more than `max_blocks` blocks.
        """
        if not isinstance(batch, Batch):
            raise InputError(f"batch is a {type(batch).__name__}: it must be a qkdpost.Batch")
        if batch.link is not None and (difference := self.terms.link.difference(batch.link)):
            raise InputError(difference)
        admission = admit(batch, self.position(batch.stream))
        cutter = _Cutter(batch, admission, self._checked_histogram(batch), self.terms)
        if max_blocks is not None and len(batch) > max_blocks:
            cutter.check_blocks(max_blocks)

        # Nothing above changed anything, and nothing below can fail.
        results = self._switch_to(batch.stream)
        block = self._block_for(batch.stream)
        if admission.lost_batches:
            block.lost_batches += admission.lost_batches
            block.interrupted = True
        if not len(batch):
            block.warn(batch.warnings)
        while cutter.start < len(batch):
            if closed_by := cutter.fill(self._block_for(batch.stream)):
                results += self.progress.close_block(closed_by)
        self.progress.records += len(batch)
        self.progress.positions[batch.stream] = admission.position
        return results

    def close(self) -> Result | None:
        """Close the open block before it is full. None if it has no records."""
        return self.progress.close_block("request")[0] if self.open_block else None

    def adopt(self, stream: str, position: Position, block: OpenBlock | None) -> list[Result]:
        """Take up an unknown stream where another engine stood. A known one stays as it is."""
        if self.progress.positions.get(stream) is not None:
            return []
        results = self._switch_to(stream)
        self.progress.positions[stream] = position
        self.progress.open_block = block
        return results

    def _checked_histogram(self, batch: Batch) -> Histogram:
        counted = histogram(batch.codes)
        if counted @ self._bad_codes:
            index = int(self._bad_codes[batch.codes].argmax())
            raise InputError(
                f"record {index}: intensity = {batch.codes[index] & INTENSITY}: must be an index "
                f"from 0 to {len(self.terms.link.intensities) - 1} into link.intensities"
            )
        return counted

    def _switch_to(self, stream: str) -> list[Result]:
        block = self.progress.open_block
        is_new = block is not None and block.stream != stream
        return self.progress.close_block("new stream") if is_new else []

    def _block_for(self, stream: str) -> OpenBlock:
        if self.progress.open_block is None:
            warnings = list(self.terms.warnings)
            self.progress.open_block = OpenBlock(stream, self.terms, warnings=warnings)
        return self.progress.open_block


class _Cutter:
    """Deals one admitted batch out to blocks, from the front."""

    def __init__(self, batch: Batch, admission: Admission, whole: Histogram, terms: Terms) -> None:
        self._batch, self._admission, self._whole, self._terms = batch, admission, whole, terms
        self._keys_left = int(whole @ terms.key_codes)
        self.start = 0

    def check_blocks(self, limit: int) -> None:
        pulses, width = self._batch.pulses, self._terms.width
        if width is None:
            blocks = self._keys_left // (self._terms.rule.key_detections or 1)
        elif (blocks := int(pulses[-1] - pulses[0]) // width) > limit:
            numbers = pulses // np.uint64(width)
            blocks = int(np.count_nonzero(numbers[1:] != numbers[:-1]))
        if blocks > limit:
            raise InputError(
                f"the batch would close {blocks:,} blocks: the limit is {limit:,} a batch. "
                "Send smaller batches, or configure larger blocks."
            )

    def fill(self, block: OpenBlock) -> str | None:
        """Give the block all that belongs in it. Returns why it must close, if it must."""
        end, full = self._end_by_pulses(block) if block.terms.width else self._end_by_keys(block)
        closed_by = "rule" if full else None

        pulses, breaks = self._batch.pulses, self._admission.breaks
        begin = self.start
        for index in [*breaks[bisect_left(breaks, begin) : bisect_left(breaks, end)], end]:
            if index > begin:
                if block.interrupted and len(block.segments) == MAX_SEGMENTS:
                    block.warn([f"The block closed early, at {MAX_SEGMENTS:,} segments."])
                    end, closed_by = begin, "segment limit"
                    break
                block.cover(int(pulses[begin]), int(pulses[index - 1]))
                block.warn(self._batch.warnings)
                if begin in self._admission.leaps:
                    block.warn([self._admission.leaps[begin]])
            begin = index
            block.interrupted |= index < end

        whole = end - self.start == len(pulses)
        taken = self._whole if whole else histogram(self._batch.codes[self.start : end])
        block.histogram += taken
        self._keys_left -= 0 if whole else int(taken @ self._terms.key_codes)
        self.start = end
        return closed_by

    def _end_by_keys(self, block: OpenBlock) -> tuple[int, bool]:
        room = (block.terms.rule.key_detections or 0) - block.key_detections
        if self._keys_left < room:
            return len(self._batch), False
        return int(self._key_records[room - self._keys_left - 1]) + 1, True

    def _end_by_pulses(self, block: OpenBlock) -> tuple[int, bool]:
        pulses, width = self._batch.pulses, block.terms.width or 1
        first = block.segments[0][0] if block.segments else int(pulses[self.start])
        last = first - first % width + width - 1
        end = int(pulses.searchsorted(np.uint64(min(last, MAX_PULSE)), side="right"))
        return end, int(pulses[-1]) >= last

    @cached_property
    def _key_records(self) -> NDArray[np.intp]:
        return np.flatnonzero(in_key_basis(self._batch.codes, self._terms.link))
