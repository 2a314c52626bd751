"""What each method claims of a block, how often it may be wrong, and the truth of the matter."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qkdpost import Config
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import Bound, Fault, Floats, Mask, Observed, binary_entropy, total
from qkdpost.bounds.weights import Source
from qkdpost_simulators.audit.blocks import SINGLE, SINGLE_WITH_PHASE_ERROR, VACUUM, Blocks
from qkdpost_simulators.photons import KEY, TEST
from qkdpost_simulators.truth import capped_rate, true_entropy

_FROM_ABOVE = {"test_errors", "single_photon_error", "phase_error"}


def claimed_rates(method: str, eps_sec: float) -> dict[str, float]:
    """The most often that each of a method's bounds may be wrong, by the method's own proof."""
    if method == "guarded":  # the shorter of two keys, and nothing of its own
        return {"length": eps_sec}
    if method == "renyi":  # it pays once
        return {"entropy": eps_sec, "length": eps_sec}
    if method == "joint":
        delta = eps_sec / 6
        rates = dict.fromkeys(["vacuum", "single_photons", "test_errors"], delta)
        rates |= {"phase_error": 2 * delta + delta**2, "entropy": 3 * delta + delta**2}
    else:
        shares, events = _EVENTS[method]
        rates = {name: eps_sec * count / shares for name, count in events.items()}
    return rates | {"length": eps_sec}


def _chau_ng(events: int) -> dict[str, int]:
    # e₁'s own events; then γ̄; then the deviation of β·N
    return {"single_photon_error": events, "phase_error": events + 1, "entropy": events + 2}


# s₀ takes two deviations and s₁ three more. b takes the test basis's five and two of its own.
# The phase error adds the key basis's five, through d in γ, and γ itself.
_PUBLISHED = {
    "vacuum": 2,
    "single_photons": 5,
    "single_photon_error": 7,
    "phase_error": 13,
    "entropy": 13,
}

_EVENTS = {
    "I": (9, _chau_ng(2)),
    "II": (9, _chau_ng(2)),
    "III": (9, _chau_ng(2)),
    "IV": (10, _chau_ng(3)),
    "best-of-four": (13, _chau_ng(6)),
    "lim2014": (21, _PUBLISHED),
    "one-decoy": (15, _PUBLISHED),
}
"""The equal shares of ε_sec, and how many of them each bound rests on."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """One bound of one method beside its truth, block by block."""

    method: str
    bound: str
    value: Floats
    truth: Floats
    applies: Mask

    @property
    def wrong(self) -> Mask:
        above = self.bound in _FROM_ABOVE
        return self.applies & (self.value < self.truth if above else self.value > self.truth)


def compare(config: Config, eps_sec: Mapping[str, float], blocks: Blocks) -> Iterator[Comparison]:
    """Every bound of the methods in `eps_sec`, each computed at its own ε_sec."""
    source, observed = _bound_inputs(config, blocks)
    truth = _truth(blocks, observed)
    for eps in dict.fromkeys(eps_sec.values()):
        seen = replace(observed, eps_sec=eps)
        methods = [method for method in eps_sec if eps_sec[method] == eps]
        for method, bound in evaluate(methods, source, seen).items():
            for name in claimed_rates(method, eps):
                value = getattr(bound, name)
                yield Comparison(method, name, value, truth[name], _applies(name, bound))


def lacks_sampling_term(config: Config, method: str, eps_sec: float, blocks: Blocks) -> bool:
    """Whether `eps_sec` is too large for the method's γ on any of these blocks."""
    source, seen = _bound_inputs(config, blocks)
    bound = evaluate([method], source, replace(seen, eps_sec=eps_sec))[method]
    return bool(np.any(bound.fault == Fault.SAMPLING))


def _applies(name: str, bound: Bound) -> Mask:
    # The sampling term comes after the decoy bounds, which stand without it.
    before_sampling = name in ("vacuum", "single_photons", "single_photon_error")
    applies: Mask = (bound.fault == 0) | (before_sampling & (bound.fault == Fault.SAMPLING))
    return applies


def _bound_inputs(config: Config, blocks: Blocks) -> tuple[Source, Observed]:
    """As the service has them once error correction has reported the key's errors."""
    link, security = config.link, config.security
    order = np.argsort(link.intensities)[::-1]
    source = Source(*np.array([link.intensities, link.probabilities])[:, order, None])
    (N, n), (M, m) = blocks.detections[:, order], blocks.errors[:, order]
    shannon_leak = total(N) * binary_entropy(capped_rate(total(M), total(N)))
    leak = np.ceil(security.ec_efficiency * shannon_leak)
    terms = security.eps_sec, security.eps_cor, security.errors_disclosed
    return source, Observed(N, M, n, m, link.basis_odds, leak, *terms)


def _truth(blocks: Blocks, seen: Observed) -> dict[str, Floats]:
    key = blocks.counts[KEY].sum(axis=(0, 1))
    phase_errors = key[SINGLE_WITH_PHASE_ERROR]
    single_photons = key[SINGLE] + phase_errors
    right, wrong = blocks.counts[TEST, :, :, SINGLE].sum(axis=0)
    # Eve can choose Bob's bit for an empty pulse, so its error flag would give her Alice's.
    secret_vacuum = 0 if seen.errors_disclosed else key[VACUUM]
    entropy = true_entropy(secret_vacuum, single_photons, phase_errors)
    return {
        "vacuum": key[VACUUM],
        "single_photons": single_photons,
        "test_errors": wrong,
        "single_photon_error": wrong / np.maximum(right + wrong, 1),
        "phase_error": capped_rate(phase_errors, single_photons),
        "entropy": entropy,
        "length": np.floor(np.maximum(entropy - seen.leak, 0)),
    }
