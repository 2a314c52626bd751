import numpy as np
import pytest

from qkdpost import METHODS, InputError
from qkdpost.records import ERROR, INTENSITY, UNKNOWN
from qkdpost_simulators import (
    Channel,
    CustomAttack,
    ErrorRateBelow,
    InterceptResend,
    LinkSimulator,
    PhotonNumberSplitting,
    parse_attack,
)
from support import make_config
from support.simulated import assert_binomial, blocks_with_truth

CLEAN = {"dark_count_probability": 0, "afterpulse_probability": 0, "misalignment": 0}
TWO = {"intensities": [0.4, 0.1], "probabilities": [0.6, 0.4], "names": None}
ALWAYS_WRONG = {"error_rates": dict.fromkeys(range(1, 30), 1)}


def draw(attack, count=500_000, **channel):
    config = make_config(channel=channel)
    return LinkSimulator(config, seed=1, attack=attack, key_errors=True).draw(count)


def sifted_errors(drawn):
    """The places of the records whose bases match, and whether each is an error."""
    places = np.flatnonzero(drawn.codes & UNKNOWN == 0)
    return places, drawn.codes[places] & ERROR != 0


@pytest.mark.parametrize(
    ("attack", "in_key", "in_test"),
    [
        (InterceptResend(), 0.25, 0.25),
        (InterceptResend(0.2), 0.05, 0.05),
        (InterceptResend(0.5, basis="key"), 0, 0.25),
        (InterceptResend(0.5, basis="test"), 0.25, 0),
    ],
)
def test_intercept_resend_randomises_what_eve_measured_in_the_other_basis(attack, in_key, in_test):
    drawn = draw(attack, **CLEAN)
    places, errors = sifted_errors(drawn)
    key, truth = drawn.in_key[places], drawn.true_counts()
    assert_binomial(errors[key].sum(), key.sum(), in_key)
    assert_binomial(errors[~key].sum(), (~key).sum(), in_test)
    assert_binomial(truth.phase_errors, truth.single_photons, in_test)


@pytest.mark.parametrize("fraction", [0.4, 1])
def test_splitting_blocks_single_photons_and_keeps_the_signals_gain(fraction):
    drawn = draw(PhotonNumberSplitting(fraction), 1_000_000)
    channel, pulses = Channel(), int(drawn.pulses[-1]) + 1
    signals, decoys, _ = np.bincount(drawn.codes & INTENSITY)
    assert_binomial(signals, pulses, 0.3 * channel.gain(0.4))
    assert decoys < 0.9 * pulses * 0.45 * channel.gain(0.15)
    single = ((drawn.photons == 1) & (drawn.codes & INTENSITY == 0)).sum()
    left = (1 - fraction) * channel.single_photon_yield + fraction * channel.vacuum_yield
    assert_binomial(single, pulses, 0.3 * 0.4 * np.exp(-0.4) * left)


def test_splitting_says_how_much_it_can_hide_on_a_link_with_little_loss():
    # Y₂ = 0.75, Y₃ = 0.875, …: Σ P(j)(1 − Yⱼ) = 0.01435, against P(1) Y₁ = 0.13406.
    channel = CLEAN | {"distance_km": 0, "detector_efficiency": 0.5}
    with pytest.raises(InputError, match=r"fraction = 1: must be at most 0\.107 "):
        draw(PhotonNumberSplitting(), **channel)
    assert len(draw(PhotonNumberSplitting(0.107), 10, **channel)) == 10


def test_yields_and_error_rates_can_be_chosen_per_photon_number():
    drawn = draw(CustomAttack(yields={0: 0.01, 2: 0}, error_rates={1: 0.3}))
    mu, p = np.array([0.4, 0.15, 0.0002]), np.array([0.3, 0.45, 0.25])
    assert_binomial((drawn.photons == 0).sum(), int(drawn.pulses[-1]), 0.01 * p @ np.exp(-mu))
    assert set(drawn.photons.tolist()) >= {0, 1, 3}
    assert 2 not in drawn.photons
    places, errors = sifted_errors(drawn)
    single = drawn.photons[places] == 1
    assert_binomial(errors[single].sum(), single.sum(), 0.3)


