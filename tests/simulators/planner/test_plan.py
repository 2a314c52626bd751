import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost import METHODS, Counts, InputError, key_length
from qkdpost_simulators import Channel
from qkdpost_simulators.planner import Problem, asymptotic_rate, optimize
from qkdpost_simulators.planner.space import Space
from support import rounds


def problem(method=None, bits=1e6, **values):
    usual = {"block": {"key_detections": bits}, "security": {"method": method}}
    return Problem(**usual | values)


def holding(problem, plan, **changes):
    names = "intensities", "probabilities", "key_basis_probability"
    return problem.replace(**{name: getattr(plan, name) for name in names} | changes)


def service_length(problem, plan):
    """What the service makes of the plan's expected counts, rounded to whole detections."""
    channel = Channel.from_settings(problem.channel)
    alice, bob = plan.key_basis_probability
    sent = plan.pulses * np.array(plan.probabilities)

    def basis(share):
        return {
            "detections": np.round(share * sent * channel.gain(plan.intensities)),
            "errors": np.round(share * sent * channel.error_gain(plan.intensities)),
        }

    counts = Counts(
        intensities=plan.intensities,
        probabilities=plan.probabilities,
        key_basis_probability=plan.key_basis_probability,
        intensity_tolerance=problem.intensity_tolerance,
        key=basis(alice * bob),
        test=basis((1 - alice) * (1 - bob)),
        eps_sec=plan.eps_sec,
    )
    return key_length(counts, plan.method)["length_bits"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_promises_what_the_service_gives_and_less_than_the_limit(method):
    asked = problem(method, 1e9, intensities=[None] * (2 if method == "one-decoy" else 3))
    plan = optimize(asked)
    assert plan.length_bits == pytest.approx(service_length(asked, plan), rel=1e-3)
    assert 0.3 * asymptotic_rate(asked) < plan.rate < asymptotic_rate(asked)


def test_a_huge_block_with_many_intensities_nears_the_limit():
    asked = problem("joint", 1e15, intensities=[None] * 4)
    assert 0.95 < optimize(asked).rate / asymptotic_rate(asked) < 1


def test_six_intensities_reach_the_papers_figure_for_method_i():
    paper = {"channel": {"preset": "paper-100km"}, "kappa": 1e-15, "ideal_leak": True}
    assert optimize(problem("I", 1e11, intensities=[None] * 6, **paper)).rate >= 2.50e-5


def test_the_same_seed_gives_the_same_plan_and_another_the_same_rate():
    first = optimize(problem(), seed=7)
    assert optimize(problem(), seed=7) == first
    assert optimize(problem(), seed=8).rate == pytest.approx(first.rate, rel=1e-3)


def test_the_rate_is_that_of_the_rounded_settings():
    plan = optimize(problem())
    assert optimize(holding(problem(), plan)) == plan
    assert all(len(repr(mu)) <= 8 for mu in plan.intensities)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_peak_with_a_rare_bright_intensity_is_found(seed):
    asked = problem("joint", 1e7, intensities=[None] * 4, channel={"preset": "paper-100km"})
    peak = asked.replace(
        intensities=[1, 0.198, 0.0914, 1e-6],
        probabilities=[0.000483, 0.249, 0.703517, 0.047],
        key_basis_probability=[0.766, 0.766],
    )
    assert optimize(asked, seed).rate >= 0.999 * optimize(peak).rate


def test_a_key_is_found_where_nearly_all_settings_give_none():
    asked = problem(channel={"distance_km": 175})
    assert 0 < optimize(asked).rate < 0.01 * asymptotic_rate(asked)


def test_without_a_key_the_rate_is_0_and_a_warning_says_what_to_try():
    plan = optimize(problem(bits=100))
    assert (plan.rate, plan.length_bits) == (0, 0)
    assert "larger blocks" in plan.warnings[0]
    assert asymptotic_rate(problem(channel={"distance_km": 300})) == 0


def test_held_settings_stay_and_the_rest_beats_a_grid():
    asked = problem(
        intensities=[0.5, None, 0.001],
        probabilities=[0.3, 0.5, 0.2],
        key_basis_probability=[None, 0.5],
    )
    plan = optimize(asked)
    assert plan.intensities[::2] == (0.5, 0.001)
    assert (plan.probabilities, plan.key_basis_probability[1]) == ((0.3, 0.5, 0.2), 0.5)
    for decoy, alice in product(np.linspace(0.1, 0.4, 7), np.linspace(0.65, 0.95, 7)):
        point = asked.replace(intensities=[0.5, decoy, 0.001], key_basis_probability=[alice, 0.5])
        assert optimize(point).rate <= plan.rate * 1.0003


@pytest.mark.parametrize(("k", "decibels"), [(3, 23), (2, 3)])
def test_the_extinction_ratio_and_the_brightest_intensity_are_respected(k, decibels):
    free = problem(intensities=[None] * k)
    plan = optimize(free.replace(extinction_db=decibels, max_intensity=0.2345))
    assert plan.intensities[0] <= 0.2345
    assert 1 <= plan.intensities[-1] / plan.intensities[0] * 10 ** (decibels / 10) < 1.02
    assert 0 < plan.rate < optimize(free).rate


@settings(max_examples=rounds(60))
@given(st.lists(st.booleans(), min_size=2, max_size=6), st.sampled_from([None, 30]), st.data())
def test_every_point_of_the_space_keeps_what_is_held_the_order_and_the_limits(held, db, data):
    k = len(held)
    mu = [
        value if hold else None
        for value, hold in zip(np.geomspace(0.8, 1e-3, k), held, strict=True)
    ]
    p = [data.draw(st.sampled_from([None, 1 / k])) for _ in held]
    space = Space(problem(intensities=mu, probabilities=p, extinction_db=db))
    found = space.settings(np.random.default_rng(0).normal(scale=4, size=(space.size, 50)))
    assert np.all(found.mu[:-1] >= found.mu[1:])
    assert np.all(found.mu[0] <= 1)
    assert np.all(found.mu[-1] >= (found.mu[0] * 0.999999e-3 if db else 1e-6))
    assert np.all(found.p > 0)
    assert found.p.sum(axis=0) == pytest.approx(1)
    for given_values, values in (mu, found.mu), (p, found.p):
        for value, row in zip(given_values, values, strict=True):
            assert value is None or np.all(row == value)


def test_a_tolerance_is_planned_for_and_priced_as_the_service_does():
    exact = problem(bits=1e8)
    rough = exact.replace(intensity_tolerance=[0.05])
    plan = optimize(rough)
    assert plan.length_bits == pytest.approx(service_length(rough, plan), rel=1e-3)
    unaware = optimize(exact)
    assert 1.05 * optimize(holding(rough, unaware)).rate < plan.rate < unaware.rate


def test_margins_that_overlap_give_no_key():
    assert not optimize(problem(intensities=[0.4, 0.38, 0], intensity_tolerance=[0.05])).rate


def test_a_block_of_pulses_or_seconds_is_planned_as_such():
    plan = optimize(problem(block={"pulses": 10**9}))
    assert plan.pulses == 10**9
    assert optimize(problem(block={"seconds": 2}, pulse_rate_hz=5e8)) == plan
    same_bits = optimize(holding(problem(bits=plan.raw_key_bits), plan))
    assert same_bits.rate == pytest.approx(plan.rate, rel=1e-4)


@pytest.mark.parametrize(("kappa", "bits"), [(1e-15, 1e5), (1e-15, 1e12), (1e-9, 1e9)])
def test_kappa_never_allows_more_than_its_share_of_the_length(kappa, bits):
    asked = problem(bits=bits, kappa=kappa)
    plan = optimize(asked)
    assert 0 < plan.eps_sec <= kappa * plan.length_bits
    assert plan.length_bits == pytest.approx(service_length(asked, plan), rel=0.01)


@pytest.mark.parametrize(
    ("size", "rate"), [(1e5, 0.398), (1e7, 1.432), (1e9, 2.172), (1e11, 2.826)]
)
def test_renyi_reaches_its_reference_rates(size, rate):
    paper = {"channel": {"preset": "paper-100km"}, "kappa": 1e-15, "ideal_leak": True}
    plan = optimize(problem("renyi", size, **paper))
    assert plan.rate * 1e5 == pytest.approx(rate, rel=0.003)
    assert (plan.covered, plan.warnings) == (True, ())


def test_a_plan_says_when_its_decoy_is_too_weak_for_renyi():
    plan = optimize(problem("renyi", 1e6, intensities=[0.5, 0.05]))
    assert plan.length_bits == 0
    assert "a fifth of the signal" in plan.warnings[0]


def test_method_iv_at_its_optimum_is_flagged_as_not_covered():
    paper = {"channel": {"preset": "paper-100km"}, "kappa": 1e-15, "ideal_leak": True}
    plan = optimize(problem("IV", 1e11, intensities=[None] * 4, **paper))
    assert math.isclose(*plan.intensities[:2], rel_tol=0.03)
    assert not plan.covered
    assert "Method IV can fail" in plan.warnings[0]
    assert optimize(problem()).warnings == ()


def test_an_intensity_that_is_hardly_ever_seen_is_flagged():
    asked = problem(intensities=[1, 0.4, 0.2, 0], probabilities=[1e-6, None, None, None])
    assert (
        "Intensity 1 expects only"
        in optimize(asked.replace(security={"method": "joint"})).warnings[0]
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"intensities": [None] * 7}, "2 to 6 intensities"),
        ({"intensities": [0.1, None, 0.2]}, "must fall"),
        ({"intensities": [None, 1.5, None]}, "no room up to max_intensity"),
        ({"intensities": [0.5, 0, None]}, "no room above"),
        ({"intensities": [0.5, None, 0], "extinction_db": 30}, "span more than"),
        ({"intensities": [0.5, 0.05, None], "extinction_db": 10}, "no room within"),
        ({"probabilities": [0.5, 0.5, None]}, "nothing for the free ones"),
        ({"probabilities": [0.5, 0.2, 0.2]}, "sum to 0.9"),
        ({"probabilities": [0.5, 0.5]}, "one entry for each"),
        ({"intensity_tolerance": [0.1, 0.1]}, "one entry for each"),
        ({"method": "one-decoy"}, "needs exactly 2"),
        ({"block": {"seconds": 1}}, "needs pulse_rate_hz"),
        ({"channel": {"distance_km": 9000, "dark_count_probability": 0}}, "to make a click"),
    ],
)
def test_a_problem_that_cannot_be_met_is_refused_with_the_rule(values, message):
    with pytest.raises(InputError, match=message):
        problem(**values)
