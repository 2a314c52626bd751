"""The bounds, beside the Rust of the PyPI package qkd 0.2.0 computing Lim et al. 2014."""

from functools import partial
from unittest.mock import patch

import numpy as np
import qkd
from qkd import _core

from harness import Row, best_seconds
from qkdpost import METHODS, Counts, key_length, results
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.price_lists import page
from qkdpost.bounds.terms import Observed
from qkdpost.bounds.weights import Source
from qkdpost.results import bound_inputs

CANDIDATES, REPEATS = 10_000, 200
COUNTS = Counts(
    intensities=[0.5, 0.15, 1e-6],
    probabilities=[0.3, 0.5, 0.2],
    key_basis_probability=0.8,
    key={"detections": [6646818, 3342561, 10621], "errors": [167356, 92977, 5306]},
    test={"detections": [415426, 208910, 664], "errors": [10460, 5811, 332]},
)


def _peer(link=(*COUNTS.intensities, COUNTS.probabilities), key=COUNTS.key, test=COUNTS.test):
    """The package's five Rust calls for one length, with none of its Python around them."""
    s0, d = _core.decoy_counts(*link, key.detections, 1e-10 / 21)
    _, c = _core.decoy_counts(*link, test.detections, 1e-10 / 21)
    phase = _core.bb84_phase(_core.decoy_errors(*link, test.errors, 1e-10 / 21), c, d, 1e-10)
    return _core.bb84_length(s0, d, phase, 1e7, 0.0265639, 1.16, 1e-10, 1e-15)


def _peer_link():
    """The same bound through the package's public interface, which also models the channel."""
    decoy = qkd.Decoy(COUNTS.intensities, COUNTS.probabilities)
    bob = qkd.Bob(qkd.ClickDetector(), receiver=qkd.BasisAnalyser(0.02))
    security = qkd.SplittingAttack(1.16, qkd.KeyBlock())
    return qkd.Link(qkd.BasisKeying(decoy, sift=0.68), qkd.Fiber(50), bob, security=security)


def _repeated(job, times):
    return lambda: [job() for _ in range(times)]


def _renyi() -> list[Row]:
    def without():
        with patch.object(results, "METHODS", tuple(set(METHODS) - {"renyi"})):
            return _repeated(partial(key_length, COUNTS), REPEATS)()

    def first_block(counts):
        page.cache_clear()
        return key_length(counts)

    others, every = best_seconds(
        without, _repeated(partial(key_length, COUNTS), REPEATS), rounds=15
    )
    tolerant = COUNTS.replace(intensity_tolerance=0.01, errors_disclosed=True)
    first, slowest = best_seconds(partial(first_block, COUNTS), partial(first_block, tolerant))
    others, every = 1e6 * others / REPEATS, 1e6 * every / REPEATS
    return [
        Row("one block with `renyi`", every, "µs", "without it", others, most_ratio=1.1),
        Row("a link's first block", first, "s", most_ratio=0.5),
        Row("the same with a tolerance and errors disclosed", slowest, "s", most_ratio=0.5),
    ]


def measure() -> list[Row]:
    if abs(_peer() - key_length(COUNTS, "lim2014")["length_bits"]) > 10:
        raise SystemExit("the peer is not computing the same length")
    source, seen, _ = bound_inputs(COUNTS)
    random = np.random.default_rng(1)

    def varied(values):
        return values[:, None] * random.uniform(0.99, 1.01, (len(values), CANDIDATES))

    mu, p, *counts = map(varied, (source.mu, source.p, seen.N, seen.M, seen.n, seen.m))

    def on_arrays(method):
        """From bare arrays, so the weights and the check for impossible counts are timed too."""
        candidates = Observed(*counts, seen.basis_odds, seen.leak, seen.eps_sec, seen.eps_cor)
        return evaluate([method], Source(mu, p), candidates)[method].length

    methods = "lim2014", "I", "II", "III", "IV"
    tolerant = COUNTS.replace(intensity_tolerance=0.01)
    peer, public, block, worst_case, *arrays = best_seconds(
        _repeated(_peer, CANDIDATES),
        _repeated(_peer_link().run, REPEATS),
        _repeated(partial(key_length, COUNTS), REPEATS),
        partial(key_length, tolerant),
        *(partial(on_arrays, method) for method in methods),
        rounds=9,
    )
    core, core_us, public_us = "qkd's bare Rust", 1e6 * peer / CANDIDATES, 1e6 * public / REPEATS
    block_us = 1e6 * block / REPEATS
    rates = {
        f"{name}, 10,000 candidates": CANDIDATES / 1e6 / s
        for name, s in zip(methods, arrays, strict=True)
    }
    slowest, run = min(rates.values()), "qkd's `Link.run`"
    return [
        *(Row(work, rate, "M/s", core, 1 / core_us, 5) for work, rate in rates.items()),
        Row("the slowest of those", slowest, "M/s", run, 1 / public_us, 5),
        Row("every method, one block", block_us / 1e3, "ms", most_ratio=1),
        Row("the same with `intensity_tolerance`", 1e3 * worst_case, "ms"),
        *_renyi(),
    ]
