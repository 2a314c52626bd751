"""How long Bob's detectors take to recover from a click, judged by the clicks themselves.

Two things tell. A detector is not dead for longer than the gaps between its own clicks. And until
it has quite recovered, it follows its own click less often than it follows another detector's.
The second holds whatever the rates do, and afterpulses only work against it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.link import Link
from qkdpost.config.sift import SiftSettings
from qkdpost.sifting.gate import Frame

Table = NDArray[np.float64]

# A float32's exponent and first three bits make a scale with 8 bins to each doubling.
_SHIFT, _FIRST_BIN, _OCTAVE = 20, 127 << 3, 8
_BINS = 64 * _OCTAVE
_EDGES_PS = (np.arange(_BINS + 1, dtype=np.int32) + _FIRST_BIN << _SHIFT).view(np.float32)
_WIDTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])

_SURE = 25
"""In nats, to overrule the config or to believe in a lack of pairs anywhere."""

_DOUBT = 10
"""To hold off for the measured time until more clicks bear the config out, or overrule it."""

_LIKELY = 5
"""To believe that a recovery goes on just beyond what is known of it."""

_RECOVERED = 0.97
"""The share of its efficiency at which a detector counts as recovered."""

_CAUTION = 8
"""After n clicks, a bound lies so far beyond the shortest gap that it costs 8/√n of the clicks.

A recovery that is still too faint to be seen shrinks at the same pace.
"""

_WEAK_COST = 0.25
"""In mean spacings: the most that is held off for a weak detector, merely for want of clicks."""

_ON_TRUST = 400
"""In clicks: the most that are held off, with each doubling of a run, to bear a stated time out.

