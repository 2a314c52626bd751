"""From a block's counts to its result: every method's length, side by side."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

from qkdpost import correction, figures, fit, reasons
from qkdpost.bounds import w_sequence
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import Bound, Fault, Floats, Observed
from qkdpost.bounds.tolerance import fewest_single_photons, margins_apart, worst_case
from qkdpost.bounds.weights import Source
from qkdpost.config.security import METHODS, Security, default_method, unfit
from qkdpost.counts import Counts
from qkdpost.printing import printable
from qkdpost.records import MISFIT

_NOT_FOR_THE_LINK = (Fault.INTENSITIES, Fault.NO_LIST)
_CLEARLY_MORE = 1.05, 256
"""A factor, and a number of bits beyond it."""


class MethodResult(TypedDict):
    """One method's answer. A rate is None where the method has none or does not apply."""

    length_bits: int
    single_photon_error: float | None
    phase_error: float | None
    vacuum_bits: NotRequired[int | None]
    """From below, the raw key's bits that came from empty pulses. Older ledgers lack it."""
    single_photon_bits: NotRequired[int | None]
    covered: bool
    reason: NotRequired[str]


class Result(TypedDict):
    """A block's result: the same map in Python, on the wire and in --json. See docs/wire.md."""

    block: int | None
    stream: str | None
    status: Literal["provisional", "final", "discarded"]
    method: str
    length_bits: int
    reason: NotRequired[str]
    error_rate: float | None
    key_error_rate: NotRequired[float | None]
    test_error_rate: NotRequired[float | None]
    mismatched: NotRequired[dict[str, list[int]]]
    """Per intensity, the detections whose bases differ, by Alice's basis: "key" and "test"."""
    methods: dict[str, MethodResult]
    counts: dict[str, Any]
    w_sequence: list[list[float]]
    segments: list[list[int]]
    closed_by: str | None
    records: int | None
    key_rate_hz: float | None
    warnings: list[str]
    misfit: NotRequired[str]
    leak_efficiency: NotRequired[float]
    eps_auth: NotRequired[float]
    authentication_bits: NotRequired[int]


def key_length(counts: Counts, method: str | None = None) -> Result:
    """How many secret bits a block may keep, by `method` and by every other.

    The result is provisional unless the counts hold a reported leak.
    """
    named = None if method is None else Security(method=method).method
    chosen = named or default_method(len(counts.intensities))
    source, seen, tolerance = bound_inputs(counts)
    bounds = all_bounds(counts, source, seen, tolerance)
    methods, table = _side_by_side(counts, bounds), counts.to_map()
    rates = figures.error_rates(table)
    result = Result(
        block=None,
        stream=None,
        status="final" if counts.final else "provisional",
        method=chosen,
        length_bits=methods[chosen]["length_bits"],
        error_rate=counts.error_rate,
        key_error_rate=rates["key_error_rate"],
        test_error_rate=rates["test_error_rate"],
        methods=methods,
        counts=table,
        w_sequence=_w_runs(source, seen),
        segments=[],
        closed_by=None,
        records=None,
        key_rate_hz=None,
        warnings=doubts(counts),
    )
    if "reason" in methods[chosen]:
        result["reason"] = methods[chosen]["reason"]
    if (efficiency := correction.efficiency(counts)) is not None:
        result["leak_efficiency"] = efficiency
    return _with_misfit(printable(result), _misfit(counts, bounds, source, seen, tolerance))


def _misfit(
    counts: Counts, bounds: dict[str, Bound], source: Source, seen: Observed, tolerance: Floats
) -> str | None:
    """Judged by the most single photons that a method takes the raw key to hold."""
    decoy, renyi = bounds.get("joint") or bounds.get("one-decoy"), bounds.get("renyi")
    if (either := decoy or renyi) and int(either.fault) == Fault.IMPOSSIBLE:
        return reasons.IMPOSSIBLE
    single_photons = [float(decoy.single_photons or 0)] if decoy and not decoy.fault else []
    # Unlike `joint`, `one-decoy` proves few or none where `renyi` still gives a key.
    if len(source.mu) == 2 and renyi and not renyi.fault:
        if not single_photons:
            single_photons.append(fewest_single_photons(source, tolerance, seen))
        # Dark counts add secret vacuum bits, but their errors cost more than that.
        single_photons.append(float(renyi.entropy))
    return fit.misfit(counts, source, max(single_photons, default=0))


def doubts(counts: Counts) -> list[str]:
    """The warnings that follow from the counts alone."""
    return fit.doubts(counts) + correction.doubts(counts)


