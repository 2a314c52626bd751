from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from qkdpost import Engine, InputError
from qkdpost.records import ALICE_Z, BOB_Z, ERROR, INTENSITY, UNKNOWN, stream_from_records
from qkdpost_simulators import (
    Channel,
    ErrorRateBelow,
    InterceptResend,
    LinkSimulator,
    PhotonNumberSplitting,
    TrueCounts,
)
from qkdpost_simulators.detections import Kinds
from qkdpost_simulators.model import LinkModel
from support import make_config, rounds
from support.simulated import assert_binomial, blocks_with_truth

COLUMNS = ("pulses", "codes", "photons", "phase_errors", "alice_bits", "bob_bits")


@pytest.mark.parametrize(
    ("channel", "key_basis"),
    [
        ({"preset": "paper-100km"}, "X"),
        ({"preset": "paper-100km", "distance_km": 0}, "X"),
        ({"preset": "fibre"}, "Z"),
        ({"preset": "fibre", "distance_km": 200}, "X"),
    ],
)
def test_gains_and_error_rates_are_the_papers_within_sampling_error(channel, key_basis):
    link = {"key_basis_probability": [0.8, 0.6], "key_basis": key_basis}
    config = make_config(link=link, channel=channel, block={"pulses": 2**62})
    engine = Engine(config)
    for batch in LinkSimulator(config, seed=1, key_errors=True).batches(20_000_000):
        engine.feed(batch)
    counts, pulses = engine.close()["counts"], int(batch.pulses[-1]) + 1

    model, mu = Channel.from_settings(config.channel), config.link.intensities
    for basis, share in ("key", 0.8 * 0.6), ("test", 0.2 * 0.4):
        detections, errors = counts[basis]["detections"], counts[basis]["errors"]
        sent = share * np.array(config.link.probabilities)
        assert_binomial(detections, pulses, sent * model.gain(mu))
        assert_binomial(errors, detections, model.error_gain(mu) / model.gain(mu))


def test_each_pulse_is_detected_independently_even_at_a_high_gain():
    channel = {"distance_km": 0, "detector_efficiency": 1}
    simulator = LinkSimulator(make_config(channel=channel), seed=2)
    steps = np.diff(simulator.draw(500_000).pulses.astype(np.int64), prepend=-1)
    expected = stats.geom.pmf(np.arange(12), simulator.gain)
    assert_binomial(np.bincount(steps)[:12], len(steps), expected)


def test_the_truth_follows_the_channels_yields_and_errors():
    config = make_config(channel={"preset": "paper-100km"})
    channel, link = Channel.from_settings(config.channel), config.link
    drawn = LinkSimulator(config, seed=3).draw(2_000_000)
    truth = drawn.true_counts()
    mu, p = np.array(link.intensities), np.array(link.probabilities)
    gain = p @ channel.gain(mu)
    single = p * mu * np.exp(-mu) * channel.single_photon_yield
    assert_binomial(truth.vacuum, truth.key_bits, p @ np.exp(-mu) * channel.vacuum_yield / gain)
    assert_binomial(truth.single_photons, truth.key_bits, single.sum() / gain)
    assert_binomial(truth.phase_errors, truth.single_photons, channel.single_photon_error)
    # The decoy method's premise: a single photon's intensity is as the source made it.
    intensities = drawn.codes[drawn.photons == 1] & INTENSITY
    assert_binomial(np.bincount(intensities), len(intensities), single / single.sum())
    assert not drawn.phase_errors[~drawn.in_key | (drawn.photons != 1)].any()


def test_key_outcomes_are_unknown_unless_asked_for_and_nothing_else_changes():
    hidden, shown = (
        LinkSimulator(make_config(), seed=4, key_errors=flag).draw(200_000)
        for flag in (False, True)
    )
    tested = hidden.codes & (ALICE_Z | BOB_Z) == ALICE_Z | BOB_Z
    assert np.array_equal(hidden.codes & (UNKNOWN | ERROR) == UNKNOWN, ~tested)
    assert np.array_equal(shown.codes & UNKNOWN == 0, tested | shown.in_key)
    assert np.array_equal(hidden.codes[~hidden.in_key], shown.codes[~shown.in_key])
    assert np.array_equal(hidden.bob_bits, shown.bob_bits)


def test_bits_are_random_and_differ_where_a_record_says_so():
    drawn = LinkSimulator(make_config(), seed=5, key_errors=True).draw(300_000)
    differ, known = drawn.alice_bits != drawn.bob_bits, drawn.codes & UNKNOWN == 0
    assert np.array_equal(differ[known], drawn.codes[known] & ERROR != 0)
    assert_binomial(differ[~known].sum(), (~known).sum(), 0.5)
    for chosen in drawn.in_key, differ, drawn.codes & INTENSITY == 0:
        assert_binomial(drawn.alice_bits[chosen].sum(), chosen.sum(), 0.5)


