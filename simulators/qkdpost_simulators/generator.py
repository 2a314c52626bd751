"""The record generator. It skips from one detection to the next, so its cost is per detection.

A record's random numbers depend only on the seed and its place in the stream. That is why the
sizes of the draws change nothing.
"""

import math
import secrets
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from qkdpost import Batch, InputError
from qkdpost.config.file import AnyConfig, config_of
from qkdpost.errors import show
from qkdpost.records import (
    ALICE_Z,
    BATCH_RECORDS,
    BOB_Z,
    ERROR,
    MAX_BATCH_RECORDS,
    NAMING_RECORDS,
    stream_from_records,
)
from qkdpost_simulators.attacks import Announced, Attack, check_whole
from qkdpost_simulators.course import Clock, Passing, Steady
from qkdpost_simulators.detections import Detections, Kinds, Part, Words
from qkdpost_simulators.model import LinkModel
from qkdpost_simulators.passes import Pass, channel_of

_PIECE = 2**14
"""Records made at a time. The allocator reuses arrays this small; larger ones cost page faults."""


class LinkSimulator:
    """The link of a config, on its [channel].

    Key-basis outcomes are unknown unless `key_errors` is set. `true_intensities` are what the
    source really emits, where that is not as configured. With no `seed`, one is picked at random.
    Where `channel.loss_db` is a table against time, the records end with its last row.
    """

    def __init__(
        self,
        config: AnyConfig,
        *,
        seed: int | None = None,
        attack: Attack | None = None,
        key_errors: bool = False,
        true_intensities: Sequence[float] | None = None,
    ) -> None:
        config = config_of(config)
        self.link = config.link
        self.seed = secrets.randbits(63) if seed is None else seed
        check_whole("seed", self.seed, least=0)
        self._word_seed, self._wait_seed = np.random.SeedSequence(self.seed).spawn(2)
        self._model, self._key_errors = LinkModel(config, true_intensities), key_errors
        channel = channel_of(config.channel, self.link.pulse_rate_hz)
        self._pass = channel if isinstance(channel, Pass) else None
        self._honest = self._course(None)
        self._seq = 0
        self._rewind()
        self.attack = attack

    @property
    def stream(self) -> str:
        """The stream's id, which a CSV of these records also gets."""
        return self._stream

    @property
    def gain(self) -> float:
        """The detections per pulse that the honest link makes on average."""
        return self._honest.gain

    @property
    def pass_pulses(self) -> int | None:
        """How many pulses a table of loss against time lasts; None for a steady loss."""
        return self._pass.pulses if self._pass else None

    @property
    def true_intensities(self) -> tuple[float, ...]:
        """What the source emits."""
        return self._model.intensities

    @property
    def attack(self) -> Attack | None:
        """The eavesdropper. A new one, or None, takes over from the next draw."""
        return self._eve[0] if self._eve else None

    @attack.setter
    def attack(self, attack: Attack | None) -> None:
        if not isinstance(attack, Attack | None):
            raise InputError(f"attack = {show(attack)}: must be an Attack, as parse_attack gives")
        self._eve = None if attack is None else (attack, self._course(attack))
        if not self._clock.drawn:
            first = self.draw(NAMING_RECORDS)
            self._stream = stream_from_records(first.pulses, first.codes)
            self._rewind()

    def draw(self, count: int) -> Detections:
        """The next `count` detections, with their truth; fewer at the end of a pass."""
        check_whole("count", count, least=0)
        pulses, codes = np.empty(count, np.uint64), np.empty(count, np.uint8)
        stretches: list[tuple[Kinds, slice, Part]] = []
        first, done = self._clock.drawn, 0
        while done < count:
            course, lasts = self._stretch()
            if not (made := course.place(pulses[done : done + min(lasts, _PIECE)], self._clock)):
                break
            piece, words = slice(done, done + made), self._words.random_raw(made)
            for kinds, part in course.kinds(pulses[piece]):
                codes[piece][part] = kinds.codes(words[part])
                stretches.append((kinds, piece, part))
            self._tally += np.bincount(codes[piece], minlength=256)
            self._clock.drawn += made
            done += made
        words_again = partial(_words_at, self._word_seed, first, done)
        return Detections(self.link, pulses[:done], codes[:done], stretches, words_again)

    def batches(self, detections: int | None = None, size: int = BATCH_RECORDS) -> Iterator[Batch]:
        """The next `detections` as numbered batches of `size`; for None, all that will come."""
        if detections is not None:
            check_whole("detections", detections, least=0)
        if not 1 <= size <= MAX_BATCH_RECORDS:
            raise InputError(f"size = {size}: must be from 1 to {MAX_BATCH_RECORDS:,} records")
        left = math.inf if detections is None else detections
        while left > 0 and len(drawn := self.draw(int(min(size, left)))):
            left -= len(drawn)
            self._seq += 1
            yield Batch(self._stream, self._seq - 1, drawn.pulses, drawn.codes, link=self.link)

    def _course(self, attack: Attack | None) -> Steady | Passing:
        if self._pass:
            return Passing(self._model, self._pass, attack, key_errors=self._key_errors)
        return Steady(Kinds(self.link, self._model.chances(attack), key_errors=self._key_errors))

    def _rewind(self) -> None:
        self._words = np.random.PCG64DXSM(self._word_seed)
        self._clock = Clock(self._wait_seed)
        self._tally = np.zeros(256, np.int64)
        self._decision: tuple[Attack, int, bool] | None = None

    def _stretch(self) -> tuple[Steady | Passing, int]:
        """The link from here on, and for how many records it is sure to hold."""
        if (eve := self._eve) is None:
            return self._honest, _PIECE
        attack, attacked = eve
        if self._clock.drawn < attack.start:
            return self._honest, attack.start - self._clock.drawn
        left = _PIECE if attack.stop is None else attack.stop - self._clock.drawn
        if left <= 0:
            return self._honest, _PIECE
        if attack.when is None:
            return attacked, left

        look, since = divmod(self._clock.drawn - attack.start, attack.every)
        if self._decision is None or self._decision[:2] != (attack, look):
            self._decision = attack, look, bool(attack.when(self._announced()))
        course = attacked if self._decision[2] else self._honest
        return course, min(left, attack.every - since)

    def _announced(self) -> Announced:
        k, both = len(self.link.intensities), ALICE_Z | BOB_Z
        key = both * self.link.key_basis_bit + np.arange(k)
        by_flags = self._tally.reshape(-1, ERROR).astype(float)
        detections = by_flags.sum(axis=0)
        return Announced(detections[key], detections[key ^ both], by_flags[1, key ^ both])


def _words_at(seed: np.random.SeedSequence, first: int, count: int) -> Words:
    return np.random.PCG64DXSM(seed).advance(first).random_raw(count)
