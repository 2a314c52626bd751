"""The settings that a problem allows, as unbounded coordinates for the search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qkdpost.bounds.terms import Floats, total
from qkdpost.bounds.weights import Source
from qkdpost_simulators.planner.problem import VACUUM, Problem

_LARGEST_LOGIT = 9.0
"""Keeps each share about 1e-4 from 0 and 1: no two intensities meet, and no choice dies out."""


@dataclass(frozen=True)
class Candidates:
    """Many settings at once. The last axis runs over them, and a first over the intensities."""

    mu: Floats
    p: Floats
    alice: Floats
    """Her key basis probability."""
    bob: Floats

    @cached_property
    def source(self) -> Source:
        return Source(self.mu, self.p)

    def first(self) -> "Candidates":
        """One candidate, without the last axis."""
        return Candidates(self.mu[:, 0], self.p[:, 0], self.alice[0], self.bob[0])


class Space:
    """Every point stands for settings that keep what is held, the order and the limits."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._held_p = problem.probabilities or (None,) * problem.k
        # Of three or more, the weakest does best as near to vacuum as the modulator allows.
        searched = problem.intensities if problem.k == 2 else problem.intensities[:-1]
        self._mu_axes = [n for n, mu in enumerate(searched) if mu is None]
        self._free_p = [n for n, p in enumerate(self._held_p) if p is None]
        # Two free sides choose alike: that gives the most test bits for any share of key bits.
        self._basis_axes = int(None in problem.key_basis_probability)
        self.size = len(self._mu_axes) + len(self._free_p[1:]) + self._basis_axes

    def centres(self) -> list[Floats]:
        """Points around which to start searches of their own.

        With four or more intensities the best plan often sends a very bright one rarely. That
        peak is narrow, and would lose a race against the wide one that does without it.
        """
        usual = np.zeros(self.size)
        if self._problem.k < 4 or 0 not in self._mu_axes or 0 not in self._free_p[:-1]:
            return [usual]
        bright_and_rare = usual.copy()
        bright_and_rare[0], bright_and_rare[len(self._mu_axes)] = 4, -5
        return [usual, bright_and_rare]

    def settings(self, points: Floats) -> Candidates:
        """Points are columns."""
        logits = np.clip(points, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        for_mu, for_p, for_basis = np.split(
            logits, [len(self._mu_axes), self.size - self._basis_axes]
        )
        alice, bob = (
            _share(for_basis[0]) if held is None else np.full(points.shape[1], held)
            for held in self._problem.key_basis_probability
        )
        return Candidates(self._intensities(for_mu), self._probabilities(for_p), alice, bob)

    def _intensities(self, logits: Floats) -> Floats:
        """Each free one takes a share of the room between its neighbours."""
        problem, held = self._problem, self._problem.intensities
        shares = dict(zip(self._mu_axes, _share(logits), strict=True))
        ceiling: Floats | float = problem.max_intensity
        known = [mu for mu in held if mu is not None]
        if known and problem.darkest_share:
            ceiling = min(problem.max_intensity, known[-1] / problem.darkest_share)
        mu = np.empty((problem.k, logits.shape[1]))
        for n, value in enumerate(held):
            below = next((mu for mu in held[n + 1 :] if mu is not None), None)
            if below is None:
                below = np.maximum(VACUUM, mu[0] * problem.darkest_share) if n else VACUUM
            mu[n] = below + (ceiling - below) * shares.get(n, 0.0) if value is None else value
            ceiling = mu[n]
        return mu

    def _probabilities(self, logits: Floats) -> Floats:
        """The free ones divide what the held ones leave."""
        held = np.array([p or 0.0 for p in self._held_p])
        p = np.repeat(held[:, None], logits.shape[1], axis=1)
        if self._free_p:
            weights = np.exp(np.vstack([logits, np.zeros(logits.shape[1])]))
            p[self._free_p] = (1 - held.sum()) * weights / total(weights)
        return p


def _share(logit: Floats) -> Floats:
    share: Floats = 1 / (1 + np.exp(-logit))
    return share
