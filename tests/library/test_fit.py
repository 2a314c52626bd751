"""Links that no bound covers are named, and honest ones never are."""

from itertools import product

import numpy as np
import pytest

from qkdpost import Batch, Config, Counts, Engine, InputError, key_length, replay, sources
from qkdpost.blocks import MAX_BLOCK_WARNINGS, OpenBlock, Terms
from qkdpost.breakdown import break_down
from qkdpost.records import MISFIT
from qkdpost.results import cautions
from qkdpost.settlement import finalize
from qkdpost.sifting.pattern import Pattern
from qkdpost.sifting.pattern_checks import check_protocol
from qkdpost_simulators import LinkSimulator
from support import rounds
from support.blocks import EXAMPLE, records

SOURCE = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.68, 0.22, 0.1]}
USUAL = {name: EXAMPLE[name] for name in ("intensities", "probabilities", "key_basis_probability")}
CONFIG = Config(link=USUAL, block={"key_detections": 10**9})


def alarms(result):
    return ([result["misfit"]] if "misfit" in result else []) + result["warnings"]


def test_a_mix_that_differs_by_basis_gives_no_key():
    key = {"detections": [131368595, 14388022, 44000], "errors": [1983333, 220476, 2600]}
    test = {"detections": [139330328, 11990018, 44000], "errors": [2103535, 183730, 2600]}
    result = key_length(Counts(**SOURCE, key_basis_probability=0.5, key=key, test=test))
    assert result["length_bits"] == 0
    assert "mix of intensities differs by basis" in result["reason"]
    assert "intensity_tolerance" not in result["reason"]
    assert result["methods"]["guarded"]["length_bits"] == 69_075_759
    assert break_down(result).withheld == sum(key["detections"])


def test_more_dark_counts_in_the_weak_arm_are_honest():
    key = {"detections": [4600151328, 448821344, 2850481]}
    test = {"detections": [520177231, 52795116, 1650225], "errors": [10199393, 2144680, 751232]}
    result = key_length(Counts(**SOURCE, key_basis_probability=[0.5, 0.9], key=key, test=test))
    assert (result["length_bits"], alarms(result)) == (1_702_453_115, [])


@pytest.mark.parametrize("odds", [[0.5, 0.9], [0.1, 0.5]])
def test_a_share_of_test_detections_far_from_the_configured_one_is_a_warning(odds):
    key = {"detections": [85002691, 8256341, 25914]}
    test = {"detections": [85006050, 8248023, 25848], "errors": [213471, 20930, 187]}
    result = key_length(Counts(**SOURCE, key_basis_probability=odds, key=key, test=test))
    [warning] = alarms(result)
    assert "key_basis_probability" in warning
    assert result["length_bits"] > 0
    assert finalize(result, result["counts"]["leak_bits"])["warnings"] == [warning]


def receiver(link, efficiency, *, kind="passive", darks=(6e-7, 6e-7), afterpulses=0.04, tilt=1):
    """The chances of [Bob's basis, Alice's basis, wrong, intensity] a pulse, the key basis first.

    `tilt` makes the brightest intensity that much more frequent in Alice's test basis.
    """
    mu, p = np.array(link["intensities"]), np.array(link["probabilities"])
    alice, bob = np.broadcast_to(link["key_basis_probability"], 2)
    shares = np.array([[bob], [1 - bob]])
    light = -np.expm1(-efficiency * mu * (1 if kind == "active" else shares)) * np.ones((2, 1))
    clicks = light + 2 * np.array(darks)[:, None] * (1 - light)
    kept = {"active": shares, "passive": [1 - clicks[1], 1 + 0 * mu], "apart": 1}[kind]
    light, clicks = light * kept, clicks * kept * (1 + afterpulses)
    tilted = p * np.where(mu == mu.max(), tilt, 1)
    sent = np.array([alice * p, (1 - alice) * tilted / tilted.sum()])
    chances = np.zeros((2, 2, 2, len(mu)))
    for b, a in product((0, 1), repeat=2):
        wrong = (clicks[b] - light[b]) / 2 + light[b] * (0.005 if a == b else 0.5)
        chances[b, a] = sent[a] * [clicks[b] - wrong, wrong]
    return chances


def block_of(link, chances, key_bits, random, *, mismatched=True):
    drawn = random.poisson(chances * key_bits / chances[0, 0].sum())
    if not mismatched:
        drawn[0, 1] = drawn[1, 0] = 0
    block = OpenBlock("s", Terms.of(Config(link=link, block={"key_detections": 1})))
    block.histogram.reshape(4, 2, 2, 16)[:2, ..., : drawn.shape[-1]] = drawn.transpose(2, 0, 1, 3)
    return block.result()


SOURCES = [
    SOURCE,
    USUAL,
    {"intensities": [0.5, 0.17], "probabilities": [0.7, 0.3]},
    {"intensities": [0.0, 0.8, 0.3, 0.1], "probabilities": [0.1, 0.2, 0.3, 0.4]},
    {"intensities": [1, 0.7, 0.4, 0.15, 1e-6], "probabilities": [0.05, 0.15, 0.3, 0.3, 0.2]},
]


