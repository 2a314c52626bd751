from dataclasses import replace

import numpy as np
import pytest

from qkdpost import METHODS, Counts, InputError, key_length
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import Fault
from qkdpost.bounds.weights import Source
from qkdpost.config.security import unfit
from qkdpost.results import bound_inputs
from support.blocks import EXAMPLE, plausible_counts

POINTS_PER_AXIS = {2: 141, 3: 27, 4: 12, 5: 7, 6: 5}


def smallest_on_a_dense_grid(counts):
    """Each method's smallest length, and the share of the grid that is impossible."""
    source, seen, tolerance = bound_inputs(counts)
    k = len(source.mu)
    grid = np.array(np.meshgrid(*[np.linspace(-1, 1, POINTS_PER_AXIS[k])] * k)).reshape(k, -1)

    def spread(values):
        return np.repeat(values[:, None], grid.shape[1], axis=1)

    bounds = evaluate(
        [name for name in METHODS if not unfit(name, k) and name != "renyi"],
        Source(spread(source.mu) * (1 + spread(tolerance) * grid), spread(source.p)),
        replace(seen, **{name: spread(getattr(seen, name)) for name in "NMnm"}),
    )
    possible = next(iter(bounds.values())).fault != Fault.IMPOSSIBLE
    smallest = {name: min(bound.length[possible], default=0) for name, bound in bounds.items()}
    return smallest, 1 - possible.mean()


@pytest.mark.parametrize("k", [2, 3, 4, 5, 6])
@pytest.mark.usefixtures("few_price_lists")
def test_the_search_finds_a_length_as_small_as_a_dense_grid_does(k):
    keys = 0
    for seed in range(8):
        tolerance = np.random.default_rng(seed).uniform(0, 0.06 / (k - 1) ** 2, k)
        counts = plausible_counts(seed, k, intensity_tolerance=tolerance.tolist())
        result = key_length(counts)
        if "could be equal" in result.get("reason", ""):
            continue
        for name, smallest in smallest_on_a_dense_grid(counts)[0].items():
            assert 0.999 * smallest - 1 <= result["methods"][name]["length_bits"] <= smallest
            keys += smallest > 0
    assert keys >= 3


@pytest.mark.parametrize("decoy", [0.115, 0.12, 0.125])
def test_impossible_points_are_left_out(decoy):
    counts = Counts(**EXAMPLE | {"intensities": [0.4, decoy, 0.0002], "intensity_tolerance": 0.1})
    smallest, impossible = smallest_on_a_dense_grid(counts)
    assert 0 < impossible < 1
    methods = key_length(counts)["methods"]
    for name in smallest:
        assert 0 < 0.98 * smallest[name] <= methods[name]["length_bits"] <= smallest[name]


def test_a_box_in_which_every_point_is_impossible_gives_0():
    swapped = {"intensities": [0.15, 0.4, 0.0002], "intensity_tolerance": 0.02}
    assert "No source" in key_length(Counts(**EXAMPLE | swapped))["reason"]


def test_margins_that_overlap_give_0():
    assert "could be equal" in key_length(Counts(**EXAMPLE, intensity_tolerance=0.5))["reason"]


def test_a_wider_margin_gives_a_shorter_key():
    found = [key_length(Counts(**EXAMPLE, intensity_tolerance=x)) for x in (0, 0.01, 0.05)]
    assert found[0]["length_bits"] > found[1]["length_bits"] > found[2]["length_bits"] > 0
    assert key_length(Counts(**found[1]["counts"])) == found[1]


def test_more_than_six_intensities_are_refused():
    with pytest.raises(InputError, match="up to 6 intensities, not 7"):
        plausible_counts(0, 7, intensity_tolerance=0.01)
