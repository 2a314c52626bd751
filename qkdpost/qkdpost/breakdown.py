"""Where a block's raw bits went. It explains a length, and has no part in setting one.

The first two parts are the decoy estimates with no statistical margin, as if the block were
endless. Whatever else the block's method took is the price of its finite size.
"""

from dataclasses import dataclass, replace

import numpy as np

from qkdpost import correction, reasons
from qkdpost.bounds import one_decoy
from qkdpost.bounds.terms import binary_entropy, dot
from qkdpost.config.security import unfit
from qkdpost.counts import Counts
from qkdpost.results import Result, bound_inputs

_NO_BOUND_HOLDS = (reasons.IMPOSSIBLE, reasons.MARGINS_OVERLAP, reasons.NEEDS_KEY_ERRORS)


@dataclass(frozen=True)
class Breakdown:
    """Numbers of bits. None is negative, and they sum to the raw key."""

    multi_photon_and_vacuum: int = 0
    """Not shown to come from single photons, less the vacuum detections that count as secret."""
    phase_errors: int = 0
    leak: int = 0
    """Less than error correction disclosed, if the parts above left less than that."""
    finite_size: int = 0
    """Statistical margins, the proof's own terms, and `intensity_tolerance`."""
    key: int = 0
    withheld: int = 0
    """The whole raw key, if the block was discarded or no bound holds for its counts."""


def break_down(result: Result) -> Breakdown:
    counts = Counts.parse(result["counts"], "counts")
    raw, key = counts.key_bits, result["length_bits"]
    if (
        result["status"] == "discarded"
        or ("misfit" in result and not key)
        or result.get("reason") in _NO_BOUND_HOLDS
        or (result["method"] == "one-decoy" and not key and correction.one_decoy_fault(counts))
        or counts.test.unknown
        or unfit(result["method"], len(counts.intensities))
    ):
        return Breakdown(withheld=raw)

    vacuum, single_photons, error_rate = _without_margins(counts)
    # A block with a key has paid its whole leak. In one without, the bits run out on the way.
    room = raw - key - (counts.leak if key else 0)
    multi_photon = round(_within(raw - single_photons - vacuum, room))
    phase_cost = single_photons * float(binary_entropy(np.array(error_rate)))
    phase_errors = round(_within(phase_cost, room - multi_photon))
    left = raw - key - multi_photon - phase_errors
    leak = min(counts.leak, left)
    return Breakdown(multi_photon, phase_errors, leak, finite_size=left - leak, key=key)


def _without_margins(counts: Counts) -> tuple[float, float, float]:
    """The key's vacuum and single-photon detections, and the single photons' error rate."""
    source, seen, _ = bound_inputs(counts)
    with np.errstate(all="ignore"):
        if len(source.mu) == 2:
            certain = replace(seen, eps_sec=one_decoy.EVENTS)  # L = ln(EVENTS/ε_sec) = 0
            s0, d = one_decoy.vacuum_and_single_photons(source, certain)
            test_basis = replace(certain, N=seen.n, M=seen.m)
            _, c = one_decoy.vacuum_and_single_photons(source, test_basis)
        else:
            s0, d, c = dot(source.v0, seen.N), dot(source.v1, seen.N), dot(source.v1, seen.n)
        e1 = dot(source.v2, seen.m) / c if c > 0 else 0
    raw, s0 = counts.key_bits, seen.secret_vacuum(s0)
    return _within(float(s0), raw), _within(float(d), raw), _within(float(e1), 0.5)


def _within(value: float, most: float) -> float:
    """From 0 to `most`: noise can carry an estimate anywhere, even to NaN."""
    return min(value, most) if value > 0 else 0