def _with_misfit(result: Result, misfit: str | None) -> Result:
    """No key, if the block breaks what the bounds assume. `methods` keeps their figures."""
    if not misfit:
        return result
    return result | {"length_bits": 0, "reason": misfit, "misfit": misfit}


def without_misfit_key(result: Result) -> Result:
    """A stored result as it is published. The first release left a misfit its length."""
    if not ("misfit" in result and result["length_bits"]):
        return result
    rate = result["key_rate_hz"] and 0.0
    return _with_misfit(result, result["misfit"]) | {"key_rate_hz": rate}


def placed(
    result: Result,
    *,
    block: int | None,
    stream: str | None,
    closed_by: str | None,
    records: int | None,
    segments: list[list[int]],
    warnings: list[str],
    mismatched: dict[str, list[int]] | None = None,
) -> Result:
    """A result from bare counts, with its place in a stream filled in."""
    misfits = (text.removeprefix(MISFIT) for text in warnings if text.startswith(MISFIT))
    result = _with_misfit(result, next(misfits, None))
    rate = result["counts"].get("pulse_rate_hz")
    pulses = segments[-1][1] - segments[0][0] + 1 if segments else 0
    if mismatched:
        result = result | {"mismatched": mismatched}
    place: Result = result | {
        "block": block,
        "stream": stream,
        "closed_by": closed_by,
        "records": records,
        "segments": segments,
        "key_rate_hz": result["length_bits"] * rate / pulses if rate and pulses else None,
        "warnings": list(dict.fromkeys(result["warnings"] + warnings)),
    }
    return place


def in_place_of(before: Mapping[str, Any], result: Result, warnings: list[str]) -> Result:
    """A result from bare counts, at the place in a stream that an earlier one had."""
    names = "block", "stream", "closed_by", "records", "segments", "mismatched"
    place: dict[str, Any] = {name: before.get(name) for name in names}
    return placed(result, **place, warnings=warnings)


def raw_bits(result: Mapping[str, Any]) -> int:
    """The size of a block's raw key."""
    return sum(result["counts"]["key"]["detections"])


def cautions(result: Result) -> list[str]:
    """What an operator should know before making a key of this block."""
    method, misfit = result["method"], result.get("misfit")
    found = [misfit] if misfit and misfit != result.get("reason") else []
    if method in ("IV", "best-of-four") and not result["methods"][method]["covered"]:
        found.append(
            f"This length is above the joint and renyi bounds', and {method} can give too long a "
            "key (docs/theory.md). Use guarded."
        )
    warnings = [text for text in result["warnings"] if text != f"{MISFIT}{misfit}"]
    # Only a reported leak or flagged key errors can be in doubt.
    if result["length_bits"] and (
        result["status"] == "final" or "errors" in result["counts"]["key"]
    ):
        counts = Counts(**result["counts"])
        if counts.key_looks_unflagged and not counts.final:
            found.append(reasons.KEY_LOOKS_UNFLAGGED)
        found += correction.doubts(counts)  # an older ledger's results lack these
    return list(dict.fromkeys(found + warnings))


def clearly_more(length: int, other: int) -> bool:
    factor, bits = _CLEARLY_MORE
    return length > factor * other + bits


def hint(result: Mapping[str, Any]) -> str | None:
    """That `renyi` would give clearly more, where it would. Older ledgers' results lack it."""
    more = result["methods"].get("renyi", {}).get("length_bits", 0)
    worthwhile = "misfit" not in result and clearly_more(more, result["length_bits"])
    return reasons.RENYI_GIVES_MORE if worthwhile else None


def hints(result: Mapping[str, Any]) -> list[str]:
    """What a reader of the methods' lengths, side by side, may wonder about."""
    lengths = {name: entry["length_bits"] for name, entry in result["methods"].items()}
    pays = lengths["best-of-four"] < max(lengths[name] for name in ("I", "II", "III", "IV"))
    return [text for text in (pays and reasons.BEST_OF_FOUR_PAYS, hint(result)) if text]


def w_sequence_of(counts: Counts) -> list[list[float]]:
    """Method IV's descending sequence, as [w, count] runs."""
    source, seen, _ = bound_inputs(counts)
    return _w_runs(source, seen)


