import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from qkdpost import METHODS, Counts, InputError, key_length
from qkdpost.bounds import joint, w_sequence
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import Observed
from qkdpost.bounds.weights import Source
from qkdpost.config.security import unfit
from qkdpost.results import bound_inputs, cautions
from support import rounds
from support.blocks import EXAMPLE, plausible_counts, wild_counts
from support.exact import Exact

seeds = st.integers(0, 2**32)


def vectors(name):
    cases = json.loads((Path(__file__).parent / "vectors" / f"{name}.json").read_text())
    return pytest.mark.parametrize("case", cases, ids=[case["name"][:40] for case in cases])


def lengths(counts):
    return {name: entry["length_bits"] for name, entry in key_length(counts)["methods"].items()}


@vectors("keylength")
def test_methods_match_the_reference_values(case):
    methods = key_length(Counts(**case["counts"]))["methods"]
    for name, expected in case["expected"].items():
        for key, value in expected.items():
            margin = {"abs": 2, "rel": 1e-9} if key == "length_bits" else {"rel": 1e-8}
            close = None if value is None else pytest.approx(value, **margin)
            assert methods[name][key] == close, (name, key)


@vectors("lim2014")
def test_lim2014_matches_two_public_implementations(case):
    result = key_length(Counts(**case["counts"]), "lim2014")
    assert result["length_bits"] == pytest.approx(case["expected"]["lim2014_bits"], abs=10)


@vectors("one_decoy")
def test_one_decoy_is_the_default_for_two_intensities_and_matches_its_authors_code(case):
    result = key_length(Counts(**case["counts"]))
    assert result["method"] == "one-decoy"
    assert result["length_bits"] == pytest.approx(case["expected"]["one_decoy_bits"], rel=1e-4)


@pytest.mark.usefixtures("few_price_lists")
def test_floats_never_give_a_bit_more_than_exact_arithmetic():
    keys = 0
    for seed in range(150):
        counts = plausible_counts(seed, errors_disclosed=seed % 3 == 0)
        ours = lengths(counts)
        for name, bits in Exact(counts).lengths().items():
            exact = max(0, int(bits or 0))
            # Close or many intensities make huge weights, and the safety margin grows with them.
            assert exact - max(2, 1e-8 * exact) <= ours[name] <= exact, (seed, name)
            keys += exact > 0
    assert keys > 300


@settings(max_examples=rounds(300))
@given(wild_counts() | seeds.map(plausible_counts))
def test_any_counts_give_a_length_within_the_key_or_a_reason(counts):
    result = key_length(counts)
    json.dumps(result, allow_nan=False)
    assert list(result["methods"]) == list(METHODS)
    for entry in result["methods"].values():
        assert 0 <= entry["length_bits"] <= counts.key_bits
        assert bool(entry.get("reason")) == (entry["length_bits"] == 0)
        assert "nan" not in entry.get("reason", "").split()


@given(seeds, st.sampled_from([2, None]), st.integers(0, 10**9))
def test_more_leak_never_lengthens_a_key(seed, k, more):
    counts = plausible_counts(seed, k)
    before = lengths(counts.replace(leak_bits=counts.leak))
    after = lengths(counts.replace(leak_bits=counts.leak + more))
    assert all(after[name] <= before[name] for name in METHODS)


@pytest.mark.parametrize("k", [2, 3, 4])
def test_with_errors_disclosed_the_vacuum_adds_nothing_to_any_length(k):
    shortened = set()
    for seed in *range(20), 57:  # in the last, β without v₀ is narrower and would give more
        counts = plausible_counts(seed, k)
        if k == 2:  # its s₀ is above 0 only where dark counts weigh much
            counts = counts.replace(intensities=[0.5, 0.01], probabilities=[0.5, 0.5])
            errors = [10**9 + 1000 * seed, 5 * 10**8]
            basis = {"detections": [5 * 10**10, 2 * 10**9], "errors": errors}
            counts = counts.replace(key=basis, test=basis)
        before, after = lengths(counts), lengths(counts.replace(errors_disclosed=True))
        assert all(after[name] <= before[name] for name in METHODS)
        shortened |= {name for name in METHODS if after[name] < before[name]}
        source, seen, _ = bound_inputs(counts)
        for name in {"joint", "lim2014", "one-decoy"} & {name for name in METHODS if after[name]}:
            vacuum = evaluate([name], source, seen)[name].vacuum
            assert before[name] - after[name] == pytest.approx(vacuum, abs=1)
    assert shortened == {name for name in METHODS if not unfit(name, k)} - {"renyi" * (k == 2)}


