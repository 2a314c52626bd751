from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qkdpost import METHODS, Counts, InputError, key_length, read_config
from qkdpost.bounds import joint
from qkdpost.bounds.methods import evaluate
from qkdpost.config.security import unfit
from qkdpost_simulators import Finding, InterceptResend, parse_attack, run_audit
from qkdpost_simulators.audit import claims
from qkdpost_simulators.audit.blocks import SINGLE, SINGLE_WITH_PHASE_ERROR, grow_blocks
from qkdpost_simulators.audit.claims import claimed_rates, compare
from qkdpost_simulators.audit.scenarios import standard_scenarios
from qkdpost_simulators.photons import KEY, TEST
from support import ROOT, make_config
from support.simulated import blocks_with_truth

LARGE_BLOCKS = make_config(block={"key_detections": 10**8})


def full_blocks(config, attack=None, count=2_000, steps=1):
    *_, blocks = grow_blocks(config, attack, count, steps, np.random.default_rng(1))
    return blocks


def quick_audit_of_joint():
    return run_audit(LARGE_BLOCKS, methods=["joint"], blocks=4_000, seed=1, eps_sec=0.1)


def exceeded(findings):
    return {finding.bound for finding in findings if finding.verdict == "exceeded"}


def test_joint_keeps_every_claim_in_every_scenario():
    findings = quick_audit_of_joint()
    assert len(findings) == 7 * 6
    assert {(finding.verdict, finding.applied) for finding in findings} == {("holds", 4_000)}
    assert all(finding.mean_bound > 0 for finding in findings if finding.bound == "length")


def test_joint_fails_the_audit_without_its_allowance_for_chance(monkeypatch):
    honest = joint._F
    monkeypatch.setattr(joint, "_F", lambda C, v, a, delta: honest(C, v, a, joint.G / 1.5))
    assert exceeded(quick_audit_of_joint()) >= {"vacuum", "single_photons", "test_errors"}


def test_joint_fails_the_audit_with_odds_that_are_two_percent_too_kind(monkeypatch):
    honest = joint.bound

    def weakened(source, seen, photons):
        return honest(
            source, replace(seen, basis_odds=1.02 * seen.basis_odds, n=2 * seen.n), photons
        )

    monkeypatch.setattr(joint, "bound", weakened)
    assert exceeded(quick_audit_of_joint()) == {"phase_error", "entropy", "length"}


def test_where_errors_are_disclosed_a_length_that_counts_the_vacuum_beats_the_truth(monkeypatch):
    config = make_config(
        link={"intensities": [0.4, 0.03, 0]},
        security={"errors_disclosed": True},
        block={"key_detections": 10**9},
        channel={"distance_km": 150, "afterpulse_probability": 0},
    )

    def lengths():
        options = {"blocks": 200, "eps_sec": 1e-10, "attacks": {"honest": None}}
        findings = run_audit(config, methods=["II", "joint", "guarded", "lim2014"], **options)
        return [finding for finding in findings if finding.bound == "length"]

    assert [(each.failures, each.mean_bound > 0) for each in lengths()] == [(0, True)] * 4

    def without_the_flag(methods, source, seen):
        return evaluate(methods, source, replace(seen, errors_disclosed=False))

    monkeypatch.setattr(claims, "evaluate", without_the_flag)
    assert [each.failures for each in lengths()] == [200] * 4


def test_method_iv_fails_far_more_often_than_it_claims_and_method_ii_does_not():
    config = read_config(ROOT / "docs/examples/method-iv.toml")
    options = {"blocks": 200_000, "eps_sec": 1e-10, "attacks": {"honest": None}}
    findings = run_audit(config, methods=["II", "IV"], **options)
    second, fourth = (each for each in findings if each.bound == "single_photon_error")
    assert (second.failures, second.applied) == (0, 200_000)
    assert (fourth.verdict, fourth.claimed_rate) == ("exceeded", pytest.approx(3e-11))
    assert fourth.interval[0] < 728 / 4_000_000 < fourth.interval[1]


@pytest.mark.parametrize("block", [{"key_detections": 500}, {"seconds": 2e-4}])
def test_drawn_blocks_are_distributed_like_those_that_the_engine_cuts_from_records(block):
    config, attack = make_config(block=block), InterceptResend(0.3, basis="key")
    streamed = blocks_with_truth(config, 600_000, seed=1, attack=attack, key_errors=True)
    drawn = full_blocks(config, attack, steps=3)
    kinds = drawn.counts[KEY].sum(axis=(0, 1))
    pairs = [
        ([truth.phase_errors for _, truth in streamed], kinds[SINGLE_WITH_PHASE_ERROR]),
        ([truth.single_photons - truth.phase_errors for _, truth in streamed], kinds[SINGLE]),
    ]
    for name, basis in ("key", KEY), ("test", TEST):
        for column in "detections", "errors":
            counted = [sum(result["counts"][name][column]) for result, _ in streamed]
            pairs.append((counted, getattr(drawn, column)[basis].sum(axis=0)))
    assert min(stats.ks_2samp(*pair, method="asymp").pvalue for pair in pairs) > 1e-3


