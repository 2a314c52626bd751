"""The one way into the bounds: any methods by name, with the checks that all of them share."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from qkdpost.bounds import chau_ng, joint, lim2014, one_decoy, renyi
from qkdpost.bounds.terms import Bound, Fault, Faults, Floats, Mask, Observed, dot, require
from qkdpost.bounds.weights import Source
from qkdpost.config.security import METHODS, unfit
from qkdpost.errors import InputError, show, suggest
from qkdpost.memory import keep_freed_memory


def evaluate(methods: Iterable[str], source: Source, seen: Observed) -> dict[str, Bound]:
    """Each named method's bound, for one block or an array of them."""
    names = list(methods)
    for name in names:
        if name not in METHODS:
            raise InputError(f"method = {show(name)}: is not known; {suggest(name, METHODS)}")
        if why := unfit(name, len(source.mu)):
            raise InputError(why)
    needed = {part for name in names for part in _PARTS.get(name, (name,))}

    if seen.N.ndim > 1:
        keep_freed_memory()

    with np.errstate(all="ignore"):
        decoy_proof = one_decoy if len(source.mu) == 2 else joint
        key_photons = cache(lambda: decoy_proof.vacuum_and_single_photons(source, seen))
        shared_fault = _shared_fault(seen, _possible(source, seen, key_photons))
        margin = _rounding_margin(source, seen)

        bounds = chau_ng.bounds(needed & chau_ng.CHI.keys(), source, seen)
        if "lim2014" in needed:
            bounds["lim2014"] = lim2014.bound(source, seen)
        for name in needed & {"joint", "one-decoy"}:
            bounds[name] = decoy_proof.bound(source, seen, key_photons())
        bounds = {name: _checked(raw, seen, shared_fault, margin) for name, raw in bounds.items()}
        if "renyi" in needed:
            bounds["renyi"] = renyi.bound(source, seen, np.zeros(len(source.mu)), shared_fault)
        if "guarded" in names:
            bounds["guarded"] = _shorter(*(bounds[part] for part in _PARTS["guarded"]))
    return {name: bounds[name] for name in names}


_PARTS = {"guarded": ("best-of-four", "joint")}


@np.errstate(all="ignore")
def renyi_within(source: Source, tolerance: Floats, seen: Observed, possible: Mask) -> Bound:
    """`renyi`, whose lists hold for all intensities within the tolerance at once."""
    return renyi.bound(source, seen, tolerance, _shared_fault(seen, possible))


def _shared_fault(seen: Observed, possible: Mask) -> Faults:
    detected = (seen.key_bits > 0) & (seen.s > 0)
    return require({Fault.IMPOSSIBLE: possible, Fault.NO_DETECTIONS: detected})


def _checked(raw: Bound, seen: Observed, fault: Faults, margin: Floats) -> Bound:
    entropy = np.minimum(raw.entropy, seen.key_bits) - margin
    return replace(raw, entropy=entropy, fault=np.maximum(raw.fault, fault))


def _possible(
    source: Source, seen: Observed, key_photons: Callable[[], tuple[Floats, Floats]]
) -> Mask:
    """Whether s₀ + max(0, d) ≤ ΣN. No source makes other counts, yet the formulas reward them."""
    # The grid costs more than the rest of a method, and most counts pass without it.
    if len(source.mu) > 2 and (surely := joint.ceiling(source, seen) < seen.key_bits).all():
        return surely
    s0, d = key_photons()
    return ~(s0 + np.maximum(0, d) > seen.key_bits)


def _rounding_margin(source: Source, seen: Observed) -> Floats:
    """Several times what floats lose in the weighted sums, so that rounding never adds a bit.

    It is under one bit for ordinary settings up to 1e13 detections.
    """
    return 4 * np.finfo(float).eps * dot(source.magnitude, seen.N)


def _shorter(paper: Bound, own: Bound) -> Bound:
    """`guarded`: secure if either proof holds."""
    take_own = own.bits < paper.bits
    return Bound(
        entropy=np.where(take_own, own.entropy, paper.entropy),
        cost=np.where(take_own, own.cost, paper.cost),
        phase_error=np.where(take_own, own.phase_error, paper.phase_error),
        fault=np.maximum(own.fault, paper.fault),
        single_photon_error=paper.single_photon_error,
    )