def test_an_attack_starts_and_stops_on_the_exact_record():
    drawn = draw(CustomAttack(**ALWAYS_WRONG, start=20_001, stop=50_003), 70_000, **CLEAN)
    places, errors = sifted_errors(drawn)
    assert np.array_equal(errors, (places >= 20_001) & (places < 50_003))


def test_an_eavesdropper_can_be_switched_on_and_off_between_draws():
    simulator = LinkSimulator(make_config(channel=CLEAN), seed=2, key_errors=True)
    stream, seen = simulator.stream, []
    for attack in None, CustomAttack(**ALWAYS_WRONG), None:
        simulator.attack = attack
        seen.append(set(sifted_errors(simulator.draw(1_000))[1].tolist()))
    assert seen == [{False}, {True}, {False}]
    assert simulator.stream == stream


def test_eve_sees_the_announcements_so_far_and_no_key_errors():
    looks = []

    def every_other_time(announced):
        looks.append(announced)
        return announced.key_detections.sum() % 2 == 1

    drawn = draw(CustomAttack(**ALWAYS_WRONG, when=every_other_time, every=100), 3_000, **CLEAN)
    places, errors = sifted_errors(drawn)
    key_bits_before = np.cumsum(np.concatenate([[0], drawn.in_key]))
    assert np.array_equal(errors, key_bits_before[places // 100 * 100] % 2 == 1)

    tested = places[~drawn.in_key[places] & (places < 2_900)]
    wrong = tested[drawn.codes[tested] & ERROR != 0]
    for announced, chosen in (looks[-1].test_detections, tested), (looks[-1].test_errors, wrong):
        assert np.array_equal(announced, np.bincount(drawn.codes[chosen] & INTENSITY, minlength=3))


def test_a_wary_eve_holds_the_error_rate_at_her_limit():
    drawn = draw(InterceptResend(when=ErrorRateBelow(0.06)))
    places, errors = sifted_errors(drawn)
    assert errors[~drawn.in_key[places]].mean() == pytest.approx(0.06, abs=1e-3)


@pytest.mark.parametrize("link", [{}, TWO], ids=["three intensities", "two"])
@pytest.mark.parametrize("preset", ["fibre", "paper-100km"])
@pytest.mark.parametrize("attack", ["intercept-resend", "pns"])
def test_under_a_full_attack_every_method_gives_nothing(attack, preset, link):
    config = make_config(link=link, channel={"preset": preset})
    options = {"seed": 3, "attack": parse_attack(attack)}
    ((result, truth),) = blocks_with_truth(config, 2_100_000, **options)
    assert [result["methods"][name]["length_bits"] for name in METHODS] == [0] * len(METHODS)
    assert truth.allowed_length(result["counts"]["leak_bits"]) == 0


@pytest.mark.parametrize("link", [{}, TWO], ids=["three intensities", "two"])
@pytest.mark.parametrize(
    "attack",
    [
        "none",
        "intercept-resend:0.04",
        "intercept-resend:0.02,basis=key",
        "intercept-resend:start=1e6,stop=1.05e6",
        "intercept-resend:below=0.033",
        "pns:0.15",
        "pns:start=1.9e6",
        "custom:y2+=0",
        "custom:y0=1e-4,e1=0.035,e2+=0",
    ],
)
def test_under_a_partial_attack_the_key_is_no_longer_than_the_truth_allows(attack, link):
    options = {"seed": 4, "attack": parse_attack(attack)}
    ((result, truth),) = blocks_with_truth(make_config(link=link), 2_100_000, **options)
    figure = result["methods"][result["method"]]["length_bits"]
    assert 0 < figure <= truth.allowed_length(result["counts"]["leak_bits"])
    # No channel but Eve's stops all multi-photon pulses, and wrong settings look the same.
    assert result["length_bits"] == (0 if attack == "custom:y2+=0" else figure)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: InterceptResend(20), "fraction = 20: must be a number from 0 to 1"),
        (lambda: InterceptResend(float("nan")), "fraction = nan"),
        (lambda: InterceptResend(basis="X"), "basis = 'X': must be random, key or test"),
        (lambda: PhotonNumberSplitting(start=9, stop=9), "stop = 9: .* at least 10"),
        (lambda: CustomAttack(yields={1: 2}), "y1 = 2: must be a number from 0 to 1"),
        (lambda: CustomAttack(error_rates={0: 0}), "e0 = 0: must be 0.5"),
    ],
)
def test_an_impossible_attack_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