@given(seeds, st.sampled_from([2, None]), st.randoms(use_true_random=False))
def test_the_order_of_the_intensities_changes_nothing(seed, k, random):
    counts = plausible_counts(seed, k)
    order = random.sample(range(len(counts.intensities)), len(counts.intensities))

    def shuffled(values):
        return [values[index] for index in order]

    other = counts.replace(
        intensities=shuffled(counts.intensities),
        probabilities=shuffled(counts.probabilities),
        key={name: shuffled(getattr(counts.key, name)) for name in ("detections", "errors")},
        test={name: shuffled(getattr(counts.test, name)) for name in ("detections", "errors")},
    )
    for key in "methods", "w_sequence":
        assert key_length(other)[key] == key_length(counts)[key]


@given(seeds, st.sampled_from([2, None]))
def test_a_result_can_be_recomputed_from_its_counts(seed, k):
    result = key_length(plausible_counts(seed, k))
    assert result["status"] == "provisional"
    assert key_length(Counts(**json.loads(json.dumps(result["counts"])))) == result


@settings(max_examples=rounds(40))
@given(seeds, st.sampled_from([3, 4, 5]), st.floats(0, 9), st.booleans())
def test_method_iv_runs_equal_an_integration_over_the_expanded_sequence(seed, k, room, at_w):
    random = np.random.default_rng(seed)
    source = bound_inputs(plausible_counts(seed, k))[0]
    m = random.integers(0, 12, k).astype(float) + np.eye(k)[0]
    hi, lo, t = source.hi, source.lo, int(m.sum())
    x = source.v2[0] if at_w else random.uniform(lo, hi)
    y = (hi - lo) * (t + 2) * 10**room

    A, squared = y + (t + 1) * x, 0
    for w in sorted(np.repeat(source.v2, m.astype(int)), reverse=True):

        def integrand(mu, A=A, w=w):
            return (y * (hi - lo) / ((A + mu * (w - x) + lo) * (A + mu * (w - x) + hi))) ** 2

        squared += quad(integrand, 0, 1, epsabs=0, epsrel=1e-12)[0]
        A += w - x
    with np.errstate(all="ignore"):
        r, positive = w_sequence.r_hat(source, m, x, y)
    assert positive
    assert r == pytest.approx(math.sqrt(squared), rel=1e-10, abs=0)


@given(seeds, st.integers(3, 16))
def test_the_decoy_weights_meet_their_three_constraints(seed, k):
    source = bound_inputs(plausible_counts(seed, k))[0]
    for j in range(60):
        chance = source.p * np.exp(-source.mu) * source.mu**j
        chance /= chance.sum()
        for v, limit, sign in (
            (source.v0, j == 0, 1),
            (source.v1, j == 1, 1),
            (source.v2, j == 1, -1),
        ):
            rounding = 1e-13 * (chance @ np.abs(v))
            assert sign * (chance @ v - limit) <= rounding
            assert j > 1 or chance @ v == pytest.approx(int(limit), abs=rounding)


@given(seeds)
def test_the_quick_ceiling_is_never_below_joints_own_photon_counts(seed):
    source, seen, _ = bound_inputs(plausible_counts(seed))
    distorted = replace(seen, N=seen.N * np.random.default_rng(seed).uniform(0.8, 1.2, len(seen.N)))
    for block in seen, distorted:
        s0, d = joint.vacuum_and_single_photons(source, block)
        assert s0 + max(0, d) <= joint.ceiling(source, block)


def test_an_array_of_blocks_gives_what_each_gives_alone():
    blocks = [bound_inputs(plausible_counts(seed, 3)) for seed in range(30)]

    def stacked(part, name):
        return np.stack([getattr(block[part], name) for block in blocks], axis=-1)

    fields = Observed.__dataclass_fields__.keys() - {"errors_disclosed"}
    source, seen = (
        Source(stacked(0, "mu"), stacked(0, "p")),
        Observed(**{name: stacked(1, name) for name in fields}),
    )
    for name, bound in evaluate(set(METHODS) - {"one-decoy"}, source, seen).items():
        alone = [evaluate([name], *block[:2])[name].length for block in blocks]
        assert bound.length == pytest.approx(alone, abs=1)
        assert bound.length.any()


