"""The `renyi` bound: a price for each key detection and each test error. docs/theory.md has it.

It rests on published theorems, but the reduction to a price list is the project's own, and has
not been peer reviewed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qkdpost.bounds.price_lists import LAMBDAS, LAMBDAS_A_PAGE, PAGES, G, PriceLists, Pricing, page
from qkdpost.bounds.terms import Bound, Fault, Faults, Floats, Mask, Observed, require
from qkdpost.bounds.weights import Source

_TIMES_THE_TESTS, _TIMES_THE_KEYS = 9, 3
"""Uneven dark counts cost at most so many times the dark errors that a basis shows."""


class Best(NamedTuple):
    """A block's secret bits, and where the list that gives them is."""

    bits: float
    lists: PriceLists | None
    at: int


_NO_LIST = Best(-math.inf, None, 0)


def applies(mu: Floats) -> Mask | bool:
    """Of two intensities, one near to vacuum would pass for a decoy."""
    return len(mu) > 2 or 5 * mu[1] >= mu[0] * (1 - 1e-12)


def bound(source: Source, seen: Observed, tolerance: Floats, fault: Faults) -> Bound:
    """The key length by the best list, for one block or an array of them."""
    secret: Floats | float
    seen = with_even_dark_counts(source, seen)
    if seen.N.ndim == 1:
        secret = min(best.bits for best in best_lists(source, seen, tolerance))
    else:
        secret = _secret_bits_of_many(source, seen, tolerance)
    return from_secret_bits(secret, source, seen, fault)


def with_even_dark_counts(source: Source, seen: Observed) -> Observed:
    """With the test errors that the key basis's dark counts would add. That only shortens a key.

    With two intensities a list takes the key's dark counts for single photons, and lets the test
    basis's errors pay for them. A noisier key arm would make a long link's key far too long.
    """
    if len(source.mu) > 2:
        return seen
    mu1, mu2, p1, p2 = source.mu[0], source.mu[1], source.p[0], source.p[1]
    w1, w2 = -mu2 / ((mu1 - mu2) * p1), mu1 / ((mu1 - mu2) * p2)  # C/p, carried on to μ = 0

    def dark(counts: Floats) -> Floats:
        at_zero: Floats = w1 * counts[0] + w2 * counts[1]
        return at_zero

    def variance(counts: Floats) -> Floats:
        of_dark: Floats = w1**2 * counts[0] + w2**2 * counts[1]
        return of_dark

    def dark_errors(detections: Floats, errors: Floats) -> Floats:
        """From the errors beyond the signal's rate, which saturation cannot make."""
        beyond = errors - detections * errors[0] / np.maximum(1, detections[0])
        return np.asarray(dark(beyond) - 5 * np.sqrt(variance(errors)))

    odds = np.minimum(seen.basis_odds, seen.s / seen.key_bits)
    chance = 3 * np.sqrt(odds**2 * variance(seen.N) + variance(seen.n))
    excess = (odds * dark(seen.N) - dark(seen.n) - chance) / 2
    if not excess.ndim and excess <= 0:
        return seen
    # A key arm that saturates looks the same, and only the errors tell the two apart.
    if not seen.key_errors_withheld:
        in_test, in_key = dark_errors(seen.n, seen.m), odds * dark_errors(seen.N, seen.M)
        most = np.maximum(_TIMES_THE_TESTS * in_test, _TIMES_THE_KEYS * in_key)
        excess = np.minimum(excess, most)
    return replace(seen, m=seen.m + source.p * np.maximum(0, excess))


def from_secret_bits(
    secret: Floats | float, source: Source, seen: Observed, fault: Faults | None = None
) -> Bound:
    """`secret` is −∞ where no list is valid. `fault` is that of every method."""
    entropy = np.minimum(secret, seen.key_bits)
    # The leak's size and the key's error count per intensity become public.
    announcements = (len(source.mu) + 1) * np.log2(seen.key_bits + 1)
    listed, suited = entropy > -np.inf, applies(source.mu)
    # One healthy block is spared the array arithmetic.
    if fault is None or entropy.ndim or not (listed and suited):
        fault = require({Fault.NO_LIST: listed, Fault.INTENSITIES: np.asarray(suited)}, fault)
    return Bound(entropy, seen.correction_cost + announcements, entropy * np.nan, fault)


