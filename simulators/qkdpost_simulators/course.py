"""When a link detects, and what: steadily, or as its loss follows a pass."""

import math
from collections.abc import Iterator

import numpy as np

from qkdpost.bounds.terms import Floats
from qkdpost.errors import InputError
from qkdpost.records import MAX_PULSE, Pulses
from qkdpost_simulators.attacks import Attack
from qkdpost_simulators.detections import Kinds, Part
from qkdpost_simulators.model import LinkModel
from qkdpost_simulators.passes import STEP_DB, Pass
from qkdpost_simulators.photons import outcome_chances

_MOST_GAIN = 1 - 1e-9


class Clock:
    """How far a run has come."""

    def __init__(self, seed: np.random.SeedSequence) -> None:
        self.waits = np.random.Generator(np.random.PCG64DXSM(seed))
        self.drawn = self.next_pulse = 0
        self.spent: tuple[object, float] = None, 0.0
        """The course that was last followed through a pass, and its sum of waits."""


class Steady:
    """One kind of link, without end."""

    def __init__(self, kinds: Kinds) -> None:
        self._kinds, self.gain = kinds, kinds.gain

    def place(self, pulses: Pulses, clock: Clock) -> int:
        """Fill in pulse numbers. An exponential wait, rounded down, is a geometric one."""
        waits = clock.waits.standard_exponential(len(pulses))
        waits *= -1 / math.log1p(-self.gain) if self.gain < 1 else 0
        if clock.next_pulse + waits.sum() + len(waits) > 0.999 * MAX_PULSE:
            raise InputError(
                f"after {clock.drawn:,} detections the pulse numbers run out at 2^64: Bob detects "
                f"only {self.gain:.3g} of the pulses. Ask for fewer, or lower the channel's loss."
            )
        steps = waits.astype(np.int64).view(np.uint64)
        steps[1:] += np.uint64(1)
        steps[0] += np.uint64(clock.next_pulse)
        np.cumsum(steps, out=pulses)
        clock.next_pulse = int(pulses[-1]) + 1
        return len(pulses)

    def kinds(self, pulses: Pulses) -> Iterator[tuple[Kinds, Part]]:
        """The kinds of detection at these pulses, each with the part that it holds for."""
        yield self._kinds, slice(None)


class Passing:
    """A link whose loss follows a pass, and which ends with it.

    The link is worked out at levels of loss STEP_DB apart. A step's gain is interpolated between
    them, and its detections are of the kinds at the nearest.
    """

    def __init__(
        self, model: LinkModel, overpass: Pass, attack: Attack | None, *, key_errors: bool
    ) -> None:
        self._model, self._edges, self._key_errors = model, overpass.edges, key_errors
        least = overpass.loss_db.min()
        heights = (overpass.loss_db - least) / STEP_DB
        levels = np.unique([np.floor(heights), np.ceil(heights)])
        self._level = levels.searchsorted(np.rint(heights))
        self._responses = [model.response(overpass.at(least + STEP_DB * n), attack) for n in levels]
        self._known: dict[int, Kinds] = {}

        gains = np.clip([model.gain(each) for each in self._responses], 1e-300, _MOST_GAIN)
        gain, widths = np.exp(np.interp(heights, levels, np.log(gains))), np.diff(self._edges)
        self.gain = float(gain @ widths) / overpass.pulses
        # A pulse holds an event of a Poisson process of rate −ln(1 − gain) with the chance `gain`.
        self._events: Floats = np.append(0, (-np.log1p(-gain) * widths).cumsum())

    def place(self, pulses: Pulses, clock: Clock) -> int:
        """Fill in pulse numbers, and tell how many: fewer than asked once the pass is over."""
        course, spent = clock.spent
        if course is not self:
            spent = float(np.interp(clock.next_pulse, self._edges, self._events))
        done, end = 0, int(self._edges[-1])
        while done < len(pulses) and clock.next_pulse < end:
            # Summed in one order, and never drawn ahead, so that the draws' sizes change nothing.
            sums = np.append(spent, clock.waits.standard_exponential(len(pulses) - done)).cumsum()
            spent = float(sums[-1])
            hit = np.interp(sums[1:], self._events, self._edges).astype(np.int64)
            hit = np.maximum.accumulate(np.maximum(hit, clock.next_pulse - 1))
            new = hit[(np.diff(hit, prepend=clock.next_pulse - 1) > 0) & (hit < end)]
            pulses[done : done + len(new)] = new
            done, clock.next_pulse = done + len(new), int(hit[-1]) + 1
        clock.spent = self, spent
        return done

    def kinds(self, pulses: Pulses) -> Iterator[tuple[Kinds, Part]]:
        levels = self._level[self._edges.searchsorted(pulses + 0.5) - 1]
        order = levels.argsort(kind="stable")
        distinct, starts = np.unique(levels[order], return_index=True)
        for level, places in zip(distinct.tolist(), np.split(order, starts)[1:], strict=True):
            if level not in self._known:
                link = self._model.link
                chances = outcome_chances(link, self._model.poisson, self._responses[level])
                self._known[level] = Kinds(link, chances, key_errors=self._key_errors)
            yield self._known[level], places
