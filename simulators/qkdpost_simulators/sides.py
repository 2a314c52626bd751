"""Simulated records as each of the two sites would have them, with no time tags in between."""

from collections.abc import Callable, Iterable

import numpy as np

from qkdpost import Batch, Link
from qkdpost.records import ALICE_Z, BOB_Z, ERROR, INTENSITY, UNKNOWN
from qkdpost.sifting.states import BIT, Slots, States
from qkdpost_simulators.tags.stretch import coins, random_pattern

Sent = tuple[Slots, States]
Detected = tuple[Slots, States, States]

_FILLER_PULSES = 2**20
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_REMEMBERED = 2**22
"""Detections before the last that was asked for."""


def split(batch: Batch) -> tuple[Sent, Detected]:
    """Alice's states, and Bob's pulses, bases and bits. The batch needs `key_errors=True`."""
    pulses, codes, random = batch.pulses.astype(np.int64), batch.codes, np.random.default_rng()
    alice = codes & np.uint8(INTENSITY | ALICE_Z) | coins(len(codes), random)
    flipped = np.where(codes & UNKNOWN, coins(len(codes), random), codes & ERROR) > 0
    bits = (alice & BIT > 0) ^ flipped
    return (pulses, alice), (pulses, (codes & BOB_Z > 0).view(np.uint8), bits.view(np.uint8))


class SentSoFar:
    """Alice's pattern, which grows by what has `arrived`. Undetected pulses are made up."""

    def __init__(self, link: Link, arrived: Callable[[], Iterable[Sent]]) -> None:
        shares, random = np.array(link.probabilities), np.random.default_rng()
        self._filler = random_pattern(link, shares, _FILLER_PULSES, random)
        self._arrived, self._length = arrived, 1
        self._parts: list[Sent] = []

    def __len__(self) -> int:
        for part in self._arrived():
            self._parts.append(part)
            self._length = int(part[0][-1]) + 1
        return self._length

    def take(self, pulses: Slots) -> States:
        mixed = pulses.astype(np.uint64) * _MIXER
        mixed = (mixed ^ mixed >> np.uint64(32)) * _MIXER  # or the pattern would repeat
        states: States = self._filler.take((mixed >> np.uint64(44)).astype(np.intp))
        for detected, sent in self._parts:
            start, end = pulses.searchsorted([detected[0], detected[-1] + 1])
            places = detected.searchsorted(pulses[start:end])
            np.copyto(states[start:end], sent[places], where=detected[places] == pulses[start:end])
        passed = [len(detected) for detected, _ in self._parts if detected[-1] < pulses[0]]
        while sum(passed) > _REMEMBERED:
            del passed[0], self._parts[0]
        return states
