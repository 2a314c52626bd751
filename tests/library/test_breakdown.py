import math
from dataclasses import astuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost import METHODS, Counts, key_length, settlement
from qkdpost.breakdown import Breakdown, break_down
from support import rounds

THREE = {"intensities": [0.4, 0.15, 0.0], "probabilities": [0.3, 0.45, 0.25]}
TWO = {"intensities": [0.4, 0.1], "probabilities": [0.7, 0.3]}
TRANSMISSION = 0.01


def h(rate):
    return -rate * math.log2(rate) - (1 - rate) * math.log2(1 - rate)


def expected_counts(link, pulses, error_rate=0.02, **changes):
    """A lossy link with no dark counts, whose every photon number has the same error rate."""
    pairs = zip(link["intensities"], link["probabilities"], strict=True)
    detected = [pulses * p * -math.expm1(-TRANSMISSION * mu) for mu, p in pairs]
    key, test = [round(0.49 * n) for n in detected], [round(0.09 * n) for n in detected]
    test = {"detections": test, "errors": [round(error_rate * n) for n in test]}
    table = {"key_basis_probability": 0.7, "key": {"detections": key}, "test": test}
    return Counts(**link | table | changes)


def check_adds_up(result):
    parts = break_down(result)
    assert all(type(bits) is int and bits >= 0 for bits in astuple(parts))
    assert sum(astuple(parts)) == sum(result["counts"]["key"]["detections"])
    assert parts.key == result["length_bits"]
    if parts.key:
        assert parts.leak == result["counts"]["leak_bits"]
    return parts


@st.composite
def links(draw):
    k = draw(st.integers(2, 16))
    mu = draw(st.lists(st.integers(0, 90), min_size=k, max_size=k, unique=True))
    return {"intensities": [value / 100 for value in mu], "probabilities": [1 / k] * k}


@settings(max_examples=rounds(150))
@given(links(), st.floats(0, 16), st.floats(0, 0.6), st.sampled_from(METHODS))
def test_the_parts_of_a_plausible_block_add_up(link, digits, error_rate, method):
    check_adds_up(key_length(expected_counts(link, 10**digits, error_rate), method))


@settings(max_examples=rounds(150))
@given(links(), st.sampled_from(METHODS), st.none() | st.integers(0, 10**16), st.data())
def test_the_parts_of_arbitrary_counts_add_up(link, method, leak, data):
    k = len(link["intensities"])
    column = st.lists(st.integers(0, 3) | st.integers(0, 10**15), min_size=k, max_size=k)
    key, test, errors = (data.draw(column) for _ in range(3))
    test = {"detections": test, "errors": list(map(min, test, errors))}
    counts = expected_counts(link, 0, key={"detections": key}, test=test, leak_bits=leak)
    check_adds_up(key_length(counts, method))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_pays_less_for_finite_size_in_a_larger_block(method):
    link, shares = TWO if method == "one-decoy" else THREE, []
    for pulses in 1e10, 1e12, 1e16:
        parts = check_adds_up(key_length(expected_counts(link, pulses), method))
        assert parts.key
        shares.append(parts.finite_size / sum(astuple(parts)))
    assert shares[0] > shares[1] > shares[2]
    assert shares[2] < 0.001


def test_the_first_parts_are_near_the_links_true_photon_numbers():
    link = {"intensities": [0.4, 0.02, 0.0], "probabilities": [0.5, 0.4, 0.1]}
    counts = expected_counts(link, 1e14)
    chance_of_one = 0.5 * 0.4 * math.exp(-0.4) + 0.4 * 0.02 * math.exp(-0.02)
    single_photons = 1e14 * 0.49 * chance_of_one * TRANSMISSION
    parts = break_down(key_length(counts))
    assert parts.multi_photon_and_vacuum == pytest.approx(
        counts.key_bits - single_photons, rel=0.02
    )
    assert parts.phase_errors == pytest.approx(single_photons * h(0.02), rel=0.03)


def test_a_block_that_is_too_small_loses_its_key_to_finite_size():
    counts = expected_counts(THREE, 3e6)
    parts = check_adds_up(key_length(counts))
    assert (parts.key, parts.leak) == (0, counts.leak)
    assert parts.finite_size > 0.3 * counts.key_bits


def test_under_attack_the_bits_run_out_before_the_leak_is_paid():
    counts = expected_counts(THREE, 1e12, error_rate=0.25)
    parts = check_adds_up(key_length(counts))
    assert parts.key == parts.finite_size == 0
    assert parts.phase_errors > 0.5 * counts.key_bits > parts.leak


def test_an_empty_block_has_no_parts():
    assert break_down(key_length(expected_counts(THREE, 0))) == Breakdown()


def test_a_block_for_which_no_bound_holds_is_withheld_whole():
    good = expected_counts(THREE, 1e10)
    for result in (
        settlement.discard(key_length(good), "verification failed"),
        key_length(good.replace(intensities=[0.15, 0.4, 0.0])),
        key_length(good.replace(test=good.test.replace(unknown=1))),
        key_length(good.replace(intensity_tolerance=0.9)),
        key_length(good, "one-decoy"),
    ):
        assert break_down(result) == Breakdown(withheld=good.key_bits)
