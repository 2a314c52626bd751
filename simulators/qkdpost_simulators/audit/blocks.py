"""Whole blocks, drawn side by side as counts per intensity and photon number.

They follow the same distribution as the record generator's, at a cost that does not grow with
their size.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qkdpost import Config, InputError
from qkdpost.bounds.terms import Floats
from qkdpost.counts import MAX_COUNT
from qkdpost_simulators.attacks import Announced, Attack
from qkdpost_simulators.model import LinkModel
from qkdpost_simulators.photons import KEY, TEST

VACUUM, SINGLE, SINGLE_WITH_PHASE_ERROR, MULTI = range(4)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The axes of `counts` are basis, intensity, error, kind of pulse (above) and block."""

    counts: Floats

    @cached_property
    def detections(self) -> Floats:
        """By basis, intensity and block."""
        summed: Floats = self.counts.sum(axis=(2, 3))
        return summed

    @cached_property
    def errors(self) -> Floats:
        """Likewise."""
        summed: Floats = self.counts[:, :, 1].sum(axis=2)
        return summed

    @property
    def announced(self) -> Announced:
        return Announced(self.detections[KEY], self.detections[TEST], self.errors[TEST])


def grow_blocks(
    config: Config, attack: Attack | None, count: int, steps: int, random: np.random.Generator
) -> Iterator[Blocks]:
    """`count` blocks after each of `steps` equal parts. Eve decides anew before each part."""
    model = LinkModel(config)
    honest, attacked = _sifted(model.chances()), _sifted(model.chances(attack))
    pulses = config.block.pulses_at(config.link.pulse_rate_hz)
    size = config.block.key_detections or pulses or 0

    blocks = Blocks(np.zeros((*honest.shape, count)))
    for done, end in pairwise(sorted({size * step // steps for step in range(steps + 1)})):
        acting = np.ones(count, bool)
        if attack and attack.when:
            acting &= attack.when(blocks.announced)
        part = np.zeros_like(blocks.counts)
        for chances, chosen in (attacked, acting), (honest, ~acting):
            _check_size(chances, size, by_pulses=bool(pulses))
            totals = _totals(chances, end - done, int(chosen.sum()), random, by_pulses=bool(pulses))
            for basis in KEY, TEST:
                part[basis][..., chosen] = _share_out(totals[basis], chances[basis], random)
        blocks = Blocks(blocks.counts + part)
        yield blocks


def _sifted(chances: Floats) -> Floats:
    """`outcome_chances` where the bases match, on the first four axes of `Blocks.counts`."""
    matched = np.array([chances[:, basis, basis] for basis in (KEY, TEST)])
    vacuum, single, multi = matched[..., 0, 0], matched[..., 1, :], matched[..., 2:, 0].sum(axis=-1)
    return np.stack([vacuum, single[..., 0], single[..., 1], multi], axis=-1)


def _totals(
    chances: Floats, size: int, count: int, random: np.random.Generator, *, by_pulses: bool
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The key and test detections that come with `size` pulses, or else key detections."""
    key_share = chances[KEY].sum() / chances.sum()
    if not by_pulses:
        # The block stops on a count, so the test basis gets what came before that last record.
        return np.full(count, size), random.negative_binomial(size, key_share, count)
    sifted = random.binomial(size, min(1, chances.sum()), count)
    key = random.binomial(sifted, key_share)
    return key, sifted - key


def _share_out(totals: NDArray[np.int64], chances: Floats, random: np.random.Generator) -> Floats:
    # The last kind takes what rounding leaves over, so it had best be the likeliest.
    order = np.argsort(chances, axis=None, kind="stable")
    counts = np.empty((chances.size, len(totals)))
    counts[order] = random.multinomial(totals, chances.ravel()[order] / chances.sum()).T
    return counts.reshape(*chances.shape, len(totals))


def _check_size(chances: Floats, size: int, *, by_pulses: bool) -> None:
    expected = size * chances.sum() / (1 if by_pulses else chances[KEY].sum())
    if not expected <= 2 * MAX_COUNT:
        raise InputError(
            f"a block of this config holds about {expected:.3g} sifted detections, and the audit "
            f"takes at most {2 * MAX_COUNT:g}. Use a smaller [block]."
        )
