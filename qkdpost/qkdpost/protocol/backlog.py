"""Bob's detections that are not announced yet. Each announcement costs key, so they gather."""

import math
from dataclasses import dataclass, field

import numpy as np

from qkdpost.blocks import OpenBlock, Terms
from qkdpost.records import MAX_BATCH_RECORDS, MAX_WARNINGS, gravest_first
from qkdpost.sifting.pairing import Outcomes
from qkdpost.sifting.states import BASIS, Slots, States
from qkdpost.sifting.tracker import Bookmark

_LEAST_FILL = 1 / 3
_MAX_BLOCKS = 256


@dataclass(frozen=True, eq=False, repr=False)
class Stretch:
    outcomes: Outcomes
    lock: int = 0
    """Pulses between two locks were left out."""
    bookmark: Bookmark | None = None


@dataclass(eq=False, repr=False)
class Backlog:
    terms: Terms
    stretches: list[Stretch] = field(default_factory=list)
    detections: int = 0
    _in_key_basis: int = 0

    def add(self, stretch: Stretch) -> None:
        bob = stretch.outcomes.bob
        in_z = int(np.count_nonzero(bob & BASIS))
        self.stretches.append(stretch)
        self.detections += len(bob)
        self._in_key_basis += in_z if self.terms.link.key_basis_bit else len(bob) - in_z

    def is_due(self, block: OpenBlock | None) -> bool:
        """Whether it fills a third of a block, or closes the open one."""
        if self.detections >= MAX_BATCH_RECORDS - 2**17:
            return True
        if width := self.terms.width:
            first, last = (
                self.stretches[0].outcomes.pulses[0],
                self.stretches[-1].outcomes.pulses[-1],
            )
            start = block.segments[0][0] if block else int(first)
            return bool(last - first >= _LEAST_FILL * width or last // width != start // width)
        size = self.terms.rule.key_detections or 1
        expected = self._in_key_basis * self.terms.link.key_basis_probability[0]
        room = size - (block.key_detections if block else 0)
        return expected >= min(_LEAST_FILL * size, room + 4 * math.sqrt(room))

    def take(self) -> tuple[list[tuple[Slots, States]], tuple[str, ...], Stretch]:
        """All of it in parts that an announcement can hold, its warnings, and its last stretch."""
        stretches, parts = self.stretches, []
        self.stretches, self.detections, self._in_key_basis = [], 0, 0
        pulses = np.concatenate([each.outcomes.pulses for each in stretches])
        bob = np.concatenate([each.outcomes.bob for each in stretches])
        while len(pulses):
            size = _MAX_BLOCKS * (self.terms.rule.key_detections or MAX_BATCH_RECORDS)
            if width := self.terms.width:
                size = int(
                    pulses.searchsorted(min(int(pulses[0]) + _MAX_BLOCKS * width, 2**63 - 1))
                )
            size = min(size, MAX_BATCH_RECORDS)
            parts.append((pulses[:size], bob[:size]))
            pulses, bob = pulses[size:], bob[size:]
        texts = dict.fromkeys(text for each in stretches for text in each.outcomes.warnings)
        gravest = sorted(texts, key=gravest_first)
        return parts, tuple(gravest[: MAX_WARNINGS // 2]), stretches[-1]
