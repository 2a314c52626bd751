"""The receiver that follows photons, against figures that are worked out here."""

from dataclasses import dataclass

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.records import INTENSITY
from qkdpost.sifting.states import BASIS, BIT
from qkdpost.timetags.tags import Tags, join
from qkdpost_simulators import InterceptResend, LinkSimulator, parse_attack
from qkdpost_simulators.tags import Bench, TagSimulator, write_recording
from qkdpost_simulators.tags.settings import LEAD_PULSES, usual_sift_settings
from qkdpost_simulators.tags.truth import Fate
from support import make_config

DELAYS = np.array([0, 0, 350, 2100, 2600])
CLEAN = {
    "distance_km": 0,
    "detector_efficiency": 0.5,
    "dark_count_probability": 0,
    "afterpulse_probability": 0,
    "misalignment": 0,
}


@dataclass
class Run:
    pieces: list
    tags: Tags

    def __getattr__(self, name):
        owners = [each if hasattr(each, name) else each.origins for each in self.pieces]
        return np.concatenate([getattr(each, name) for each in owners])

    @property
    def places(self):
        """Each tag's time in periods, from pulse 0."""
        return (self.tags.times - DELAYS[self.tags.channels] - 1) / 1000

    @property
    def hits(self):
        """For each pulse, a bit for each channel that clicked."""
        hits = np.zeros(len(self.pattern), np.uint8)
        np.bitwise_or.at(hits, np.rint(self.places).astype(int), 1 << self.tags.channels - 1)
        return hits[LEAD_PULSES:]

    @property
    def sent(self):
        return self.pattern[LEAD_PULSES:]


def record(detections=100_000, *, channel=(), link=None, attack=None, sift=None, mu=None, **bench):
    config = make_config(link=link, channel=CLEAN | dict(channel), sift=sift)
    simulator = LinkSimulator(config, seed=1, attack=attack, true_intensities=mu)
    bench = Bench(
        **{"receiver": "passive", "dead_time_ns": 0, "jitter_ps": 0, "drift_ppm": 0} | bench
    )
    pieces = list(TagSimulator(config, simulator, bench).recordings(detections))
    return Run(pieces, join([piece.tags for piece in pieces]))


def assert_share(mask, chance):
    assert abs(mask.mean() - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / len(mask))


@pytest.mark.parametrize(("key_basis", "key_share"), [("X", 0.7), ("Z", 0.98)])
def test_behind_a_splitter_each_detector_sees_its_own_poisson_light(key_basis, key_share):
    link = {"key_basis": key_basis, "key_basis_probability": [0.6, key_share]}
    run = record(300_000, link=link, channel={"misalignment": 0.02}, mu=[0.8, 0.15, 0])
    hits, sent = run.hits, run.sent
    x = key_share if key_basis == "X" else 1 - key_share
    for index, mu in enumerate([0.8, 0.15, 0]):
        mine = hits[sent == index | BIT]  # bit 1 in basis X
        shares = [0.02 * x, 0.98 * x, (1 - x) / 2, (1 - x) / 2]
        chances = -np.expm1(-0.5 * mu * np.array(shares))
        for channel, chance in enumerate(chances):
            assert_share(mine >> channel & 1, chance)
        assert_share(mine & 0b0110 == 0b0110, chances[1] * chances[2])
    for index, chance in enumerate([0.3, 0.45, 0.25]):
        assert_share(run.pattern & INTENSITY == index, chance)
    assert_share((run.pattern & BASIS > 0) == (key_basis == "Z"), 0.6)
    assert np.array_equal(run.pulses - LEAD_PULSES, np.flatnonzero(hits))
    assert np.array_equal(run.double, np.bitwise_count(hits[hits > 0]) > 1)


