"""What error correction does to a provisional result: it makes it final, or discards it."""

from collections.abc import Sequence
from typing import Any

from qkdpost.counts import Counts
from qkdpost.errors import InputError, show
from qkdpost.records import MAX_WARNING_LENGTH
from qkdpost.results import Result, key_length, no_length, placed


def finalize(result: Result, leak_bits: int, key_errors: Sequence[int] | None = None) -> Result:
    """The result with error correction's real leak. Repeating it with the same values is harmless.

    `key_errors` are the errors that it found, per intensity.
    """
    name = f"block {result['block']}"
    if result["status"] == "discarded":
        raise InputError(f"{name} was discarded, so it cannot be finalized")
    before = Counts.parse(result["counts"], name)
    reported: dict[str, Any] = result["counts"] | {"leak_bits": leak_bits, "leak_estimated": False}
    provisional = result["status"] == "provisional"
    if key_errors is not None or (provisional and before.key_looks_unflagged):
        reported["key"] = reported["key"] | {"errors": key_errors}
    counts = Counts.parse(reported, name)

    if not provisional:
        if (counts.leak, counts.key.errors) != (before.leak, before.key.errors):
            raise InputError(
                f"{name} is already final with leak_bits = {before.leak} and key_errors = "
                f"{show(before.key.errors)}: it cannot take {counts.leak} and "
                f"{show(counts.key.errors)}. Discard it if the first report was wrong."
            )
        return result
    if counts.leak_is_too_small:
        raise InputError(
            f"{name}: leak_bits = {counts.leak}: must be at least half the Shannon limit, which is "
            f"{counts.shannon_leak:,.0f} bits for {counts.key_bits:,} bits at "
            f"{counts.error_rate:.2%} errors. Count bits, not bytes, and everything disclosed."
        )
    if result["method"] == "one-decoy" and counts.key.errors is None:
        raise InputError(f"{name}: key_errors is missing: one-decoy needs one count per intensity")
    return placed(
        key_length(counts, result["method"]),
        block=result["block"],
        stream=result["stream"],
        closed_by=result["closed_by"],
        records=result["records"],
        segments=result["segments"],
        warnings=result["warnings"],
    )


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
    why = f"The block was discarded: {reason}"
    return result | {
        "status": "discarded",
        "length_bits": 0,
        "reason": why,
        "key_rate_hz": None if result["key_rate_hz"] is None else 0.0,
        "methods": {name: no_length(why) for name in result["methods"]},
    }
