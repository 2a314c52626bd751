"""A `renyi` length as a price list and a sum, for anyone to check."""

import math
from typing import Any

import numpy as np

from qkdpost.bounds import renyi
from qkdpost.counts import Counts
from qkdpost.results import all_bounds, bound_inputs


def price_list(counts: Counts) -> dict[str, Any] | None:
    """The list that proves the block's `renyi` length. None where that bound does not apply.

    Lists are in the order of the counts' intensities. docs/theory.md names the fields.
    """
    source, seen, tolerance = bound_inputs(counts)
    bound = all_bounds(counts, source, seen, tolerance).get("renyi")
    if bound is None or bound.fault:
        return None
    evened = renyi.with_even_dark_counts(source, seen)
    found = renyi.best_lists(source, evened, tolerance)
    (own_bits, best, at), secret = found[0], min(each.bits for each in found)
    assert best is not None
    lam, key_prices, test_prices = best.lam[at], best.key_prices[at], best.test_prices[at]
    key, test = float(key_prices @ seen.N), float(test_prices @ evened.m)
    scarce = min(0, test * float(renyi.scarcity(seen)) - test)
    confidence = float(renyi.confidence(lam, seen))
    terms = {
        "key_detections": key,
        "test_errors": (counted := float(test_prices @ seen.m)),
        "uneven_dark_counts": test - counted,
        "scarce_test_detections": scarce,
        "eps_sec": -confidence,
        "above_the_undisclosed_length": secret - own_bits,
        "above_the_raw_key": min(0, counts.key_bits - secret),
        "leak": -counts.leak,
        "eps_cor": -math.log2(2 / counts.eps_cor),
        "announcements": -(len(counts.intensities) + 1) * math.log2(counts.key_bits + 1),
    }
    order = np.argsort(np.argsort(counts.intensities)[::-1])
    return {
        "lambda": float(lam),
        "e": float(best.error_rate[at]),
        "errors_disclosed": best.errors_disclosed,
        "key_prices": key_prices[order].tolist(),
        "test_prices": test_prices[order].tolist(),
        "a": best.a[at, order].tolist(),
        "b": best.b[at, order].tolist(),
        "terms": terms,
        "length_bits": int(bound.length),
    }
