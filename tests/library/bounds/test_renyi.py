import json
import math
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from mpmath import mp, mpf

from qkdpost import Counts, key_length
from qkdpost.bounds import price_lists, renyi
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.price_check import is_valid
from qkdpost.bounds.price_lists import PAGES, G, Pricing, page
from qkdpost.bounds.terms import binary_entropy
from qkdpost.bounds.weights import Source
from qkdpost.explanation import price_list
from qkdpost.figures import is_covered
from qkdpost.results import bound_inputs, hint
from qkdpost_simulators import Channel
from support import rounds
from support.blocks import EXAMPLE, plausible_counts

CASES = json.loads((Path(__file__).parent / "vectors" / "renyi.json").read_text())
USUAL = Pricing((0.4, 0.15, 0.0002), (0.3, 0.45, 0.25), (0.0,) * 3, 9 / 49, errors_disclosed=False)
TWO = Pricing((0.5, 0.2), (0.7, 0.3), (0.0,) * 2, 1 / 9, errors_disclosed=False)


def length(counts, method="renyi"):
    return key_length(counts)["methods"][method]["length_bits"]


def pricing_of(counts):
    source, seen, tolerance = bound_inputs(counts)
    columns = (tuple(column.tolist()) for column in (source.mu, source.p, tolerance))
    return Pricing(*columns, seen.basis_odds, seen.errors_disclosed)


def expected(mu, p, size, *, km=25, key_darks=1, **settings):
    """The mean counts of a plain link, whose key arm may have more dark counts."""
    channel, mu, p = Channel(distance_km=km), np.array(mu), np.array(p)
    gain, errors = p * channel.gain(mu), p * channel.error_gain(mu)
    darks = p * channel.vacuum_yield * (key_darks - 1)
    scale = size / (gain + darks).sum()
    key = {"detections": scale * (gain + darks), "errors": scale * (errors + darks / 2)}
    test = {"detections": scale * gain * 9 / 49, "errors": scale * errors * 9 / 49}
    key, test = ({name: x.round().astype(int) for name, x in b.items()} for b in (key, test))
    link = {"intensities": mu, "probabilities": p, "key_basis_probability": 0.7}
    return Counts(**link | settings, key=key, test=test)


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_it_matches_the_reference_values(case):
    counts = Counts(**case["counts"])
    result, prices = key_length(counts, "renyi"), price_list(counts)
    assert result["length_bits"] == pytest.approx(case["length_bits"], rel=1e-6, abs=2)
    assert (prices["lambda"], prices["e"]) == pytest.approx((case["lambda"], case["e"]))
    assert max(0, math.floor(sum(prices["terms"].values()))) == result["length_bits"]
    assert np.dot(prices["key_prices"], counts.key.detections) == pytest.approx(
        prices["terms"]["key_detections"]
    )
    assert np.dot(prices["test_prices"], counts.test.errors) == pytest.approx(
        prices["terms"]["test_errors"]
    )


def broken_conditions(pricing, lam, a, b):
    """The table of docs/theory.md at 50 digits, in g and t, with far more j than the product."""
    with mp.workdps(50):
        lam, rho = mpf(float(lam)), mpf(pricing.rho)
        g, t = ([1 + lam * mpf(float(x)) for x in column] for column in (a, b))

        def means(j):
            ranges = []
            for mu, p, tolerance in zip(*(map(mpf, column) for column in pricing[:3]), strict=True):
                low, high = mu * (1 - tolerance), mu * (1 + tolerance)
                weights = [p * mp.exp(-m) * m**j for m in (low, high, min(max(j, low), high))]
                ranges.append({min(weights), max(weights)})
            return [[mp.fdot(w, x) / mp.fsum(w) for x in (g, t)] for w in product(*ranges)]

        broken = set() if min(*g, *t) > 0 else {"positive"}
        for j in [*range(16), 25, 60, 400]:
            G_j, T_j = map(max, zip(*means(j), strict=True))
            broken |= {"test errors"} if T_j > 1 else set()
            broken |= {"several photons"} if j >= 2 and G_j > 1 else set()
            if j == 1 and G_j > (2 / (1 + (1 + rho * (1 - T_j)) ** (-1 / lam))) ** lam:
                broken.add("single photon")
        secrecy = 1 if pricing.errors_disclosed else 2**-lam
        if any(secrecy * G + (len(g) == 2) * rho * (T - 1) / 2 > 1 for G, T in means(0)):
            broken.add("vacuum")
        return broken