@pytest.mark.parametrize(
    "link",
    [
        {"intensities": [0.15, 0.0002, 0.4], "key_basis_probability": [0.8, 0.6]},
        {"intensities": [0.1, 0.4], "probabilities": [0.4, 0.6], "names": None},
    ],
)
def test_the_audited_lengths_are_the_services(link):
    config = make_config(link=link)
    blocks = full_blocks(config, count=3)
    methods = [name for name in METHODS if not unfit(name, len(link["intensities"]))]
    audited = [
        c for c in compare(config, dict.fromkeys(methods, 1e-10), blocks) if c.bound == "length"
    ]
    for index in range(3):
        key, test = (
            {
                "detections": blocks.detections[basis, :, index],
                "errors": blocks.errors[basis, :, index],
            }
            for basis in (KEY, TEST)
        )
        served = key_length(Counts(**config.link.to_map(), key=key, test=test))["methods"]
        assert {c.method: c.value[index] for c in audited} == {
            method: served[method]["length_bits"] for method in methods
        }
    assert all(c.value.all() for c in audited)


def test_the_adaptive_eve_takes_different_turns_in_different_blocks():
    config = make_config()
    wary = next(each for each in standard_scenarios(config) if each.name == "adaptive-intercept")
    stages = grow_blocks(config, wary.attack, 500, wary.steps, np.random.default_rng(2))
    turns = np.array([wary.attack.when(blocks.announced) for blocks in stages])
    assert np.unique(turns, axis=1).shape[1] >= 8

    limited = full_blocks(config, parse_attack("intercept-resend:0.1,below=0.04"), steps=8)
    rate = limited.errors[TEST].sum() / limited.detections[TEST].sum()
    assert rate == pytest.approx(0.04, abs=0.003)


def test_closing_at_the_worst_moment_finds_more_failures_than_closing_on_the_rule():
    findings = run_audit(LARGE_BLOCKS, methods=["joint"], blocks=10_000, eps_sec=0.99)
    on_rule, at_worst = (
        sum(finding.failures for finding in findings if finding.scenario == name)
        for name in ("no-multi-photons", "worst-close")
    )
    assert at_worst > 2 * on_rule > 0


def test_each_method_is_audited_at_an_epsilon_at_which_it_applies():
    findings = run_audit(LARGE_BLOCKS, blocks=50)
    assert {finding.applied for finding in findings} == {50}
    epsilons = {finding.method: finding.eps_sec for finding in findings}
    assert list(epsilons) == [name for name in METHODS if name != "one-decoy"]
    assert (epsilons["joint"], epsilons["II"]) == (0.1, 0.001)


@pytest.mark.parametrize("disclosed", [False, True])
@pytest.mark.parametrize("link", [{}, {"intensities": [0.4, 0.1], "probabilities": [0.6, 0.4]}])
def test_no_attack_beats_renyi(link, disclosed):
    config = make_config(link=link | {"names": None}, security={"errors_disclosed": disclosed})
    findings = run_audit(config, methods=["renyi"], blocks=500, eps_sec=0.01)
    assert {finding.applied for finding in findings} == {500}
    assert sum(finding.failures for finding in findings) == 0
    assert max(each.mean_bound / (each.mean_truth or 1) for each in findings) > 0.9


def test_an_error_bound_is_audited_even_where_the_sampling_term_has_no_value():
    findings = run_audit(LARGE_BLOCKS, blocks=500, methods=["II"], eps_sec=0.5, attacks={"": None})
    assert [finding.verdict for finding in findings] == ["holds"] + ["does not apply"] * 3


@pytest.mark.parametrize(
    "block", [{"key_detections": 1}, {"pulses": 3}, {"key_detections": 10**13}]
)
def test_the_smallest_and_largest_blocks_can_be_audited(block):
    findings = run_audit(make_config(block=block), blocks=20, methods=["joint", "lim2014"])
    assert sum(finding.failures for finding in findings) == 0


@pytest.mark.parametrize("method", METHODS)
def test_no_bound_claims_less_than_the_whole_key_does(method):
    rates = claimed_rates(method, 1e-3)
    assert max(rates.values()) == rates["length"] == 1e-3


@pytest.mark.parametrize(
    ("failures", "verdict"), [(0, "holds"), (9, "undecided"), (30, "exceeded"), (1000, "exceeded")]
)
def test_the_verdict_follows_the_exact_binomial_interval(failures, verdict):
    finding = Finding("honest", "I", "length", 0.01, 0.01, 1000, 1000, failures, None, None)
    assert finding.interval == pytest.approx(stats.binomtest(failures, 1000).proportion_ci(0.99))
    assert finding.verdict == verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["one-decoy"]}, "one-decoy needs exactly 2 intensities"),
        ({"eps_sec": 2}, "eps_sec = 2: must be at least 1e-100 and less than 1"),
        ({"blocks": 10**10}, "must be at most 1,000,000,000"),
        ({"attacks": {"late": InterceptResend(start=5)}}, "the audit draws whole blocks"),
    ],
)
def test_a_bad_request_is_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        run_audit(make_config(), **options)
