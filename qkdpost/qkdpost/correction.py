"""Whether to believe what error correction reports: the key's errors, and the leak."""

import math
from collections.abc import Sequence
from itertools import combinations

from qkdpost.chance import Range, mean_range, ratio_range
from qkdpost.counts import Counts
from qkdpost.errors import show

_NEVER_CLEANER = 50
_SELDOM_CLEANER = 10
"""Time-bin links have a key basis several times cleaner than their test basis."""
_CLEARLY_UNDER = 0.95
"""Errors that come in bursts, or favour one bit, cost a little less than the limit."""
_GIVE_KEY_ERRORS = (
    " If the key has fewer errors than the test basis, as behind a splitter, report them too "
    "(--key-errors)."
)


def efficiency(counts: Counts) -> float | None:
    """A reported leak as a multiple of Shannon's limit, where there is a limit."""
    known = counts.final and counts.error_rate and counts.shannon_leak
    return counts.leak / counts.shannon_leak if known else None


def leak_fault(counts: Counts) -> str | None:
    """The rule that a leak breaks, if no error correction can have disclosed so little."""
    known = counts.key.errors is not None
    if counts.leak_is_too_small:
        rule = "must be at least half the Shannon limit"
    elif known and counts.leak + math.log2(2 / counts.eps_cor) < _CLEARLY_UNDER * _least(counts):
        rule = "must not be clearly under the Shannon limit"
    else:
        return None
    return (
        f"{rule}, which is {counts.shannon_leak:,.0f} bits for {counts.key_bits:,} bits at "
        f"{counts.error_rate:.2%} errors. This leak is {efficiency(counts):.2f} times that. "
        f"Count bits, not bytes, and everything disclosed.{_GIVE_KEY_ERRORS * (not known)}"
    )


def stored_leak_fault(counts: Counts) -> str | None:
    """The same for a final block of the first release, which believed a flawless key."""
    if counts.key_looks_unflagged:
        counts = counts.replace(key={"detections": counts.key.detections})
    return leak_fault(counts)


def errors_fault(counts: Counts, flagged: Sequence[int] | None = None) -> str | None:
    """What the key's errors contradict, if anything. `flagged` are those of the records."""
    errors = counts.key.errors
    if errors is None:
        return None
    if flagged is not None:
        ranges = zip(errors, map(mean_range, flagged), strict=True)
        if not all(low <= count <= high for count, (low, high) in ranges):
            return f"the records, which flag {show(flagged)}"
    elif too_clean(counts):
        return f"the test basis, which has {counts.test_error_rate:.2%} errors"
    return _between_intensities(counts, errors)


def too_clean(counts: Counts) -> bool:
    """Whether the key has errors listed, and far too few for the test basis's rate."""
    if counts.key.errors is None:
        return False
    return counts.key_looks_unflagged or _cleaner_by(counts) > _NEVER_CLEANER


def one_decoy_fault(counts: Counts) -> str | None:
    """Why the one bound that reads the key's errors must not. An estimate may do without flags."""
    return errors_fault(counts) if counts.final or not counts.key_looks_unflagged else None


def _between_intensities(counts: Counts, errors: Sequence[int]) -> str | None:
    columns = counts.intensities, counts.probabilities, counts.key.detections, errors
    for (weak, p, N, M), (bright, P, bright_N, bright_M) in combinations(
        sorted(zip(*columns, strict=True)), 2
    ):
        growth = math.exp(bright - weak)
        # Dark counts make the weaker one noisier, and saturation only a little cleaner.
        too_few = _rate(M, N).high * 1.25 * math.sqrt(growth) < _rate(bright_M, bright_N).low
        # On any channel, errors a pulse times e^μ rise with μ.
        too_many = mean_range(M).low / p > growth * mean_range(bright_M).high / P
        if too_few or too_many:
            return (
                f"each other: intensity {weak:g} has {M:,} in {N:,} bits, and {bright:g} has "
                f"{bright_M:,} in {bright_N:,}"
            )
    return None


def doubts(counts: Counts) -> list[str]:
    """Warnings about a report that may be right, but makes the length too long if it is not."""
    if not counts.final or counts.error_rate is None:
        return []
    found = []
    if fault := errors_fault(counts):
        found.append(f"The key's errors contradict {fault}. Check them, and the leak.")
    elif counts.key.errors is not None and _cleaner_by(counts) > _SELDOM_CLEANER:
        found.append(
            f"The key has {counts.error_rate:.2%} errors, and the test basis "
            f"{counts.test_error_rate:.2%}. Check that error correction counted them all."
        )
    if counts.leak < _least(counts):
        basis = "test basis" if counts.key.errors is None else "key"
        found.append(
            f"The leak is only {efficiency(counts):.2f} times the Shannon limit at the {basis}'s "
            "error rate, so the length may be too long. Check that it is not in bytes, and that it "
            f"holds everything disclosed.{_GIVE_KEY_ERRORS * (counts.key.errors is None)}"
        )
    return found


def _least(counts: Counts) -> float:
    """The bits that it takes to name the wrong ones, for a decoder that knows the intensities."""
    if counts.key.errors is None:
        return counts.shannon_leak
    pairs = zip(counts.key.detections, counts.key.errors, strict=True)
    nats = sum(math.lgamma(N + 1) - math.lgamma(M + 1) - math.lgamma(N - M + 1) for N, M in pairs)
    return min(nats / math.log(2), counts.shannon_leak)


def _cleaner_by(counts: Counts) -> float:
    """At least how many times the key's error rate the test basis has, at the brightest pulses.

    The dimmest pulses' errors are taken off, since a weak test arm may have mostly dark counts.
    """
    assert counts.key.errors is not None
    dim, bright = (counts.intensities.index(pick(counts.intensities)) for pick in (min, max))
    p, test = counts.probabilities, counts.test
    dark = mean_range(test.errors[dim]).high * p[bright] / p[dim]
    test_rate = (mean_range(test.errors[bright]).low - dark) / max(1, test.detections[bright])
    return test_rate / _rate(counts.key.errors[bright], counts.key.detections[bright]).high


def _rate(errors: int, detections: int) -> Range:
    return ratio_range(mean_range(errors), Range(detections, detections))
