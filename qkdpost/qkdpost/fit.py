"""Whether a block's counts fit its settings. A misfit gives no key, and a doubt is a warning.

Each check lets pass whatever an honest receiver does: dark counts that weigh more in a weak arm,
and arms that saturate unequally. docs/theory.md says how small a fault each can see.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qkdpost import sources
from qkdpost.bounds.weights import Source
from qkdpost.chance import Range, mean_range, ratio_range
from qkdpost.counts import Counts

_CHECK_SETTINGS = (
    "Check the intensities' order and probabilities: if they are wrong, so is the length."
)
_OR_TOLERANCE = " If the intensities are a few per cent off, set intensity_tolerance."
_MISCALIBRATION = 0.02
"""Beyond `intensity_tolerance`, how far the ratio of two intensities may be off."""
_LEAST_DIFFERENCE = 0.03
_FEWEST_DARK_COUNTS = 0.9


class _Intensity(NamedTuple):
    mu: float
    p: float
    tolerance: float
    place: int


def misfit(counts: Counts, source: Source, single_photons: float) -> str | None:
    """Why the detections do not fit the configured source, if they do not.

    Beyond what is impossible, this flags what no passive channel does. Wrong settings look like
    that, and the bounds would quietly reward them.
    """
    rows = _dimmest_first(counts)
    return (
        _too_many_single_photons(counts, rows, source, single_photons)
        or _gains_out_of_order(counts, rows)
        or _mix_by_basis(counts, rows)
    )


def doubts(counts: Counts) -> list[str]:
    """Warnings about the receiver's two arms."""
    return [text for text in (_test_share(counts), _dark_counts(counts)) if text]


def _dimmest_first(counts: Counts) -> list[_Intensity]:
    columns = counts.intensities, counts.probabilities, counts.tolerances
    return sorted(map(_Intensity, *columns, range(len(counts.intensities))))


def _too_many_single_photons(
    counts: Counts, rows: list[_Intensity], source: Source, single_photons: float
) -> str | None:
    if single_photons <= 0:
        return None
    # Loss favours multi-photon pulses, so single photons have their largest share without any.
    share = single_photons / counts.key_bits
    if share * (1 - source.tau0) <= source.tau1:
        return None
    # Except behind a splitter, where such pulses often reach both arms and so leave the key.
    arm = counts.key_basis_probability[1]
    in_key_arm_alone = sum(r.p * math.exp(-r.mu) * math.expm1(arm * r.mu) for r in rows)
    if share * in_key_arm_alone <= arm * source.tau1 and _test_may_be_brighter(counts, rows):
        return None
    return (
        f"The counts make {share:.0%} of the raw key single photons, more than even a "
        f"lossless link gives. {_CHECK_SETTINGS}{_OR_TOLERANCE}"
    )


def _test_may_be_brighter(counts: Counts, rows: list[_Intensity]) -> bool:
    """Whether the test basis can hold the multi-photon pulses that a lossless splitter sends it."""
    weak, bright = rows[-2:]
    key, test = (
        ratio_range(mean_range(basis[bright.place]), mean_range(basis[weak.place]))
        for basis in (counts.key.detections, counts.test.detections)
    )
    return test.high > key.low * math.exp((bright.mu - weak.mu) / 5)


def _gains_out_of_order(counts: Counts, rows: list[_Intensity]) -> str | None:
    """Whether a weaker intensity is detected more often than a brighter one, by over 6σ."""
    detections = [N + n for N, n in zip(counts.key.detections, counts.test.detections, strict=True)]
    for weak, bright in pairwise(rows):
        share, both = (
            weak.p / (weak.p + bright.p),
            detections[weak.place] + detections[bright.place],
        )
        if detections[weak.place] - both * share > 6 * math.sqrt(both * share * (1 - share)) + 6:
            return (
                f"Pulses of intensity {weak.mu:g} are detected more often than those of "
                f"{bright.mu:g}. {_CHECK_SETTINGS}"
            )
    return None


