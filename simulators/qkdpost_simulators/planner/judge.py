"""The score that the search climbs: the key rate, and a slope where that is flat at 0."""

from dataclasses import dataclass, replace

import numpy as np

from qkdpost.bounds.terms import Bound, Fault, Floats, Observed
from qkdpost.bounds.tolerance import margins_apart
from qkdpost.bounds.weights import Source
from qkdpost_simulators.channel import Channel
from qkdpost_simulators.passes import Pass
from qkdpost_simulators.planner.forecast import Proof, epsilon_for, expected_blocks
from qkdpost_simulators.planner.problem import Problem
from qkdpost_simulators.planner.space import Candidates

_WORST = -10.0
_RUNS = 6
"""Of a pass's blocks. Few are enough to steer by."""


@dataclass(frozen=True)
class Judge:
    """Ranks candidates for the search."""

    problem: Problem
    channel: Channel | Pass
    proof: Proof
    factors: Floats
    """Columns of true intensities, as factors on the configured ones. The worst column counts."""

    def score(self, settings: Candidates) -> Floats:
        """Key bits per pulse. Without a key, a negative number that rises as one comes nearer."""
        return np.asarray(self.scores(settings).min(axis=0))

    @np.errstate(all="ignore")
    def scores(self, settings: Candidates) -> Floats:
        """A row of scores for each column of `factors`."""
        blocks, pulses = expected_blocks(self.problem, self.channel, settings, _RUNS)
        source = Source(self.factors[:, :, None] * settings.mu[:, None], settings.p[:, None])
        each = np.array([self._scores(source, run.seen, pulses / run.count) for run in blocks])
        best = each.max(axis=0)
        usable = margins_apart(settings.mu, self.problem.intensity_tolerance)
        return np.where(usable, np.where(best > 0, each.clip(0).sum(axis=0), best), _WORST)

    def _scores(self, source: Source, seen: Observed, pulses: Floats) -> Floats:
        seen = seen.reshaped(lambda counts: np.broadcast_to(counts[:, None], source.mu.shape))
        if self.problem.kappa is None:
            bound = self.proof(source, seen)
            bits = bound.bits
        else:
            bound, bits = self._with_kappa(self.problem.kappa, source, seen)

        # At a phase error of ½ the shortfall alone would lead toward dark counts, not to a key.
        penalty = np.where(bound.fault, 1, 4 * np.nan_to_num(bound.phase_error))
        shortfall = np.arctan(bits / seen.key_bits) - penalty
        scores = np.where(bits > 0, bits / pulses, shortfall)
        # As in the service, true intensities that could not give these counts are left out.
        left_out = (bound.fault == Fault.IMPOSSIBLE) & (self.factors != 1).any(axis=0)[:, None]
        return np.where(np.isnan(scores), _WORST, np.where(left_out, np.inf, scores))

    def _with_kappa(self, kappa: float, source: Source, seen: Observed) -> tuple[Bound, Floats]:
        """Solve length = bits(ε_sec = κ × length), taking bits as linear in ln ε_sec."""
        high = epsilon_for(kappa, seen.key_bits)
        upper = self.proof(source, replace(seen, eps_sec=high)).bits
        low = epsilon_for(kappa, np.maximum(upper, 1e-4 * seen.key_bits))
        bound = self.proof(source, replace(seen, eps_sec=low))
        bits = at_low = bound.bits
        slope = np.nan_to_num((upper - at_low) / np.log(high / low), posinf=0, neginf=0)
        for _ in range(3):
            bits = at_low + slope * np.log(epsilon_for(kappa, bits) / low)
        return bound, bits