@pytest.mark.soak
@pytest.mark.parametrize("kind", ["active", "passive", "apart"])
def test_no_honest_receiver_raises_an_alarm(kind):
    random = np.random.default_rng(len(kind))
    for _ in range(rounds(400)):
        odds = random.choice([0.5, 0.7, 0.9, 0.98], 2).tolist()
        link = SOURCES[random.integers(len(SOURCES))] | {"key_basis_probability": odds}
        loss = 0.02 * random.choice([0, 0, 10, 25, 50, 100, 150, 200])
        chances = receiver(
            link,
            random.choice([0.1, 0.6, 1]) * 10**-loss,
            kind=kind,
            darks=[random.choice([0, 1e-8, 6e-7, 1e-5])] * 2,
            afterpulses=random.choice([0, 0.04, 0.1]),
        )
        size = 10.0 ** random.integers(4, 14)
        result = block_of(link, chances, size, random)
        assert alarms(result) == [], (link, loss, size)
        assert alarms(finalize(result, result["counts"]["leak_bits"] + 1)) == []


@pytest.mark.parametrize("source", SOURCES)
def test_no_simulated_link_raises_an_alarm(source):
    for km, bob in product([0, 50, 200], [0.5, 0.98]):
        link = source | {"key_basis_probability": [0.7, bob]}
        config = Config(link=link, block={"key_detections": 10**4}, channel={"distance_km": km})
        drawn = LinkSimulator(config, seed=km).draw(60_000)
        results = Engine(config).feed(Batch("s", 0, drawn.pulses, drawn.codes))
        assert results
        assert [alarms(result) for result in results] == [[]] * len(results)


@pytest.mark.parametrize(
    ("size", "tilt", "mismatched"),
    [
        (1e6, 1.1, True),
        (1e6, 0.9, True),
        (1e9, 1.025, True),
        (1e9, 0.975, True),
        (1e6, 1.25, False),
        (1e6, 0.75, False),
        (1e9, 1.04, False),
        (1e9, 0.94, False),
    ],
)
def test_how_small_a_difference_in_the_mix_is_seen(size, tilt, mismatched):
    chances = receiver(USUAL, 0.03, tilt=tilt)
    result = block_of(USUAL, chances, size, np.random.default_rng(1), mismatched=mismatched)
    assert "differs by basis" in result["misfit"]
    assert finalize(result, result["counts"]["leak_bits"])["length_bits"] == 0


@pytest.mark.parametrize("tilt", [0.7, 1.4])
def test_with_two_intensities_the_errors_tell_dark_counts_from_a_mix(tilt):
    link = SOURCES[2] | {"key_basis_probability": 0.7}
    chances = receiver(link, 0.03, tilt=tilt, afterpulses=0)
    result = block_of(link, chances, 1e8, np.random.default_rng(1), mismatched=False)
    assert "differs by basis" in result["misfit"]


def test_a_sender_may_leave_out_the_intensities_of_records_whose_bases_differ():
    pulses, codes = records(CONFIG, 300_000)
    codes = np.where((codes >> 4 ^ codes >> 5) & 1, codes & 0xF0, codes).astype(np.uint8)
    engine = Engine(CONFIG)
    engine.feed(Batch("s", 0, pulses, codes))
    assert alarms(engine.close()) == []


@pytest.mark.parametrize(
    ("odds", "darks"), [(0.5, (2e-6, 1e-6)), (0.5, (1.25e-6, 1e-6)), ([0.8, 0.3], (1e-6, 1e-6))]
)
def test_too_few_dark_counts_in_the_test_arm_are_a_warning(odds, darks):
    link = USUAL | {"key_basis_probability": odds}
    result = block_of(link, receiver(link, 1e-3, darks=darks), 1e8, np.random.default_rng(1))
    [warning] = alarms(result)
    assert "too few dark counts" in warning


def test_a_senders_misfit_gives_no_key_however_many_warnings_came_before():
    pulses, codes = records(CONFIG, 400_000)
    engine = Engine(CONFIG)
    for seq in range(MAX_BLOCK_WARNINGS + 5):
        engine.feed(Batch("s", seq, pulses[:0], codes[:0], warnings=(f"warning {seq}",)))
    engine.feed(Batch("s", seq + 1, pulses, codes, warnings=(f"{MISFIT}A detector is out.",)))
    result = engine.close()
    for shown in result, finalize(result, result["counts"]["leak_bits"]):
        assert (shown["length_bits"], shown["reason"]) == (0, "A detector is out.")
        assert shown["misfit"] == shown["reason"]
        assert shown["methods"]["guarded"]["length_bits"] > 0
        assert not any("detector" in text for text in cautions(shown))