def bound_inputs(counts: Counts) -> tuple[Source, Observed, Floats]:
    """The counts as the bounds take them, brightest intensity first, and the tolerances."""
    key, test = counts.key, counts.test
    # Before error correction the test basis's rates stand in for the key basis's.
    key_errors = key.errors or [
        N * (m / n if n else 0.5)
        for N, n, m in zip(key.detections, test.detections, test.errors, strict=True)
    ]
    columns = (counts.tolerances, key.detections, key_errors, test.detections, test.errors)
    order, source = _sorted_source(counts.intensities, counts.probabilities)
    tolerance, N, M, n, m = np.array(columns, dtype=float).take(order, axis=1)
    terms = counts.basis_odds, float(counts.leak), counts.eps_sec, counts.eps_cor
    withheld = counts.final and not any(key.errors or ())
    seen = Observed(N, M, n, m, *terms, counts.errors_disclosed, withheld)
    return source, seen, tolerance


@lru_cache(maxsize=16)
def _sorted_source(mu: tuple[float, ...], p: tuple[float, ...]) -> tuple[list[int], Source]:
    order = sorted(range(len(mu)), key=mu.__getitem__, reverse=True)
    return order, Source(np.take(mu, order), np.take(p, order))


def all_bounds(
    counts: Counts, source: Source, seen: Observed, tolerance: Floats
) -> dict[str, Bound]:
    usable = [name for name in METHODS if not _obstacle(name, counts)]
    if not any(counts.intensity_tolerance):
        return evaluate(usable, source, seen)
    if not margins_apart(source.mu, tolerance):
        return {}
    return worst_case(usable, source, tolerance, seen)


def _side_by_side(counts: Counts, bounds: dict[str, Bound]) -> dict[str, MethodResult]:
    methods = {
        name: _describe(name, bounds[name], counts)
        if name in bounds
        else no_length(_obstacle(name, counts) or reasons.MARGINS_OVERLAP)
        for name in METHODS
    }
    if "guarded" in bounds and not bounds["guarded"].fault:
        # Methods I to IV bound only a sum of the two, so these are always `joint`'s.
        methods["guarded"]["vacuum_bits"] = methods["joint"]["vacuum_bits"]
        methods["guarded"]["single_photon_bits"] = methods["joint"]["single_photon_bits"]
    if (most := covering_length(bounds)) is not None:
        for entry in methods.values():
            entry["covered"] = entry["length_bits"] <= most
    return methods


def covering_length(bounds: Mapping[str, Bound]) -> int | None:
    """The longest key that a proof for live streams secures. None if neither applies."""
    own = (bounds[name] for name in ("joint", "renyi") if name in bounds)
    return max((int(b.length) for b in own if int(b.fault) not in _NOT_FOR_THE_LINK), default=None)


def _obstacle(method: str, counts: Counts) -> str | None:
    """What stops a method before any arithmetic."""
    if why := unfit(method, len(counts.intensities)):
        return why
    if counts.test.unknown:
        return reasons.unknown_outcomes(counts.test.unknown)
    if method == "one-decoy" and counts.final and counts.key.errors is None:
        return reasons.NEEDS_KEY_ERRORS
    if method == "one-decoy" and (fault := correction.one_decoy_fault(counts)):
        return reasons.doubtful_key_errors(fault)
    return None


def _describe(method: str, bound: Bound, counts: Counts) -> MethodResult:
    if bound.fault:
        return no_length(reasons.no_key(method, bound, counts))
    entry = MethodResult(
        length_bits=int(bound.length),
        single_photon_error=_finite(bound.single_photon_error),
        phase_error=_finite(bound.phase_error),
        vacuum_bits=_whole_bits(bound.vacuum, counts),
        single_photon_bits=_whole_bits(bound.single_photons, counts),
        covered=True,
    )
    if not entry["length_bits"]:
        entry["reason"] = reasons.no_key(method, bound, counts)
    return entry


def no_length(reason: str) -> MethodResult:
    """The answer of a method that does not apply."""
    return MethodResult(
        length_bits=0,
        single_photon_error=None,
        phase_error=None,
        vacuum_bits=None,
        single_photon_bits=None,
        covered=True,
        reason=reason,
    )


def _finite(rate: Floats | None) -> float | None:
    return float(rate) if rate is not None and math.isfinite(rate) else None


def _whole_bits(at_least: Floats | None, counts: Counts) -> int | None:
    bits = _finite(at_least)
    return None if bits is None else min(max(0, math.floor(bits)), counts.key_bits)


def _w_runs(source: Source, seen: Observed) -> list[list[float]]:
    with np.errstate(all="ignore"):
        values, counts = w_sequence.runs(source, seen.m)
    return [
        [w, int(count)]
        for w, count in zip(values.tolist(), counts.tolist(), strict=True)
        if count and math.isfinite(w)
    ]