def secret_bits(lists: PriceLists, seen: Observed) -> Floats:
    """What each list makes of a block, or of each of a row of blocks."""
    lam = lists.lam if seen.N.ndim == 1 else lists.lam[:, None]
    return priced(lists.key_prices @ seen.N, lists.test_prices @ seen.m, lam, seen)


def priced(key: Floats, test: Floats, lam: Floats, seen: Observed) -> Floats:
    """The secret bits, from the summed prices of the key detections and of the test errors."""
    secret: Floats = key + np.minimum(test, test * scarcity(seen)) - confidence(lam, seen)
    return secret


def scarcity(seen: Observed) -> Floats:
    """The test detections that the configured odds promise, over those that came."""
    return seen.basis_odds * seen.key_bits / (seen.s + 1e-300)


def confidence(lam: Floats, seen: Observed) -> Floats:
    """The one deviation, which all G lists share."""
    return np.log2(G / seen.eps_sec) / lam


def best_lists(source: Source, seen: Observed, tolerance: Floats) -> list[Best]:
    """One block's best list. If errors are disclosed, its best list without that follows."""
    if not applies(source.mu):
        return [_NO_LIST]
    pricings = _pricings(source.mu, source.p, tolerance, seen.basis_odds, seen)
    return [_climb(pricing, seen) for pricing in pricings]


def _climb(pricing: Pricing, seen: Observed) -> Best:
    """From page to page while that gains. Every list is secure, so missing the best is safe."""
    # The best λ is near 1/√ΣN.
    index = math.log2(max(1, float(seen.key_bits))) - 3
    first = min(PAGES - 1, max(0, int(index / LAMBDAS_A_PAGE)))
    best, waiting, visited = _NO_LIST, [first], {first}
    while waiting:
        number = waiting.pop()
        lists, onward = page(pricing, number), [number - 1, number + 1]
        if len(lists.lam):
            bits = secret_bits(lists, seen)
            if not bits[at := int(bits.argmax())] > best.bits:
                continue
            best = Best(float(bits[at]), lists, at)
            onward = _pages_beside(number, float(lists.lam[at]))
        for beside in onward:
            if 0 <= beside < PAGES and beside not in visited:
                visited.add(beside)
                waiting.append(beside)
    return best


def _pages_beside(number: int, lam: float) -> list[int]:
    if lam == LAMBDAS[first := number * LAMBDAS_A_PAGE]:
        return [number - 1]
    return [number + 1] if lam == LAMBDAS[first + LAMBDAS_A_PAGE - 1] else []


def _pricings(
    mu: Floats, p: Floats, tolerance: Floats, rho: Floats | float, seen: Observed
) -> list[Pricing]:
    """The shortest of these counts: disclosing errors must never lengthen a key."""
    source = tuple(mu.tolist()), tuple(p.tolist()), tuple(tolerance.tolist())
    own = Pricing(*source, float(rho), seen.errors_disclosed)
    return [own, own._replace(errors_disclosed=False)] if seen.errors_disclosed else [own]


def _secret_bits_of_many(source: Source, seen: Observed, tolerance: Floats) -> Floats:
    """By every list, with the blocks of each link taken together."""
    k, shape = len(seen.N), np.broadcast_shapes(seen.N.shape, source.mu.shape)[1:]

    def flat(values: Floats | float, *rows: int) -> Floats:
        return np.broadcast_to(values, (*rows, *shape)).reshape(*rows, -1)

    settings = np.vstack([flat(source.mu, k), flat(source.p, k), flat(seen.basis_odds)])
    links, link_of = np.unique(settings, axis=1, return_inverse=True)
    secret = np.full(settings.shape[1], -np.inf)
    for index, link in enumerate(links.T):
        own = link_of.ravel() == index
        blocks = seen.reshaped(lambda counts: flat(counts, k)[:, own])  # noqa: B023
        blocks = replace(blocks, basis_odds=link[-1], eps_sec=flat(seen.eps_sec)[own])
        pricings = _pricings(link[:k], link[k:-1], tolerance, link[-1], seen)
        secret[own] = np.min([_best_of_all(pricing, blocks) for pricing in pricings], axis=0)
    return secret.reshape(shape)


def _best_of_all(pricing: Pricing, blocks: Observed) -> Floats:
    pages = (secret_bits(page(pricing, number), blocks) for number in range(PAGES))
    return np.asarray(np.max([bits.max(axis=0, initial=-np.inf) for bits in pages], axis=0))