def test_guarded_is_the_shorter_of_best_of_four_and_joint_and_covered_follows_the_own_bounds():
    seen_uncovered = False
    for seed in range(200):
        methods = key_length(plausible_counts(seed))["methods"]
        length = {name: entry["length_bits"] for name, entry in methods.items()}
        assert length["guarded"] == min(length["best-of-four"], length["joint"])
        for name, entry in methods.items():
            assert entry["covered"] == (length[name] <= max(length["joint"], length["renyi"]))
            seen_uncovered |= not entry["covered"]
    assert seen_uncovered


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"intensities": [0.15, 0.4, 0.0002]}, "swapped signal and decoy"),
        ({"test": EXAMPLE["test"] | {"unknown": 1}}, "1 test-basis detection is unknown"),
        ({"key": {"detections": [0, 0, 0]}}, "no detections in the key basis"),
        ({"test": {"detections": [0, 0, 0], "errors": [0, 0, 0]}}, "no detections in the test"),
        ({"test": dict.fromkeys(["detections", "errors"], (117560, 66060, 53))}, "error|too few"),
        ({"key": {"detections": [639475, 0, 337]}}, "any single photons"),
        ({"leak_bits": 900_000}, "twice the Shannon limit"),
    ],
)
def test_a_block_without_a_key_says_why(changes, words):
    result = key_length(Counts(**EXAMPLE | changes))
    assert not any(entry["length_bits"] for entry in result["methods"].values())
    assert any(part in result["reason"] for part in words.split("|"))


def test_a_swap_of_close_intensities_is_flagged_though_the_counts_are_possible():
    counts = {"key": {"detections": [5_100_000, 4_900_000, 1_250_000, 900]}}
    counts["test"] = {
        "detections": [510_000, 490_000, 125_000, 90],
        "errors": [9999, 9999, 2500, 40],
    }
    link = {"probabilities": [0.3, 0.3, 0.3, 0.1], "key_basis_probability": 0.76}
    assert "misfit" not in key_length(Counts(intensities=[0.41, 0.393, 0.1, 0], **link, **counts))
    swapped = key_length(Counts(intensities=[0.393, 0.41, 0.1, 0], **link, **counts))
    assert "detected more often" in swapped["misfit"]


@pytest.mark.usefixtures("few_price_lists")
def test_misordered_probabilities_are_flagged_and_honest_links_are_not():
    misordered = key_length(Counts(**EXAMPLE | {"probabilities": [0.25, 0.3, 0.45]}))
    figure = misordered["methods"]["guarded"]["length_bits"]
    assert figure / key_length(Counts(**EXAMPLE))["length_bits"] > 1.75
    assert (misordered["length_bits"], misordered["reason"]) == (0, misordered["misfit"])
    assert "lossless" in misordered["misfit"]
    for seed in range(300):
        assert "misfit" not in key_length(plausible_counts(seed, 2 if seed % 4 == 0 else None))


def test_an_uncovered_length_of_method_iv_comes_with_a_caution():
    counts = plausible_counts(8, 4)
    assert "too long a key" in cautions(key_length(counts, "IV"))[0]
    assert cautions(key_length(counts)) == []


def test_the_estimated_leak_uses_the_key_basis_where_known_and_else_the_test_basis():
    def leak(rate):
        return math.ceil(-1.16e6 * (rate * math.log2(rate) + (1 - rate) * math.log2(1 - rate)))

    counts = Counts(**EXAMPLE | {"leak_bits": None})
    assert counts.leak == leak(24431 / 1e6)
    assert counts.replace(key={"detections": counts.key.detections}).leak == leak(4411 / 183673)


def test_a_final_one_decoy_length_needs_the_key_errors():
    counts = plausible_counts(1, 2)
    counts = counts.replace(key={"detections": counts.key.detections})
    assert key_length(counts)["length_bits"] > 0
    assert "errors per intensity" in key_length(counts.replace(leak_bits=counts.leak))["reason"]


def test_a_method_that_does_not_suit_the_link_gives_0_and_an_unknown_one_is_refused():
    assert "exactly 2 intensities" in key_length(Counts(**EXAMPLE), "one-decoy")["reason"]
    with pytest.raises(InputError, match="did you mean 'joint'"):
        key_length(Counts(**EXAMPLE), "jiont")
