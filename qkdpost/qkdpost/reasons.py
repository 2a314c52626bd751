"""Why a length is 0, in a user's words, and what to try next."""

import math

from qkdpost.bounds.terms import Bound, Fault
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
    Fault.NO_LIST: "No valid price list was found for these settings. Use another method.",
    Fault.SAMPLING: (
        "This bound's sampling term is not defined for so large an eps_sec at this block size. "
        "Use a smaller eps_sec, or the joint method."
    ),
}

RENYI_NEEDS_A_DECOY = "With two intensities, renyi needs a decoy of at least a fifth of the signal."
_INTENSITY_RULES = {
    "lim2014": "lim2014 needs a brightest intensity above the sum of the other two. Use guarded.",
    "one-decoy": "one-decoy needs both intensities above 0. Use a weak decoy, not a vacuum.",
    "renyi": RENYI_NEEDS_A_DECOY,
}

MARGINS_OVERLAP = (
    "Within intensity_tolerance two intensities could be equal, and then no bound holds. "
    "Move them further apart, or calibrate them better."
)
NEEDS_KEY_ERRORS = (
    "A final one-decoy length needs the key basis's errors per intensity. "
    "Report them with the leak (key.errors in a counts file)."
)
RENYI_GIVES_MORE = (
    "The renyi method would give clearly more key, but has not been peer reviewed: docs/theory.md."
)
BEST_OF_FOUR_PAYS = (
    "best-of-four is below the best of I to IV: to choose after seeing the counts costs a margin."
)
KEY_LOOKS_UNFLAGGED = (
    "The key basis shows no errors at all, and the test basis many. If the key's outcomes are "
    "unknown, set bit 7 of their codes: this length allows for no leak."
)


def unknown_outcomes(count: int) -> str:
    return (
        f"The outcome of {count:,} test-basis detection{'s' * (count != 1)} is unknown, and no "
        "guess is safe. Flag every test-basis record as right or wrong, and check key_basis."
    )


def doubtful_key_errors(fault: str) -> str:
    return f"one-decoy rests on the key's errors per intensity, and these contradict {fault}."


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
    entropy, phase_error = float(bound.entropy), float(bound.phase_error)
    because = "" if math.isnan(phase_error) else f", with a phase error of up to {phase_error:.1%}"
    secret = f"Only {entropy:,.0f}" if entropy >= 1 else "None"
    return (
        f"{secret} of the {counts.key_bits:,} raw bits are provably secret{because}. The leak and "
        f"the security margins would take {float(bound.cost):,.0f} bits. {_advice(counts)}"
    )


def _advice(counts: Counts) -> str:
    rate = max(counts.error_rate or 0, counts.test_error_rate or 0)
    if rate > _HIGH_ERROR_RATE:
        return (
            f"A QBER of {rate:.1%} is too high: check the alignment, and look for an eavesdropper."
        )
    if counts.final and counts.leak > 2 * counts.shannon_leak + 1000:
        return "The leak is over twice the Shannon limit: check error correction."
    return _MORE_DATA
