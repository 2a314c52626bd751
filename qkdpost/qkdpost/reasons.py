"""Why a length is 0, in a user's words, and what to try next."""

import math
from itertools import pairwise

from qkdpost.bounds.terms import Bound, Fault
from qkdpost.bounds.weights import Source
from qkdpost.counts import Counts

_HIGH_ERROR_RATE = 0.08
"""Above it larger blocks hardly help."""
_MORE_DATA = "Use larger blocks, or send the test basis and the weaker intensities more often."

IMPOSSIBLE = (
    "No source with the configured intensities and probabilities makes these counts. "
    "Check both lists and their order: a swapped signal and decoy looks like this."
)

_FAULTS = {
    Fault.IMPOSSIBLE: IMPOSSIBLE,
    Fault.NO_SINGLE_PHOTONS: (
        "The counts do not prove that any single photons arrived. The block may be too small, the "
        "intensities too close or wrongly configured, or single photons are being blocked. "
        "Check the settings, then try larger blocks."
    ),
    Fault.NO_TEST_ERRORS: (
        "The test basis has no errors, and this bound is not defined without any. Check that "
        "errors are being flagged, then use larger blocks or the joint method."
    ),
    Fault.DENOMINATOR: (
        f"The test basis has too few single photons to bound their error rate. {_MORE_DATA}"
    ),
    Fault.ERROR_NOT_POSITIVE: (
        "The errors do not fit the configured intensities: they put the single-photon error rate "
        "at or below 0. Check the intensities, their order and their probabilities."
    ),
    Fault.SAMPLING: (
        "This bound's sampling term is not defined for so large an eps_sec at this block size. "
        "Use a smaller eps_sec, or the joint method."
    ),
}

_INTENSITY_RULES = {
    "lim2014": "lim2014 needs a brightest intensity above the sum of the other two. Use guarded.",
    "one-decoy": "one-decoy needs both intensities above 0. Use a weak decoy, not a vacuum.",
}

MARGINS_OVERLAP = (
    "Within intensity_tolerance two intensities could be equal, and then no bound holds. "
    "Move them further apart, or calibrate them better."
)
NEEDS_KEY_ERRORS = (
    "A final one-decoy length needs the key basis's errors per intensity. "
    "Report them with the leak (key.errors in a counts file)."
)
KEY_LOOKS_UNFLAGGED = (
    "The key basis shows no errors at all, and the test basis many. If the key's outcomes are "
    "unknown, set bit 7 of their codes: this forecast allows for no leak."
)
LEAK_TOO_SMALL = "The leak is under half the Shannon limit. If it is in bytes, the length is wrong."
_CHECK_SETTINGS = (
    "Check the intensities' order and probabilities: if they are wrong, so is the length."
)


def unknown_outcomes(count: int) -> str:
    return (
        f"The outcome of {count:,} test-basis detection{'s' * (count != 1)} is unknown, and no "
        "guess is safe. Flag every test-basis record as right or wrong, and check key_basis."
    )


def misfit(counts: Counts, source: Source, bounds: dict[str, Bound]) -> str | None:
    """Why the detections do not fit the configured source, if they do not.

    Beyond what is impossible, this flags what no passive channel does. Wrong settings look like
    that, and the bounds would quietly reward them.
    """
    decoy = bounds.get("joint") or bounds.get("one-decoy")
    if decoy and decoy.fault == Fault.IMPOSSIBLE:
        return IMPOSSIBLE
    if decoy and not decoy.fault:
        # Loss favours multi-photon pulses, so single photons have their largest share without any.
        share = float(decoy.single_photons or 0) / counts.key_bits
        if share * (1 - source.tau0) > source.tau1:
            return (
                f"The counts make {share:.0%} of the raw key single photons, more than even a "
                f"lossless link gives. {_CHECK_SETTINGS}"
            )
    return _gains_out_of_order(counts)


def _gains_out_of_order(counts: Counts) -> str | None:
    """Whether a weaker intensity is detected more often than a brighter one, by over 6σ."""
    detections = map(sum, zip(counts.key.detections, counts.test.detections, strict=True))
    rows = sorted(zip(counts.intensities, counts.probabilities, detections, strict=True))
    for (weak, p_weak, n_weak), (bright, p_bright, n_bright) in pairwise(rows):
        share, both = p_weak / (p_weak + p_bright), n_weak + n_bright
        if n_weak - both * share > 6 * math.sqrt(both * share * (1 - share)) + 6:
            return (
                f"Pulses of intensity {weak:g} are detected more often than those of {bright:g}. "
                f"{_CHECK_SETTINGS}"
            )
    return None


def no_key(method: str, bound: Bound, counts: Counts) -> str:
    """Why `bound`, on one block, has a length of 0."""
    fault = Fault(int(bound.fault))
    if fault == Fault.NO_DETECTIONS:
        basis = "test" if counts.key_bits else "key"
        return (
            f"The block has no detections in the {basis} basis. "
            "Check the link and both sides' basis choices, or use larger blocks."
        )
    if fault == Fault.INTENSITIES:
        return _INTENSITY_RULES[method]
    if fault == Fault.ERROR_TOO_HIGH:
        return f"The single-photon error rate could be 50% or more. {_advice(counts)}"
    if fault:
        return _FAULTS[fault]
    entropy = float(bound.entropy)
    return (
        f"Only {entropy if entropy > 0 else 0:,.0f} of the {counts.key_bits:,} raw bits are "
        f"provably secret (phase error up to {float(bound.phase_error):.1%}), and error "
        f"correction and the proof cost {float(bound.cost):,.0f}. {_advice(counts)}"
    )


def _advice(counts: Counts) -> str:
    rate = max(counts.error_rate or 0, counts.test_error_rate or 0)
    if rate > _HIGH_ERROR_RATE:
        return f"{rate:.1%} errors is too many: check the alignment, and look for an eavesdropper."
    if counts.final and counts.leak > 2 * counts.shannon_leak + 1000:
        return "The leak is over twice the Shannon limit: check error correction."
    return _MORE_DATA