A dead time that would take more lacks enough pairs to be doubted.
"""

_ALL_CLICKS, _SAMPLED = 2**20, 8
"""After so many clicks, only one part in 8 of each frame is looked at."""

_MEMORY = 2**24
"""In clicks looked at. Older ones fade, since detectors change."""


class DeadTime:
    """`ps` is the time, as stated or measured. It and `hold_off_ps` rest on earlier frames alone.

    So a longer recording of the same run keeps the same clicks, and no click decides its own fate.
    """

    def __init__(self, settings: SiftSettings, link: Link) -> None:
        self.ps = self._stated_ps = 1000 * (settings.dead_time_ns or 0.0)
        self._is_stated = settings.dead_time_ns is not None
        self.measured, self.overruled = not self._is_stated, False
        self._only_tests = [each.basis not in (None, link.key_basis) for each in settings.detectors]
        count = len(settings.detectors)
        self._own = np.zeros((count, _BINS))
        """Per detector, the gaps between its clicks."""
        self._pairs = np.zeros((_BINS, count, count))
        """By rest, the detector that clicked before it, and the one that clicked after it."""
        self._alive_ps = {index: math.inf for index in range(count) if not self._only_tests[index]}
        """Per detector that makes key, the soonest that it has clicked again."""
        self._clicks = self._span_ps = 0.0
        self._seen = self._next_look = 0

    @property
    def hold_off_ps(self) -> float:
        """For the next frame. A lack of pairs shows late, so a stated time must be borne out."""
        if self.measured or not self._seen:
            return self.ps
        most_ps = self.ps + _ON_TRUST * self._span_ps / self._clicks / self._seen
        return min(max(self.ps, *self._alive_ps.values()), most_ps)

    def observe(self, frame: Frame) -> None:
        part = 1 if self._seen < _ALL_CLICKS else _SAMPLED
        clicks, count = frame.clicks[: -(-len(frame.clicks) // part)], len(self._own)
        for detector, own in enumerate(self._own):
            times = clicks.times.take((clicks.channels == detector).nonzero()[0], mode="wrap")
            gaps = times[1:] - times[:-1]
            own += np.bincount(_bins(gaps.astype(np.float32)), minlength=_BINS)
            if len(gaps) and detector in self._alive_ps:
                self._alive_ps[detector] = min(self._alive_ps[detector], int(gaps.min()))
        end = len(frame.slots) // part
        cells = (_bins(frame.rests_ps[:end]) * count + frame.previous[:end]) * count
        cells += frame.detectors[:end]
        # A pulse counts once, and what the config already holds off says nothing against it.
        cells[frame.later[frame.later < end]] = self._pairs.size
        if self._stated_ps:
            np.putmask(cells, frame.rests_ps[:end] < self._stated_ps, self._pairs.size)
        found = np.bincount(cells, minlength=self._pairs.size + 1)
        self._pairs += found[:-1].reshape(self._pairs.shape)

        self._clicks += len(clicks)
        self._span_ps += int(clicks.times[-1]) - int(clicks.times[0])
        self._seen += len(clicks)
        if self._seen >= self._next_look:
            self._next_look = self._seen + min(self._seen // 4, _ALL_CLICKS // 4)
            self._look()
        if self._clicks > _MEMORY:
            self._own, self._pairs = self._own / 2, self._pairs / 2
            self._clicks, self._span_ps = self._clicks / 2, self._span_ps / 2

    def _look(self) -> None:
        lack = _lack_of_pairs(self._pairs)
        stated = int(_bins(np.array([self._stated_ps], np.float32))[0])
        self.overruled |= self._is_stated and bool(lack[stated:].max() > _SURE)
        self.measured = self.overruled or not self._is_stated or bool(lack[stated].max() > _DOUBT)
        if not self.measured:
            self.ps = self._stated_ps
            return
        edge = alive = max(stated + 1, self._bound(caution=0))
        while True:
            if (rest := lack[edge:]).max(initial=0) > _SURE:
                start, width = np.unravel_index(rest.argmax(), rest.shape)
                edge += int(start + _WIDTHS[width])
            elif (near := lack[edge : edge + 1, _WIDTHS <= _OCTAVE]).max(initial=0) > _LIKELY:
                edge += int(_WIDTHS[near.argmax()])
            else:
                break
        # A gradual recovery goes on for longer than it can be seen.
        seen_ps = _EDGES_PS[min(edge, _BINS)]
        recovered_ps = seen_ps + (seen_ps - _EDGES_PS[alive]) / 2
        self.ps = float(max(recovered_ps, _EDGES_PS[self._bound(_CAUTION)]))

    def _bound(self, caution: float) -> int:
        """The edge below which each detector has clicked twice often enough to be alive there."""
        return max(self._own_bound(detector, caution) for detector in range(len(self._own)))

    def _own_bound(self, detector: int, caution: float) -> int:
        below = self._own[detector].cumsum()
        share = below[-1] / self._clicks
        needed = min(max(caution * math.sqrt(self._clicks) * share**2, 1), below[-1])
        edge = int(below.searchsorted(needed)) + 1
        if self._only_tests[detector] and needed <= 1:
            # Such a detector may take a million clicks to show one short gap. As long as chance
            # explains that, its dead time has swallowed under ten clicks, and none of the key's.
            spacing_ps = self._span_ps / self._clicks
            if below[-1] * share * _EDGES_PS[edge] < 10 * spacing_ps:
                return min(edge, int(_EDGES_PS.searchsorted(_WEAK_COST * spacing_ps)))
        return edge


def _bins(times_ps: NDArray[np.float32]) -> NDArray[np.int32]:
    bins: NDArray[np.int32] = (times_ps.clip(1, np.inf).view(np.int32) >> _SHIFT) - _FIRST_BIN
    return bins


def _lack_of_pairs(pairs: Table) -> Table:
    """By first bin and width: the evidence, in nats, that a detector follows itself too rarely."""
    pairs = pairs.transpose(1, 2, 0).copy()  # numpy is quick along a long last axis
    same = np.einsum("ddb->db", pairs)
    after_own, its_clicks = pairs.sum(axis=1), pairs.sum(axis=0)
    after_others = after_own.sum(axis=0) - after_own
    sums = np.zeros((4, len(pairs), 1 + _BINS))
    np.cumsum([same, after_own, its_clicks - same, after_others], axis=2, out=sums[..., 1:])
    starts = np.flatnonzero(after_own.any(axis=0))
    starts = np.arange(max(0, starts.min(initial=_BINS) - _WIDTHS[-1]), starts.max(initial=0) + 1)
    ends = np.minimum(starts + _WIDTHS[:, None], _BINS)
    counts = sums.take(ends, axis=2) - sums.take(starts[None], axis=2)
    a, own, b, others = counts
    too_rare = np.flatnonzero(a * others < _RECOVERED * b * own)
    a, own, b, others = counts.reshape(4, -1).take(too_rare, axis=1)
    evidence = np.zeros(counts.shape[1:])
    evidence.put(too_rare, _fit(a, own) + _fit(b, others) - _fit(a + b, own + others))  # a G-test
    lack = np.zeros((_BINS, len(_WIDTHS)))
    # Alone, or all together. Chance gives each detector under one nat.
    lack[starts] = np.maximum(evidence.max(axis=0), evidence.sum(axis=0) - len(pairs)).T
    return lack


def _fit(hits: Table, tries: Table) -> Table:
    """The log-likelihood at the best chance of a hit."""
    parts = np.array([hits, tries - hits, tries]).clip(1e-300, np.inf)
    parts *= np.log(parts)
    fit: Table = parts[0] + parts[1] - parts[2]
    return fit
