"""The channel that most likely gave some counts.

Counts tell three things apart: the transmittance, the dark counts and the misalignment. An
afterpulse looks like a little more of each, so the fitted channel has none of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from qkdpost import Counts, InputError, reasons
from qkdpost.bounds.terms import Floats
from qkdpost.config.channel import ChannelSettings
from qkdpost_simulators.channel import Channel

_FEWEST_DETECTIONS = 100
_MISFIT_DEVIATIONS, _MISFIT_SHARE = 5, 0.02
"""A count misfits if it is off by more than both: beyond chance, and enough to matter."""


@dataclass(frozen=True)
class Fit:
    """A [channel] table, and what to know before trusting it."""

    channel: ChannelSettings
    warnings: tuple[str, ...]


def fit_channel(
    counts: Counts, pulses: int | None = None, assumed: ChannelSettings | None = None
) -> Fit:
    """The maximum-likelihood channel for the counts that so many pulses gave.

    Without `pulses` the loss cannot be told, and is taken from `assumed`. Its distance or
    `loss_db` is kept too, if it names one; the detector's efficiency then stands for the rest.
    """
    from scipy.optimize import least_squares

    _check(counts, pulses)
    assumed = assumed or ChannelSettings()
    cells = _Cells(counts)
    warnings = []
    if pulses is None:
        guess = Channel.from_settings(assumed)
        transmittance = max(1e-12, guess.system_transmittance * (1 + guess.afterpulse_probability))
        warnings.append(
            "Counts alone do not tell the loss, so the rates per pulse are only as good as the "
            "assumed channel's. The settings and their gain hardly depend on it. To fit the loss "
            "too, give the number of pulses that were sent."
        )
    else:
        transmittance = cells.seen.sum() / cells.sifted / pulses / max(cells.mean_intensity, 1e-6)
    transmittance = min(transmittance, 0.99)

    def model(x: Floats) -> tuple[Channel, Floats]:
        """The unknowns are scaled to be near 1. The first scales the loss, or else the pulses."""
        eta = transmittance * (x[0] if pulses else 1)
        channel = replace(
            _BARE,
            detector_efficiency=eta,
            dark_count_probability=x[1] * 0.01 * transmittance,
            misalignment=x[2] * 0.01,
        )
        shares = cells.per_pulse(channel)
        return channel, shares * (pulses or x[0] * cells.seen.sum() / shares.sum())

    def deviations(x: Floats) -> Floats:
        return cells.deviations(model(x)[1])

    most = [1 / transmittance if pulses else 2, 50 / transmittance, 50]
    channel, expected = model(least_squares(deviations, np.ones(3), bounds=(0, most)).x)
    warnings += cells.misfit(expected)
    return Fit(_settings(channel, assumed), tuple(warnings))


_BARE = Channel(distance_km=0.0, afterpulse_probability=0.0)


def _check(counts: Counts, pulses: int | None) -> None:
    if counts.test.unknown:
        raise InputError(reasons.unknown_outcomes(counts.test.unknown))
    tested = sum(counts.test.detections)
    if tested < _FEWEST_DETECTIONS:
        raise InputError(
            f"a fit needs at least {_FEWEST_DETECTIONS} test-basis detections, and has {tested}"
        )
    if pulses is not None and pulses < counts.key_bits + tested:
        raise InputError(
            f"pulses = {pulses:,}: must be at least the {counts.key_bits + tested:,} detections"
        )


class _Cells:
    """The counts as independent Poisson numbers: a row for each outcome, a column per intensity."""

    def __init__(self, counts: Counts) -> None:
        self._mu, self._p = np.array(counts.intensities), np.array(counts.probabilities)
        alice, bob = counts.key_basis_probability
        self._key, self._test = alice * bob, (1 - alice) * (1 - bob)
        self.sifted, self.mean_intensity = self._key + self._test, float(self._p @ self._mu)
        self._key_errors_known = counts.key.errors is not None
        key_errors = np.array(counts.key.errors or [0] * len(self._mu))
        test_errors = np.array(counts.test.errors)
        rows = counts.key.detections - key_errors, counts.test.detections - test_errors
        self.seen = np.array([*rows, key_errors, test_errors], dtype=float)

    def per_pulse(self, channel: Channel) -> Floats:
        gain, errors = self._p * channel.gain(self._mu), self._p * channel.error_gain(self._mu)
        key_errors = errors * self._key_errors_known
        key, test = self._key, self._test
        rows = key * (gain - key_errors), test * (gain - errors), key * key_errors, test * errors
        return np.array(rows)

    def deviations(self, expected: Floats) -> Floats:
        """Signed roots of the Poisson deviance: the least sum of squares is the most likely."""
        expected = np.maximum(expected, 1e-12)
        excess = self.seen - expected
        half = self.seen * np.log(np.maximum(self.seen, 1e-12) / expected) - excess
        roots: Floats = np.sign(excess) * np.sqrt(2 * np.maximum(half, 0))
        return roots.ravel()

    def misfit(self, expected: Floats) -> list[str]:
        matters = np.abs(self.seen - expected) > _MISFIT_SHARE * expected
        off = np.abs(self.deviations(expected)).reshape(expected.shape) * matters
        if off.max() <= _MISFIT_DEVIATIONS:
            return []
        row, n = np.unravel_index(off.argmax(), off.shape)
        what = ("key detections", "correct test bits", "key errors", "test errors")[row]
        return [
            f"The channel model does not fit these counts: intensity {self._mu[n]:g} has "
            f"{self.seen[row, n]:,.0f} {what} where the fit expects {expected[row, n]:,.0f}. "
            "Intensities that are off, bases that differ in loss or errors, dead time and an "
            "eavesdropper all do this. The plan is then only a rough guide."
        ]


def _settings(fitted: Channel, assumed: ChannelSettings) -> ChannelSettings:
    kept = ChannelSettings(
        distance_km=assumed.distance_km or 0,
        attenuation_db_per_km=assumed.attenuation_db_per_km,
        loss_db=assumed.loss_db,
    )
    if fitted.detector_efficiency > Channel.from_settings(kept).channel_transmittance:
        kept = kept.replace(distance_km=0, loss_db=None)
    fibre = Channel.from_settings(kept)
    values = {
        "detector_efficiency": fitted.detector_efficiency / fibre.channel_transmittance,
        "dark_count_probability": fitted.dark_count_probability,
        "misalignment": fitted.misalignment,
    }
    return kept.replace(
        afterpulse_probability=0,
        **{key: float(f"{value:.4g}") for key, value in values.items()},
    )
