"""What error correction does to a provisional result: it makes it final, or discards it."""

from collections.abc import Sequence
from typing import Any

from qkdpost import correction
from qkdpost.counts import Counts
from qkdpost.errors import InputError, show
from qkdpost.records import MAX_WARNING_LENGTH
from qkdpost.results import Result, doubts, in_place_of, key_length, no_length, without_misfit_key

DISCARDED = "The block was discarded: "
_RECORDS_COUNT = "The records flag more key errors than were reported, and the larger counts stand."


def finalize(
    result: Result,
    leak_bits: int,
    key_errors: Sequence[int] | None = None,
    *,
    errors_disclosed: bool = False,
    amend: bool = False,
) -> Result:
    """The result with error correction's real leak. Repeating it with the same values is harmless.

    `key_errors` are the errors that it found, per intensity. With `amend`, a report that gives no
    longer a key may replace an earlier one.
    """
    name = f"block {result['block']}"
    if result["status"] == "discarded":
        raise InputError(f"{name} was discarded, so it cannot be finalized")
    before = Counts.parse(result["counts"], name)
    reported: dict[str, Any] = result["counts"] | {
        "leak_bits": leak_bits,
        "leak_estimated": False,
        "errors_disclosed": errors_disclosed or before.errors_disclosed,
    }
    if key_errors is not None:
        reported["key"] = reported["key"] | {"errors": key_errors}
    counts = Counts.parse(reported, name)
    derived = doubts(before)
    warnings = [text for text in result["warnings"] if text not in derived]

    if not before.final:
        flagged = _believed_flags(before, counts if key_errors is not None else None)
    elif _repeats(counts, before, raised=_RECORDS_COUNT in warnings):
        return without_misfit_key(result)
    else:
        _check_amendment(name, before, counts, amend)
        flagged = None

    if key_errors is None:
        if flagged is None and correction.errors_fault(counts):
            counts = _with_errors(counts, None)
    elif fault := correction.errors_fault(counts, flagged):
        raise InputError(
            f"{name}: key_errors = {show(counts.key.errors)}: contradict {fault}. Give the errors "
            f"found for each of the intensities {show(counts.intensities)}, in that order."
        )
    elif flagged and (raised := _no_fewer(counts, before)) != counts:
        counts = raised
        warnings.append(_RECORDS_COUNT)
    if rule := correction.leak_fault(counts):
        raise InputError(f"{name}: leak_bits = {counts.leak}: {rule}")
    if result["method"] == "one-decoy" and counts.key.errors is None:
        raise InputError(f"{name}: key_errors is missing: one-decoy needs one count per intensity")

    final = in_place_of(result, key_length(counts, result["method"]), warnings)
    return _amended(name, result, final) if before.final else final


def _believed_flags(before: Counts, report: Counts | None) -> Sequence[int] | None:
    """The records' key errors. Far too few count only if error correction found as few."""
    confirmed = report is not None and correction.too_clean(report)
    doubted = before.key_looks_unflagged or (correction.too_clean(before) and not confirmed)
    return None if doubted else before.key.errors


def _repeats(counts: Counts, before: Counts, *, raised: bool) -> bool:
    return (_no_fewer(counts, before) if raised else counts) == before


def _with_errors(counts: Counts, errors: Sequence[int] | None) -> Counts:
    return counts.replace(key={"detections": counts.key.detections, "errors": errors})


def _no_fewer(counts: Counts, before: Counts) -> Counts:
    """More errors only shorten a key, so of two accounts the larger is safe."""
    return _with_errors(counts, list(map(max, counts.key.errors or (), before.key.errors or ())))


def _check_amendment(name: str, before: Counts, counts: Counts, amend: bool) -> None:
    final = (
        f"{name} is already final with leak_bits = {before.leak} and key_errors = "
        f"{show(before.key.errors)}: it cannot take {counts.leak} and {show(counts.key.errors)}"
        f"{' with errors_disclosed' * (counts.errors_disclosed != before.errors_disclosed)}."
    )
    if counts.leak < before.leak:
        raise InputError(f"{final} A leak never shrinks. Discard it if the first report was wrong.")
    if not amend:
        raise InputError(f"{final} Discard it if the first report was wrong, or give --amend.")


def _amended(name: str, before: Result, after: Result) -> Result:
    old, new = before["length_bits"], after["length_bits"]
    if new > old:
        raise InputError(
            f"{name} is final with {old:,} bits, and this report would give it {new:,}: "
            "an amendment never lengthens a key"
        )
    if new < old:
        after["warnings"].append(
            f"The report was amended, and the length fell from {old:,} to {new:,} bits. A key "
            "already made of this block is too long: destroy it, and the block must not be hashed "
            "again."
        )
    return after


def discard(result: Result, reason: str) -> Result:
    """The result with no key by any method. The first reason given stands."""
    reason = " ".join(reason.split())
    if not (reason.isprintable() and len(reason) <= MAX_WARNING_LENGTH):
        raise InputError(
            f"reason = {show(reason)}: must be printable text of at most "
            f"{MAX_WARNING_LENGTH} characters"
        )
    if result["status"] == "discarded":
        return result
    why = DISCARDED + reason
    return result | {
        "status": "discarded",
        "length_bits": 0,
        "reason": why,
        "key_rate_hz": None if result["key_rate_hz"] is None else 0.0,
        "methods": {name: no_length(why) for name in result["methods"]},
    }