def passes(pricing, lam, a, b):
    settings = dict(zip(["mu", "p", "tolerance"], map(np.array, pricing[:3]), strict=True))
    terms = {"rho": pricing.rho, "errors_disclosed": pricing.errors_disclosed}
    return is_valid(np.array([lam]), a[None], b[None], **settings, **terms)[0]


def random_pricing(seed):
    random = np.random.default_rng(seed)
    counts = plausible_counts(seed, 2 if seed % 3 == 0 else None, errors_disclosed=seed % 4 == 1)
    if len(counts.intensities) <= 3 and seed % 2:
        counts = counts.replace(intensity_tolerance=random.uniform(0, 0.003))
    return pricing_of(counts)._replace(rho=10 ** random.uniform(-4, 1))


@pytest.mark.soak
def test_every_list_in_use_is_valid_at_50_digits():
    peaked = USUAL._replace(mu=(2.0, 1.0, 0.1), tolerance=(0.1,) * 3)
    for seed, pricing in enumerate([USUAL, TWO, peaked, *map(random_pricing, range(rounds(24)))]):
        random = np.random.default_rng(seed)
        for number in 0, random.integers(1, PAGES - 1), PAGES - 1:
            lists = page(pricing, number)
            assert len(lists.lam) == G / PAGES, pricing
            at = random.integers(len(lists.lam))
            assert not broken_conditions(pricing, lists.lam[at], lists.a[at], lists.b[at])


def test_the_check_refuses_whatever_breaks_a_condition_however_slightly():
    seen, random = set(), np.random.default_rng(1)
    links = [
        USUAL,
        TWO,
        USUAL._replace(errors_disclosed=True),
        TWO._replace(tolerance=(0.02, 0.02)),
    ]
    for pricing, _ in product(links, range(40)):
        lists = page(pricing, random.integers(PAGES))
        at, size = random.integers(len(lists.lam)), 10 ** random.uniform(-10, -3)
        a, b = (x[at] + size * random.normal(-0.3, 1, x.shape[1]) for x in (lists.a, lists.b))
        broken = broken_conditions(pricing, lists.lam[at], a, b)
        assert not (broken and passes(pricing, lists.lam[at], a, b))
        seen |= broken if len(broken) == 1 else set()
    assert seen == {"test errors", "several photons", "single photon", "vacuum"}


def test_the_check_sees_a_gain_that_only_very_many_photons_collect():
    close = USUAL._replace(mu=(0.4, 0.39, 0.0))
    for a, b in np.array([[[0.1, -1, -1], [-1, -1, -1]], [[-1, -1, -1], [0.1, -1, -1]]]):
        assert broken_conditions(close, 0.01, a, b)
        assert not passes(close, 0.01, a, b)
    assert passes(close, 0.01, -np.ones(3), -np.ones(3))


def test_the_check_minds_that_a_weight_peaks_within_its_margin():
    peaked = USUAL._replace(mu=(6.0, 2.0, 0.5), tolerance=(0.0, 0.3, 0.0))
    a, b = np.array([-4.7, 1, -3]), -np.ones(3)
    assert broken_conditions(peaked, 0.01, a, b) == {"several photons"}
    assert not passes(peaked, 0.01, a, b)


def test_the_check_refuses_a_factor_that_is_not_positive_and_margins_that_overlap():
    low = -np.ones(3)
    assert not passes(USUAL, 0.01, np.array([-1, -1, -100.0]), low)
    assert not passes(USUAL, 0.6, low, low)
    assert not passes(USUAL._replace(tolerance=(0.5,) * 3), 0.01, low, low)


def test_with_three_intensities_test_errors_never_pay_for_the_vacuum():
    a, b = np.array([-30, -30, 80.0]), np.array([-1, -1, -400.0])
    assert broken_conditions(USUAL, 1e-3, a, b) == {"vacuum"}
    assert not passes(USUAL, 1e-3, a, b)