def test_an_active_receiver_measures_all_photons_of_a_pulse_in_the_basis_of_its_file():
    run = record(receiver="active", link={"key_basis_probability": [0.5, 0.9]})
    hits, sent, bases = run.hits, run.sent, run.bob_bases[LEAD_PULSES:]
    assert_share(run.bob_bases == 0, 0.9)
    same, signal = (sent & BASIS > 0) == bases, sent & INTENSITY == 0
    assert np.array_equal(hits[same & (hits > 0)], 1 << sent[same & (hits > 0)] // BIT)
    assert_share(hits[same & signal] > 0, -np.expm1(-0.2))
    assert_share(hits[~same & signal] == 0b11, np.expm1(-0.1) ** 2)
    assert np.array_equal(run.bob & BASIS > 0, run.bob_bases[run.pulses])


def test_the_papers_printed_misalignment_counts_the_photons_that_bob_misses_too():
    channel = {"misalignment": 0.005, "misalignment_term": "channel", "detector_efficiency": 0.1}
    run = record(channel=channel, receiver="active")
    difference = (run.pattern[run.pulses] ^ run.bob) & (BASIS | BIT)
    assert_share(difference[difference & BASIS == 0] == BIT, 0.05)


def test_two_resent_photons_seldom_reach_the_weak_arm_alone():
    link, attack = {"key_basis_probability": 0.9}, InterceptResend(basis="key", photons=2)
    run = record(link=link, attack=attack, receiver=None)
    hits, sent = run.hits, run.sent
    assert_share(hits[sent & INTENSITY == 0] > 0, -np.expm1(-0.2))
    hits, sent = hits[hits > 0], sent[hits > 0]
    assert_share(hits & 0b0011 == 0, 0.1**2)
    assert_share((hits & 0b0011 > 0) & (hits & 0b1100 > 0), 2 * 0.9 * 0.1)
    assert not (hits & 2 >> sent // BIT)[sent & BASIS == 0].any()
    assert Fate.INTACT not in run.fates


def test_eve_keeps_to_her_share_her_basis_and_her_time():
    attack = parse_attack("intercept-resend:0.4,basis=test,start=3e4,stop=7e4")
    run = record(attack=attack, receiver="active")
    alice = run.pattern[run.pulses]
    wrong, progress = (alice ^ run.bob) & BIT > 0, np.arange(len(alice))
    keyed, tested = ((alice & BASIS == each) & (run.bob & BASIS == each) for each in (0, BASIS))
    assert_share(wrong[keyed & (abs(progress - 50_000) < 19_000)], 0.2)
    assert not wrong[tested | keyed & (abs(progress - 50_000) > 21_000)].any()
    assert Fate.MEASURED not in run.fates


def test_the_fates_of_pulses_follow_their_photon_numbers():
    channel = {"dark_count_probability": 0.005, "misalignment": 0.05}
    run = record(channel=channel, attack=InterceptResend(0.5))
    fates = run.fates[run.alice & INTENSITY == 0]
    dark = -np.expm1(-4 * 0.005 * 2)  # four detectors, over a period of two gates
    clicked = 1 - np.exp(-0.2) * (1 - dark)
    single = 0.2 * np.exp(-0.4) / clicked
    assert_share(fates == Fate.VACUUM, np.exp(-0.4) * dark / clicked)
    assert_share(fates == Fate.MEASURED, single / 4)
    assert_share(fates == Fate.PHASE_ERROR, single * 3 / 4 * 0.05)
    assert_share(fates == Fate.INTACT, single * 3 / 4 * 0.95)


def test_dark_counts_come_at_any_time_and_the_channels_chance_is_for_the_gate():
    sift = usual_sift_settings().replace(gate_ps=200)
    run = record(20_000, channel={"dark_count_probability": 1e-3, "distance_km": 900}, sift=sift)
    gated = abs(run.places - np.rint(run.places)) <= 0.1
    assert_share(gated, 0.2)
    assert gated.sum() == pytest.approx(4e-3 * len(run.sent), rel=0.02)
    assert (np.diff(run.tags.times) >= 0).all()


def test_afterpulses_add_clicks_and_no_click_comes_within_a_dead_time():
    slow = {"link": {"pulse_rate_hz": 1e5}, "dead_time_ns": 50, "afterpulse_ns": 10}
    run = record(channel={"afterpulse_probability": 0.1}, **slow)
    gaps = np.diff(run.tags.times[run.tags.channels == 1])
    assert gaps.min() >= 50_000
    assert_share(gaps < 10**6, 0.1)
    assert gaps[gaps < 10**6].mean() == pytest.approx(60_000, rel=0.01)


@pytest.mark.parametrize(
    ("options", "faded", "partner"),
    [({}, 1, 2), ({"fade_channel": 4}, 4, 3), ({"link": {"key_basis": "Z"}}, 3, 4)],
)
def test_one_detector_fades_from_the_stated_moment(options, faded, partner):
    run = record(fade=0.25, fade_after=40_000, channel={"detector_efficiency": 0.1}, **options)
    mine, late = np.isin(run.tags.channels, [faded, partner]), run.places > 0.4 * run.places[-1]
    assert_share(run.tags.channels[mine & ~late] == faded, 0.5)
    assert_share(run.tags.channels[mine & late] == faded, 0.2)


def test_probes_come_between_the_gates_in_the_state_that_eve_knows():
    run = record(20_000, probes=0.05)
    between = np.flatnonzero(abs(run.places % 1 - 0.5) < 0.01)
    between = between[run.places[between].argsort()]
    assert np.array_equal(run.places[between].astype(int), run.probes)
    assert len(run.probes) == pytest.approx(0.05 * len(run.sent), rel=0.04)
    channels = run.tags.channels[between]
    assert_share(channels <= 2, 0.7)
    assert np.array_equal(channels[channels <= 2] - 1, run.probe_bits[channels <= 2] // BIT)


def test_the_same_seed_gives_the_same_run():
    options = {"channel": {"afterpulse_probability": 0.1}, "receiver": "active", "probes": 0.01}
    first, second = (record(2000, jitter_ps=40, **options) for _ in range(2))
    assert np.array_equal(first.tags.times, second.tags.times)
    assert np.array_equal(first.pattern, second.pattern)
    assert np.array_equal(first.bob_bases, second.bob_bases)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attack": parse_attack("pns:0.01")}, "takes only the attack intercept-resend"),
        ({"attack": parse_attack("intercept-resend:below=0.1")}, "without `below`"),
        ({"double_clicks": 0.1}, "double_clicks = 0.1: goes without a receiver"),
        ({"fade_after": 5}, "need fade, the share"),
        ({"fade": 0.5, "fade_channel": 7}, r"fade_channel = 7: .* one of \[1, 2, 3, 4\]"),
        ({"receiver": "pasive"}, "did you mean"),
        ({"channel": {"afterpulse_probability": 1}}, "must be at most 0.9"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        record(10, **options)


@pytest.mark.parametrize(("receiver", "bases"), [("active", None), ("passive", "bases.npy")])
def test_a_file_of_bases_goes_with_an_active_receiver(tmp_path, receiver, bases):
    files = tmp_path / "b.ptu", tmp_path / "a", bases and tmp_path / bases
    with pytest.raises(InputError, match="goes with an active receiver"):
        write_recording(record(10, receiver=receiver).pieces, *files)
    assert not list(tmp_path.iterdir())
