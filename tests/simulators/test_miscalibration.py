"""A source that is off by less than `intensity_tolerance` never gets too long a key."""

from itertools import product

import numpy as np
import pytest

from qkdpost import Counts, key_length
from qkdpost_simulators import TrueCounts
from qkdpost_simulators.model import LinkModel
from support import make_config
from support.simulated import blocks_with_truth

LINKS = {
    2: {"intensities": [0.1, 0.4], "probabilities": [0.4, 0.6]},
    3: {"intensities": [0.4, 0.15, 0.0002], "probabilities": [0.3, 0.45, 0.25]},
    4: {"intensities": [0.8, 0.35, 0.1, 0.0002], "probabilities": [0.1, 0.3, 0.4, 0.2]},
}


def large_block(link, true_intensities, random):
    """The counts and the truth of about 1e10 detections, where statistics hide no mistake."""
    chances = LinkModel(make_config(link=link | {"names": None}), true_intensities).chances()
    drawn = random.poisson(1e10 * chances / chances.sum())
    key, test = drawn[:, 0, 0], drawn[:, 1, 1]
    bases = {
        name: {"detections": basis.sum(axis=(1, 2, 3)), "errors": basis[:, 1].sum(axis=(1, 2))}
        for name, basis in (("key", key), ("test", test))
    }
    truth = TrueCounts(key.sum(), key[:, :, 0].sum(), key[:, :, 1].sum(), key[..., 1].sum())
    return Counts(**link, key_basis_probability=0.7, **bases), truth


@pytest.mark.parametrize("k", LINKS)
def test_no_source_within_the_tolerance_gets_more_than_its_truth_allows(k):
    random, link = np.random.default_rng(k), LINKS[k]
    offsets = [*product((-0.099, 0.099), repeat=k), *random.uniform(-0.1, 0.1, (4, k))]
    excess_if_trusted = []
    for offset in offsets:
        counts, truth = large_block(link, link["intensities"] * (1 + np.array(offset)), random)
        allowed = truth.allowed_length(counts.leak)
        assert key_length(counts.replace(intensity_tolerance=0.1))["length_bits"] <= allowed
        excess_if_trusted.append(key_length(counts)["length_bits"] - allowed)
    assert max(excess_if_trusted) > 0, "without the tolerance, some source must get too much"


def test_the_tolerance_also_holds_from_records_to_a_key():
    true_intensities = [0.4 * 0.951, 0.15 * 1.049, 0.0002]
    config = make_config(link={"intensity_tolerance": 0.05}, block={"key_detections": 2_000_000})
    ((result, truth),) = blocks_with_truth(
        config, 4_200_000, seed=1, true_intensities=true_intensities
    )
    assert 0 < result["length_bits"] <= truth.allowed_length(result["counts"]["leak_bits"])
    signals, decoys, _ = result["counts"]["key"]["detections"]
    assert decoys / signals == pytest.approx(1.5 * true_intensities[1] / true_intensities[0], 0.01)
