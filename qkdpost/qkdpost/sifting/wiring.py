"""Whether each detector is what the config says, judged on the lock's pulses."""

import math
from collections.abc import Iterator

import numpy as np

from qkdpost.config.link import Link
from qkdpost.sifting.offset import Match, candidates, compare
from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.probe import Probe

_NEARBY_PULSES = 2**15
_LEAST_CLICKS = 16
_CLEAR_BITS = 12
_POOR_ERROR_RATE = 0.2


def faults(probe: Probe, pattern: Sent, offset: int, link: Link) -> Iterator[str]:
    """What to change in the config, detector by detector."""
    detectors, gate_ps = probe.detectors, probe.gate_ps
    matches = [_match(probe, index, pattern, offset) for index in range(len(detectors))]
    lateness = [
        centre_ps + (offset - match.offset) * probe.period_ps
        for centre_ps, match in zip(probe.centres_ps, matches, strict=True)
    ]
    surest = max(range(len(matches)), key=lambda index: matches[index].bits)
    clicks = np.bincount(probe.which, minlength=len(detectors))
    busy = clicks >= _LEAST_CLICKS
    spread = np.ptp(np.compress(busy, lateness))
    for each, match, late, is_busy in zip(detectors, matches, lateness, busy, strict=True):
        name, late = f"channel {each.channel}", late - lateness[surest]
        if match.error_rate > 0.5 and match.bits > _CLEAR_BITS:
            yield f"{name} has the opposite bit: set bit = {1 - each.bit}"
        elif _unrelated(match):
            basis = "its basis" if each.basis else "--bob-bases"
            yield f"{name} errs on {match.errors} of {match.compared} bits: check {basis}"
            continue
        if is_busy and spread > gate_ps / 2 and abs(late) > gate_ps / 8:
            delay = round(each.delay_ps + late)
            yield f"{name} is {late:+,.0f} ps off the others: set delay_ps = {delay}"
    bob = link.key_basis_probability[1]
    for each, count in zip(detectors, clicks, strict=True):
        share = (bob if each.basis == link.key_basis else 1 - bob) if each.basis else 1
        peers = sum(other.basis == each.basis for other in detectors)
        if len(probe.slots) * share / peers > 25 and not pattern.repeats and not count:
            yield f"channel {each.channel} has no clicks"


def _match(probe: Probe, index: int, pattern: Sent, offset: int) -> Match:
    """One detector's, at `offset`, unless it clearly belongs to another one nearby."""
    mine = probe.which == index
    slots = np.maximum.accumulate(probe.slots[mine])[probe.in_peak[mine]]
    states = np.full(len(slots), probe.states[index])
    here = compare(pattern, slots, states, offset)
    if here.error_rate < _POOR_ERROR_RATE:
        return here
    reach = min(_NEARBY_PULSES, len(pattern) // 2) if pattern.repeats else _NEARBY_PULSES
    nearby = range(offset - reach, offset + reach + 1)
    other = compare(
        pattern, slots, states, *next(candidates(pattern, slots, states, nearby, offset))
    )
    return other if other.bits > max(_CLEAR_BITS, here.bits) else here


def _unrelated(match: Match) -> bool:
    """Whether half errors explain the bits a million times better than a poor detector does."""
    poor = match.errors * math.log2(_POOR_ERROR_RATE)
    poor += (match.compared - match.errors) * math.log2(1 - _POOR_ERROR_RATE)
    return -match.compared - poor > 20