def alices_states(count, *, three_state=False, tilt=0.0):
    random = np.random.default_rng(3)
    basis = (random.random(count) > 0.7).astype(np.uint8)
    intensity = random.choice(3, count, p=USUAL["probabilities"]).astype(np.uint8)
    intensity[(basis == 1) & (intensity == 1) & (random.random(count) < tilt)] = 0
    bit = random.integers(0, 2, count, np.uint8) * (1 - basis * three_state)
    return intensity, basis, bit.astype(np.uint8)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"three_state": True}, "this is three-state BB84, which no bound here covers"),
        ({"tilt": 0.1}, "mix of intensities differs by basis"),
    ],
)
def test_a_pattern_of_another_protocol_is_refused(tmp_path, fault, words):
    def check(**fault):
        intensity, basis, bit = alices_states(2**18, **fault)
        (intensity | basis << 4 | bit << 5).tofile(tmp_path / "pattern.bin")
        with Pattern(tmp_path / "pattern.bin", CONFIG.link) as pattern:
            check_protocol(pattern, CONFIG.link)

    check()
    with pytest.raises(InputError, match=words):
        check(**fault)


@pytest.mark.parametrize(
    "kind", ["honest", "three states", "test bits only", "error flags as bits"]
)
def test_a_log_with_alices_bits_shows_three_states(tmp_path, kind):
    _, codes = records(CONFIG, 150_000)
    bits = np.random.default_rng(1).integers(0, 2, len(codes))
    rows = ["pulse,intensity,alice_basis,bob_basis,alice_bit,bob_bit"]
    for pulse, (code, bit) in enumerate(zip(codes.tolist(), bits.tolist(), strict=True)):
        alice, bob = code >> 4 & 1, code >> 5 & 1
        if kind == "error flags as bits" or (alice and kind != "honest"):
            bit = 0
        pair = "," if kind == "test bits only" and not alice else f"{bit},{bit ^ code >> 6 & 1}"
        rows.append(f"{pulse * 99},{code & 15},{alice},{bob},{pair}")
    (tmp_path / "log.csv").write_text("\n".join(rows) + "\n")
    [result] = replay(tmp_path / "log.csv", config=CONFIG.replace(block={"key_detections": 70_000}))
    covered = kind in ("honest", "error flags as bits")
    assert ("three-state BB84" not in result.get("misfit", "")) == covered


@pytest.mark.parametrize(
    ("kind", "off", "words"),
    [("passive", [1.03, 0.97, 1], "differs by basis"), ("active", [0.97, 1.03, 1], "lossless")],
)
def test_a_misfit_that_miscalibration_explains_names_the_tolerance_which_ends_it(kind, off, words):
    link = SOURCE | {"key_basis_probability": [0.7, 0.9]}
    true = link | {"intensities": np.multiply(link["intensities"], off)}
    chances, random = receiver(true, 0.8, kind=kind), np.random.default_rng(1)
    misfit = block_of(link, chances, 1e10, random)["misfit"]
    assert words in misfit
    assert "set intensity_tolerance" in misfit
    result = block_of(link | {"intensity_tolerance": 0.03}, chances, 1e10, random)
    assert (alarms(result), result["length_bits"] > 0) == ([], True)


def test_dark_counts_are_read_from_the_dimmest_intensity_wherever_it_is_listed():
    link = {"intensities": [0.15, 0.001, 0.5], "probabilities": [0.22, 0.1, 0.68]}
    link["key_basis_probability"] = 0.5
    chances = receiver(link, 1e-3, darks=(2e-6, 1e-6))
    [warning] = alarms(block_of(link, chances, 1e8, np.random.default_rng(1)))
    assert "too few dark counts" in warning


def test_a_weaker_intensity_that_is_detected_more_often_is_a_misfit():
    link = {"intensities": [0.5, 0.4, 0.1, 0], "probabilities": [0.25] * 4}
    link["key_basis_probability"] = 0.5
    chances = receiver(link | {"intensities": [0.44, 0.46, 0.1, 0]}, 0.01)
    result = block_of(link, chances, 1e6, np.random.default_rng(1))
    assert "0.4 are detected more often than those of 0.5" in result["misfit"]


@pytest.mark.parametrize("bob", [0, 1])
@pytest.mark.parametrize(
    ("tilt", "tolerance", "seen"), [(1.015, 0, False), (1.05, 0, True), (1.05, 0.02, False)]
)
def test_either_basis_of_bobs_shows_a_mix_beyond_the_tolerance(bob, tilt, tolerance, seen):
    detections = np.full((2, 2, 3), 10**9)
    detections[bob, 1, 0] = tilt * 10**9
    link = CONFIG.link.replace(intensity_tolerance=tolerance)
    assert bool(sources.mix_in_records(link, detections.tolist())) == seen


def test_three_states_are_seen_after_an_honest_start_and_not_forgotten():
    tally, honest = sources.BitTally(), [[5000, 5000], [5000, 5000]]
    tally.add(honest)
    assert tally.fault is None
    for bits in [[50, 50], [100, 0]], honest:
        tally.add(bits)
        assert "three-state" in tally.fault