def test_floats_never_give_a_bit_more_than_the_list_does_at_50_digits():
    for seed in range(40):
        counts = plausible_counts(seed, 2 + seed % 3)
        if seed % 2:  # a lossy test arm
            test = {
                name: np.array(getattr(counts.test, name)) // 2 for name in ("detections", "errors")
            }
            counts = counts.replace(test=test)
        prices = price_list(counts)
        with mp.workdps(50):
            lam, raw = mpf(prices["lambda"]), counts.key_bits
            key, T = (
                mp.fdot(column, [mp.log(1 + lam * mpf(x), 2) / lam for x in prices[name]])
                for column, name in ((counts.key.detections, "a"), (counts.test.errors, "b"))
            )
            T = min(T, T * mpf(counts.basis_odds) * raw / sum(counts.test.detections))
            secret = key + T - mp.log(384 / mpf(counts.eps_sec), 2) / lam
            public = (len(counts.intensities) + 1) * mp.log(raw + 1, 2)
            exact = min(secret, raw) - counts.leak - mp.log(2 / mpf(counts.eps_cor), 2) - public
        assert exact - 2 - 1e-10 * raw <= length(counts) <= max(0, exact)


def test_a_list_depends_neither_on_counts_nor_on_the_lists_solved_before_it():
    def lists_after(*blocks):
        page.cache_clear()
        for case in blocks:
            key_length(Counts(**CASES[case]["counts"]))
        return [(page(pricing, n).a.tobytes(), page(pricing, n).b.tobytes()) for n in range(PAGES)]

    pricing = pricing_of(Counts(**CASES[0]["counts"]))
    assert lists_after() == lists_after(2, 1, 0) == lists_after(9, 5, 3, 0)


def test_a_length_does_not_depend_on_the_blocks_before_it():
    blocks = [Counts(**case["counts"]) for case in CASES[:3]]
    alone = [page.cache_clear() or length(counts) for counts in blocks]
    assert [length(counts) for counts in blocks[::-1]] == alone[::-1]


def test_the_climb_finds_the_best_of_all_lists():
    for seed in range(30):
        source, seen, tolerance = bound_inputs(counts := plausible_counts(seed, 2 + seed % 3))
        pages = (page(pricing_of(counts), number) for number in range(PAGES))
        best = max(renyi.secret_bits(lists, seen).max() for lists in pages)
        assert renyi.best_lists(source, seen, tolerance)[0].bits == best


def test_an_array_of_blocks_gets_the_lengths_of_each_alone():
    counts = plausible_counts(48, 2, errors_disclosed=True)
    source, seen, _ = bound_inputs(counts)
    sources = Source(source.mu[:, None], source.p[:, None])
    blocks = seen.reshaped(lambda column: np.stack([column] * 2, axis=1))
    lengths = evaluate(["renyi"], sources, blocks)["renyi"].length
    assert lengths.tolist() == [length(counts)] * 2


def test_a_links_lists_are_kept(monkeypatch):
    before = length(Counts(**EXAMPLE))
    monkeypatch.setattr(price_lists, "maximise", None)
    assert length(Counts(**EXAMPLE | {"leak_bits": EXAMPLE["leak_bits"] + 5})) == before - 5


@pytest.fixture
def spoil(monkeypatch):
    """Changes what the solver returns."""

    def with_change(change):
        page.cache_clear()
        monkeypatch.setattr(price_lists, "maximise", lambda *given: change(solver(*given)))

    solver = price_lists.maximise
    yield with_change
    page.cache_clear()