def _mix_by_basis(counts: Counts, rows: list[_Intensity]) -> str | None:
    """Whether the gain rises from one intensity to the next by other factors in the two bases."""
    bob = counts.key_basis_probability[1]
    for weak, bright in pairwise(rows[len(rows) > 2 :]):
        key, test = (
            _rise(basis.detections, basis.errors, rows[0], weak, bright)
            for basis in (counts.key, counts.test)
        )
        for steep, flat, arm in (key, test, bob), (test, key, 1 - bob):
            if steep.low > flat.high * _saturation(steep, arm, weak, bright):
                N, n = counts.key.detections, counts.test.detections
                evidence = (
                    f"intensities {bright.mu:g} and {weak.mu:g} come {N[bright.place]:,} : "
                    f"{N[weak.place]:,} in the key basis, but {n[bright.place]:,} : "
                    f"{n[weak.place]:,} in the test basis"
                )
                unsure = steep.low < flat.high * _most_saturation(weak, bright)
                return sources.MIX_BY_BASIS.format(evidence=evidence) + _OR_TOLERANCE * unsure
    return None


def _rise(
    detections: Sequence[int],
    errors: Sequence[int] | None,
    dimmest: _Intensity,
    weak: _Intensity,
    bright: _Intensity,
) -> Range:
    """The ratio of two gains without their dark counts. It is 1 for gains in proportion to μ."""

    def gain(row: _Intensity, column: Sequence[int]) -> Range:
        low, high = mean_range(column[row.place])
        return Range(low / row.p, high / row.p)

    weak_gain, bright_gain = gain(weak, detections), gain(bright, detections)
    if dimmest is weak:  # with no third intensity, only the errors limit the dark counts
        dark, base = Range(0, 2 * gain(weak, errors).high if errors else math.inf), 0.0
    else:
        dark, base = gain(dimmest, detections), dimmest.mu
    if bright_gain.low <= weak_gain.high or weak.mu == base:
        return Range(0, math.inf)
    low = ratio_range(
        Range(bright_gain.low - dark.low, math.inf), Range(0, weak_gain.high - dark.low)
    ).low
    high = ratio_range(
        Range(0, bright_gain.high - dark.high), Range(weak_gain.low - dark.high, math.inf)
    ).high
    proportional = (bright.mu - base) / (weak.mu - base)
    return Range(low / proportional, high / proportional)


def _saturation(steep: Range, arm: float, weak: _Intensity, bright: _Intensity) -> float:
    """The most by which one arm's rise can exceed the other's, if it gets the share `arm` of light.

    At the efficiency η they differ by about η Δμ/2, and this one sags by at least `arm` times that.
    """
    sag = _MISCALIBRATION + weak.tolerance + bright.tolerance - math.log(max(steep.low, 1e-9))
    lossless = math.log(_most_saturation(weak, bright))
    return math.exp(max(_LEAST_DIFFERENCE, min(sag / arm * (1 + bright.mu), lossless)))


def _most_saturation(weak: _Intensity, bright: _Intensity) -> float:
    return math.exp(0.6 * (bright.mu * (1 + bright.tolerance) - weak.mu * (1 - weak.tolerance)))


def _test_share(counts: Counts) -> str | None:
    key, test = counts.key_bits, sum(counts.test.detections)
    alice, bob = counts.key_basis_probability
    far = max(2, math.exp(max(counts.intensities)))  # saturation moves the share by less
    # Dark counts pull Bob's odds toward 1:1. They are half errors, so the rest is light.
    light = (
        mean_range(test).low - 2 * mean_range(sum(counts.test.errors) + counts.test.unknown).high
    )
    least_odds = counts.basis_odds * min(1, bob / (1 - bob))
    too_many = light > far * counts.basis_odds * mean_range(key).high
    too_few = far * mean_range(test).high < least_odds * mean_range(key).low
    if not (key and test and (too_many or too_few)):
        return None
    return (
        f"There are {test / key:.3g} test detections for each key detection, but "
        f"key_basis_probability = [{alice:g}, {bob:g}] gives {counts.basis_odds:.3g}. Check it, "
        "key_basis, and the losses of Bob's two arms: the bounds rely on these odds."
    )


def _dark_counts(counts: Counts) -> str | None:
    if len(counts.intensities) < 3 or not counts.key_bits:
        return None
    dimmest = counts.intensities.index(min(counts.intensities))
    key, test = counts.key.detections[dimmest], counts.test.detections[dimmest]
    odds = min(counts.basis_odds, sum(counts.test.detections) / counts.key_bits)  # as in `joint`
    if mean_range(test).high >= _FEWEST_DARK_COUNTS * odds * mean_range(key).low:
        return None
    return (
        f"The test arm has too few dark counts: the dimmest intensity has {test:,} test "
        f"detections, where its {key:,} in the key basis call for {odds * key:,.0f}. Noise in the "
        "key then goes unsampled, and the length may be too long. Put the quieter detectors, and "
        "the larger share of the light, in the key arm."
    )