@settings(max_examples=rounds(40))
@given(
    sizes=st.lists(st.integers(0, 40) | st.integers(0, 20_000), min_size=1, max_size=6),
    seed=st.integers(0, 2**70),
    attack=st.sampled_from(
        [
            None,
            PhotonNumberSplitting(0.5, start=7, stop=17_000),
            InterceptResend(start=100, when=ErrorRateBelow(0.1), every=333),
        ]
    ),
)
def test_the_sizes_of_the_draws_change_no_record(sizes, seed, attack):
    pieces, whole = (LinkSimulator(make_config(), seed=seed, attack=attack) for _ in range(2))
    parts, longer = [pieces.draw(size) for size in sizes], whole.draw(sum(sizes) + 16)
    for column in COLUMNS:
        joined = np.concatenate([getattr(part, column) for part in parts])
        assert np.array_equal(joined, getattr(longer, column)[: sum(sizes)])
    assert np.all(longer.pulses[1:] > longer.pulses[:-1])
    assert pieces.stream == whole.stream == stream_from_records(longer.pulses, longer.codes)


def test_without_a_seed_runs_differ_but_can_be_repeated():
    first, second = LinkSimulator(make_config()), LinkSimulator(make_config())
    assert first.stream != second.stream
    assert LinkSimulator(make_config(), seed=first.seed).stream == first.stream


def test_batches_are_numbered_on_across_calls():
    simulator = LinkSimulator(make_config(), seed=6)
    batches = [*simulator.batches(250, size=100), *islice(simulator.batches(), 1)]
    assert [(each.seq, len(each)) for each in batches] == [(0, 100), (1, 100), (2, 50), (3, 65536)]
    assert {(each.stream, each.link) for each in batches} == {(simulator.stream, simulator.link)}


def test_a_blocks_truth_covers_exactly_its_records():
    config = make_config(block={"key_detections": 5_000})
    blocks = blocks_with_truth(config, 50_000, seed=7)
    assert [truth.key_bits for _, truth in blocks] == [5_000] * 4

    simulator = LinkSimulator(config, seed=7)
    segments = [segment for result, _ in blocks for segment in result["segments"]]
    in_pieces = sum((simulator.draw(999).true_counts(segments) for _ in range(51)), TrueCounts())
    assert in_pieces == sum((truth for _, truth in blocks), TrueCounts())


def test_the_true_length_pays_for_phase_errors_and_the_leak():
    # h(0.11) = 0.49992
    assert TrueCounts(20_000, 30, 10_000, 1_100).allowed_length(1_000) == 4_030
    assert TrueCounts(20_000, 30, 10_000, 9_000).allowed_length(10) == 20
    assert TrueCounts().allowed_length(10) == 0


def test_the_quick_lookup_agrees_with_the_full_search_at_every_edge():
    link = {"intensities": np.arange(16) * 0.07, "probabilities": [1 / 16] * 16, "names": None}
    config = make_config(link=link)
    kinds = Kinds(config.link, LinkModel(config).chances(), key_errors=True)
    words = np.concatenate([kinds._starts, kinds._starts - np.uint64(1)])
    assert np.array_equal(kinds.codes(words), kinds._codes[kinds._search(words)])
    assert len(set(kinds.codes(words).tolist())) == 16 * 6


def test_a_link_that_detects_every_pulse_skips_none():
    config = make_config(channel={"dark_count_probability": 0.5, "afterpulse_probability": 1})
    assert LinkSimulator(config, seed=8).draw(100).pulses.tolist() == list(range(100))


def test_a_dark_link_is_refused_before_its_pulse_numbers_wrap():
    def dark(km):
        return LinkSimulator(make_config(channel={"distance_km": km, "dark_count_probability": 0}))

    with pytest.raises(InputError, match="pulse numbers run out"):
        dark(620).draw(200_000)
    with pytest.raises(InputError, match="needs at least 1e-15"):
        dark(5_000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: LinkSimulator(c, seed=-1), "seed = -1: must be a whole number"),
        (lambda c: LinkSimulator(c, true_intensities=[0.4]), "must be 3 numbers from 0 to 100"),
        (lambda c: LinkSimulator(c, attack="pns"), "attack = 'pns': must be an Attack"),
        (lambda c: LinkSimulator(c).draw(2.5), "count = 2.5: must be a whole number"),
        (lambda c: next(LinkSimulator(c).batches(size=0)), "size = 0: must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(make_config())