@pytest.mark.parametrize("error", [0.01, math.nan, math.inf])
def test_a_list_that_the_solver_gets_wrong_is_skipped(spoil, error):
    right = length(Counts(**EXAMPLE))
    best_error_rate = np.arange(G // PAGES)[:, None] % 8 == 3
    spoil(lambda x: x + np.where(best_error_rate, error, 0) * (np.arange(8) < 3))
    assert 0.9 * right < length(Counts(**EXAMPLE)) < right

    spoil(lambda x: x + error * (np.arange(8) < 3))
    result = key_length(Counts(**EXAMPLE), "renyi")
    assert (result["length_bits"], price_list(Counts(**EXAMPLE))) == (0, None)
    assert "No valid price list" in result["reason"]
    assert result["methods"]["guarded"]["length_bits"] > 0


def test_a_wrong_vacuum_intensity_moves_it_no_more_than_joint():
    for true, size in product([0, 4e-4, 2e-3], [1e6, 1e9, 1e12]):
        right = expected([0.4, 0.15, true], EXAMPLE["probabilities"], size)
        wrong = right.replace(intensities=[0.4, 0.15, 2e-4])
        ours, joints = (length(wrong, m) - length(right, m) for m in ("renyi", "joint"))
        assert ours <= max(0, joints) + 0.002 * length(right)


def without_key_errors(counts):
    return counts.replace(key={"detections": counts.key.detections}, leak_bits=counts.leak)


def true_length(counts, km, key_darks):
    channel, mu, p = Channel(distance_km=km), *map(np.array, pricing_of(counts)[:2])
    more = channel.vacuum_yield * (key_darks - 1)
    y0, y1 = channel.vacuum_yield + more, channel.single_photon_yield + more
    e1 = (channel.single_photon_yield * channel.single_photon_error + more / 2) / y1
    secret = p * np.exp(-mu) @ (y0 + mu * y1 * (1 - binary_entropy(np.array(e1))))
    return max(0, counts.key_bits * secret / (p @ (channel.gain(mu) + more)) - counts.leak)


@pytest.mark.parametrize("mu", [[0.5, 0.2], [0.5, 0.1], [0.2, 0.04]])
def test_more_dark_counts_in_the_key_basis_do_not_make_a_one_decoy_key_too_long(mu):
    for km, size, key_darks in product([25, 100, 130, 160], [1e5, 1e7, 1e11], [1.2, 2, 10, 1000]):
        counts = expected(mu, [0.7, 0.3], size, km=km, key_darks=key_darks)
        most = true_length(counts, km, key_darks)
        assert length(counts) <= most, (km, size, key_darks)
        assert length(without_key_errors(counts)) <= most, (km, size, key_darks)
    counts = expected(mu, [0.7, 0.3], 1e11, km=125, key_darks=2)
    terms = price_list(counts)["terms"]
    assert terms["uneven_dark_counts"] < 0 < length(counts) == math.floor(sum(terms.values()))


def test_even_dark_counts_cost_nothing():
    for seed in range(40):
        source, seen, _ = bound_inputs(plausible_counts(seed, 2))
        assert np.array_equal(renyi.with_even_dark_counts(source, seen).m, seen.m)


def test_a_forecast_sees_a_noisy_key_arm_by_the_test_arms_dark_counts():
    counts = expected([0.5, 0.2], [0.7, 0.3], 1e11, km=100, key_darks=8)
    forecast = without_key_errors(counts).replace(leak_estimated=True)
    assert 0 < length(forecast) == length(counts) <= true_length(counts, 100, 8)


def test_a_key_arm_that_saturates_is_charged_only_if_the_keys_errors_are_withheld():
    mu, p = np.array([0.5, 0.2]), np.array([0.7, 0.3])
    key, test = (1e10 * p * -np.expm1(-share * mu) / share for share in (0.45, 0.05))
    key, test = (
        {"detections": x.astype(int), "errors": (x / 50).astype(int)} for x in (key, test / 9)
    )
    link = {"intensities": mu, "probabilities": p, "key_basis_probability": [0.5, 0.9]}
    counts = Counts(**link, key=key, test=test)
    forecast = counts.replace(key={"detections": counts.key.detections})
    charges = [
        price_list(each)["terms"]["uneven_dark_counts"]
        for each in (counts, forecast, without_key_errors(counts))
    ]
    assert charges[0] == charges[1] == 0 > charges[2]


@pytest.mark.parametrize("tolerance", [0, 0.005])
def test_a_one_decoy_misfit_stays_when_the_keys_errors_are_withheld(tolerance):
    counts = expected([0.5, 0.2], [0.7, 0.3], 1e8, intensity_tolerance=tolerance)
    assert "misfit" not in key_length(without_key_errors(counts), "renyi")
    wrong = counts.replace(probabilities=[0.755, 0.245])
    for each in wrong, without_key_errors(wrong):
        assert "more than even a lossless link" in key_length(each, "renyi")["misfit"]


def test_more_secret_bits_than_single_photons_are_a_misfit_on_a_short_block():
    wrong = expected([0.5, 0.2], [0.7, 0.3], 3e4).replace(probabilities=[0.8, 0.2])
    result = key_length(wrong, "renyi")
    assert "more than even a lossless link" in result["misfit"]
    assert result["length_bits"] == 0 < result["methods"]["renyi"]["length_bits"]
    assert hint(result) is None


def test_the_list_shown_for_disclosed_errors_is_valid_for_them():
    counts = plausible_counts(48, 2, errors_disclosed=True)
    prices = price_list(counts)
    a, b = np.array(prices["a"]), np.array(prices["b"])
    assert prices["errors_disclosed"]
    assert not broken_conditions(pricing_of(counts), prices["lambda"], a, b)
    assert prices["terms"]["above_the_undisclosed_length"] < -1000
    undisclosed = length(counts.replace(errors_disclosed=False))
    assert math.floor(sum(prices["terms"].values())) == length(counts) == undisclosed


def test_two_intensities_need_a_real_decoy():
    assert length(expected([0.5, 0.1], [0.7, 0.3], 1e8)) > 0
    result = key_length(expected([0.5, 0.099], [0.7, 0.3], 1e8))
    assert "a fifth of the signal" in result["methods"]["renyi"]["reason"]
    assert result["length_bits"] > 0 == result["methods"]["renyi"]["length_bits"]
    assert result["methods"]["one-decoy"]["covered"]


@pytest.mark.parametrize(("km", "size"), list(product([0, 25, 100], [1e6, 1e9, 1e12])))
def test_a_healthy_one_decoy_link_is_covered(km, size):
    result = key_length(expected([0.5, 0.2], [0.7, 0.3], size, km=km))
    assert result["length_bits"] > 0
    assert result["methods"]["one-decoy"]["covered"]


def test_a_one_decoy_length_above_renyis_is_not_covered():
    counts = expected([0.5, 0.2], [0.7, 0.3], 1e10, km=0)
    clean = [n // 200 for n in counts.key.detections], [n // 200 for n in counts.test.detections]
    counts = counts.replace(
        key={"detections": counts.key.detections, "errors": clean[0]},
        test={"detections": counts.test.detections, "errors": clean[1]},
        key_basis_probability=[0.7, 0.8],  # so the odds promise fewer test errors than came
    )
    result = key_length(counts)
    assert result["length_bits"] > length(counts) > 0
    assert not result["methods"]["one-decoy"]["covered"]


def test_a_one_decoy_result_from_before_renyi_is_not_called_uncovered():
    result = key_length(expected([0.5, 0.2], [0.7, 0.3], 1e8))
    result["methods"]["one-decoy"]["covered"] = False
    assert not is_covered(result, "one-decoy")
    assert re.search(r"one-decoy +\*.*not covered", repr(result), re.DOTALL)
    del result["methods"]["renyi"]
    assert is_covered(result, "one-decoy")
    assert "one-decoy" in repr(result)
    assert "*" not in repr(result)
    assert hint(result) is None


def test_a_tolerance_costs_at_least_what_the_worst_steady_intensities_would():
    counts = Counts(**CASES[4]["counts"])
    corners = (np.array(counts.intensities) * c for c in product([0.98, 1.02], repeat=3))
    steady = min(length(counts.replace(intensities=mu, intensity_tolerance=0)) for mu in corners)
    assert 0.9 * steady < length(counts) <= steady
    assert (
        "could be equal" in key_length(counts.replace(intensity_tolerance=0.5), "renyi")["reason"]
    )


@pytest.mark.parametrize("tolerance", [0, 0.01])
def test_impossible_counts_give_no_key(tolerance):
    swapped = {"intensities": [0.15, 0.4, 0.0002], "intensity_tolerance": tolerance}
    assert "swapped" in key_length(Counts(**EXAMPLE | swapped))["methods"]["renyi"]["reason"]


def test_it_is_suggested_where_it_gives_clearly_more():
    short, long = (Counts(**CASES[case]["counts"]) for case in (1, 2))
    assert "not been peer reviewed" in hint(key_length(short))
    assert hint(key_length(long)) is hint(key_length(short, "renyi")) is None
    assert key_length(short)["method"] == "guarded"
