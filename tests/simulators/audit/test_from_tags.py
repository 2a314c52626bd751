"""From photons, through sift and the engine, to lengths: under today's rules and the old ones."""

from dataclasses import replace

import pytest

from qkdpost_simulators import InterceptResend
from qkdpost_simulators.audit.from_tags import TAG_SCENARIOS, run_tag_audit, sift_scenario
from qkdpost_simulators.tags import Bench
from support import make_config, old_rules

CONFIG = make_config(security={"method": "joint", "eps_sec": 1e-3})
SCENARIOS = {each.name.removeprefix("tags-"): each for each in TAG_SCENARIOS}


def sifted(name, **changes):
    """The block, its length, and the length that the truth allows."""
    block = sift_scenario(CONFIG, 0, replace(SCENARIOS[name], **changes))
    leak = block.result["counts"]["leak_bits"]
    return block, block.result["length_bits"], block.truth.allowed_length(leak)


@pytest.mark.parametrize("name", ["passive", "active"])
def test_an_honest_receiver_gives_most_of_its_secret_bits_and_no_alarm(name):
    block, length, allowed = sifted(name)
    assert 0.75 * allowed < length <= allowed
    assert block.truth.key_bits == sum(block.result["counts"]["key"]["detections"])
    assert block.notes == ()
    # The key's own errors: misalignment, and half of the afterpulses that fall in a gate.
    assert block.result["error_rate"] == pytest.approx(0.005 + 0.005 / 4, rel=0.1)


def test_two_resent_photons_show_in_the_test_basis():
    block, _, allowed = sifted("two-photons", detections=500_000)
    truth, counts = block.truth, block.result["counts"]
    assert truth.measured / (truth.measured + truth.single_photons) == pytest.approx(0.35, abs=0.01)
    assert sum(counts["test"]["errors"]) > 0.35 / 2 * sum(counts["test"]["detections"])
    assert max(each["length_bits"] for each in block.result["methods"].values()) <= allowed


def test_with_a_drawn_basis_a_block_claimed_over_105_percent_of_its_secret_bits(monkeypatch):
    old_rules.draw_a_basis_for_clicks_in_both(monkeypatch)
    block, _, allowed = sifted("two-photons")
    assert block.result["methods"]["joint"]["length_bits"] > 1.05 * allowed


def test_after_the_hold_off_no_bit_follows_from_its_neighbour():
    block, length, allowed = sifted("dead-time")
    assert block.truth.entropy > block.truth.key_bits - 10
    assert 0 < length <= allowed


@pytest.mark.parametrize("receiver", ["passive", "active"])
def test_without_it_length_and_leak_passed_the_whole_keys_entropy(monkeypatch, receiver):
    old_rules.keep_clicks_within_a_dead_time(monkeypatch)
    bench = Bench(receiver=receiver, dead_time_ns=2000)
    block, _, _ = sifted("dead-time", bench=bench, detections=1_000_000)
    length = block.result["methods"]["joint"]["length_bits"]
    assert length + block.result["counts"]["leak_bits"] > 1.15 * block.truth.entropy


def test_a_detector_that_fades_gives_no_key():
    block, length, _ = sifted("fading")
    assert length == 0
    assert "misfit" in block.result


def test_unwatched_it_gave_too_long_a_key_of_81_percent_ones_with_no_warning(monkeypatch):
    old_rules.check_the_balance_only_at_the_lock(monkeypatch)
    block, length, allowed = sifted("fading")
    assert block.truth.entropy / block.truth.key_bits == pytest.approx(0.71, abs=0.02)  # h(0.81)
    assert length > 1.1 * allowed
    assert block.notes == ()


def test_probes_tell_eve_something_in_spite_of_the_hold_off_and_get_a_warning():
    block, _, _ = sifted("probes")
    assert block.truth.entropy < block.truth.key_bits - 100
    assert any("between the gates" in note for note in block.notes)


def test_a_run_that_sift_refuses_gives_no_length_and_says_why():
    attacks = {"all": InterceptResend(basis="key")}
    findings = run_tag_audit(make_config(), methods=["joint"], attacks=attacks)
    assert [each.scenario for each in findings] == ["tags-passive all", "tags-active all"]
    for finding in findings:
        assert not finding.mean_bound
        assert finding.notes[-1].startswith("sift stopped: ")
        assert "qkdpost-audit" not in finding.notes[-1]
