"""A free-running threshold detector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.bounds.terms import Mask
from qkdpost.timetags.tags import Times

_NEVER = 2**62
_NO_PARENT = -1


@dataclass(frozen=True)
class Afterpulses:
    """With this `chance`, a click sets off another, an exponential wait after its dead time."""

    chance: float
    mean_wait_ps: float
    random: np.random.Generator


class ThresholdDetector:
    """A click makes it blind for `dead_ps`; what it misses meanwhile does not prolong that."""

    def __init__(self, dead_ps: int, afterpulses: Afterpulses | None = None) -> None:
        self._dead_ps, self._afterpulses = dead_ps, afterpulses
        self._ready, self._waiting = -_NEVER, np.empty(0, np.int64)

    def clicks(self, triggers: Times, until: int = _NEVER) -> Times:
        """Its clicks before `until`, given all that would make a live one click. The rest waits."""
        times, parents = self._with_afterpulses(np.append(self._waiting, triggers), until)
        order = times.argsort(kind="stable")
        places = np.full(len(order) + 1, _NO_PARENT)
        places[order] = np.arange(len(order))
        times, parents = times[order], places[parents[order]]
        due = int(times.searchsorted(until))
        alive = self._alive(times[:due], parents[:due])
        self._waiting = times[due:][np.append(alive, True)[parents[due:]]]
        clicks: Times = times[:due][alive]
        if len(clicks):
            self._ready = int(clicks[-1]) + self._dead_ps
        return clicks

    def _with_afterpulses(self, times: Times, until: int) -> tuple[Times, NDArray[np.intp]]:
        """Also the afterpulses that would follow, each with the place of what sets it off."""
        generations, parents, first = [times], [np.full(len(times), _NO_PARENT)], 0
        while (after := self._afterpulses) and len(latest := generations[-1]):
            chosen = (after.random.random(len(latest)) < after.chance) & (latest < until)
            waits = after.random.exponential(after.mean_wait_ps, np.count_nonzero(chosen))
            generations.append(latest[chosen] + self._dead_ps + waits.astype(np.int64) + 1)
            parents.append(first + np.flatnonzero(chosen))
            first += len(latest)
        return np.concatenate(generations), np.concatenate(parents)

    def _alive(self, times: Times, parents: NDArray[np.intp]) -> Mask:
        """Only those that follow closely on another, or are afterpulses, need a look each."""
        sure = np.diff(times, prepend=-_NEVER) >= self._dead_ps
        sure &= (parents == _NO_PARENT) & (times >= self._ready)
        readies = np.maximum.accumulate(np.where(sure, times + self._dead_ps, self._ready))
        doubtful = np.flatnonzero(~sure & (times >= readies))
        alive, ready = bytearray(np.append(sure, True)), self._ready
        columns = doubtful.tolist(), times[doubtful].tolist(), parents[doubtful].tolist()
        for place, time, parent in zip(*columns, strict=True):
            if time >= ready and alive[parent]:
                alive[place], ready = True, time + self._dead_ps
        return np.frombuffer(alive, np.bool_)[:-1]
