"""The truth about keys that are made up here, so that their secret bits are known."""

import numpy as np
import pytest
from scipy import stats

from qkdpost import Batch
from qkdpost.records import encode_codes
from qkdpost.sifting.states import BIT
from qkdpost_simulators.tags.truth import Fate, Flaws, Origins, Truth
from support import make_config

N = 20_000
PLACES = np.arange(N)
COINS, OTHER_COINS = np.random.default_rng(1).integers(2, size=(2, N))
KEY, TESTED, ONLY_BOB_IN_KEY = (0, 0), (1, 1), (1, 0)


def h(chance):
    return stats.entropy([chance, 1 - chance], base=2)


def truth(pulses, bits, fates=Fate.INTACT, *, bases=(KEY,), errors=0, probes=((), ()), **options):
    """`bases` repeat, and the dead time is 10 pulses."""
    alice, bob = np.resize(bases, (len(pulses), 2)).T
    codes = encode_codes(0, alice, bob, errors, unknown=alice & bob == 0)
    times, probe_bits = np.array(probes, int)
    origins = Origins(pulses, bits * BIT, np.resize(fates, len(pulses)), times, probe_bits * BIT)
    flaws = Flaws(10, options.pop("fade_pulse", 0), options.pop("active", False))
    batch = Batch("s", 0, pulses.astype(np.uint64), codes)
    return Truth(make_config(security=options), flaws, [origins], [batch])


def whole(*arguments, **options):
    return truth(*arguments, **options).of([[0, 10**9]])


def interleaved(*columns):
    return np.column_stack(columns).ravel()


@pytest.mark.parametrize("errors_disclosed", [False, True])
def test_only_a_vacuum_and_a_single_photon_that_eve_left_alone_are_secret(errors_disclosed):
    fates = [Fate.VACUUM] * 2 + [Fate.MEASURED] * 3 + [Fate.EXPOSED] * 5
    fates += [Fate.INTACT] * 9 + [Fate.PHASE_ERROR]
    key = whole(PLACES * 10, COINS, fates, errors_disclosed=errors_disclosed)
    counts = key.key_bits, key.vacuum, key.single_photons, key.phase_errors, key.measured
    assert counts == (N, 2000, 10_000, 1000, 3000)
    assert key.entropy == pytest.approx(N, abs=5)
    secret = 10_000 * (1 - h(0.1)) + 2000 * (not errors_disclosed)
    assert key.secret_bits == pytest.approx(secret, abs=5)
    assert key.allowed_length(1000) == int(key.secret_bits) - 1000


def test_a_block_has_the_bits_within_its_segments():
    key = truth(PLACES * 10, COINS, bases=[KEY, TESTED]).of([[0, 200], [401, 600]])
    assert key.key_bits == 11 + 10


def test_a_biased_bit_keeps_what_its_dephased_qubit_does_not_show():
    bits = np.append(COINS[: N // 2], PLACES[: N // 2] % 5 > 0)
    fates = [Fate.INTACT] * 19 + [Fate.PHASE_ERROR]
    key = whole(PLACES * 10, bits, fates, fade_pulse=5 * N)
    coherence = np.sqrt(0.2 * 0.8) * (1 - 2 * 0.05)
    eves = stats.entropy(np.linalg.eigvalsh([[0.2, coherence], [coherence, 0.8]]), base=2)
    assert key.entropy == pytest.approx(N / 2 * (1 + h(0.2)), abs=5)
    assert key.secret_bits == pytest.approx(N / 2 * (1 - h(0.05) + h(0.2) - eves), abs=5)


@pytest.mark.parametrize(("gap", "bits_a_pair"), [(9, 1), (10, 2)])
def test_a_key_bit_follows_from_one_within_a_dead_time_before_it(gap, bits_a_pair):
    key = whole(interleaved(PLACES * 50, PLACES * 50 + gap), interleaved(COINS, 1 - COINS))
    assert key.entropy == key.secret_bits == pytest.approx(bits_a_pair * N, abs=5)


def test_a_click_that_is_sifted_out_tells_nothing_but_carries_the_chain_on():
    pulses = interleaved(*(PLACES * 50 + 8 * step for step in range(3)))
    bits = interleaved(COINS, OTHER_COINS, COINS)
    through = whole(pulses, bits, bases=[KEY, ONLY_BOB_IN_KEY, KEY])
    assert through.entropy == pytest.approx(N, abs=5)
    after = whole(
        pulses, interleaved(COINS, COINS, 1 - COINS), bases=[TESTED, ONLY_BOB_IN_KEY, KEY]
    )
    assert after.entropy == pytest.approx(N, abs=5)


def test_chains_of_odd_and_even_length_both_give_their_last_bit_away():
    pulses = interleaved(*(PLACES * 50 + 8 * step for step in range(4)))
    bits = interleaved(COINS, OTHER_COINS, COINS, 1 - COINS)
    key = whole(pulses, bits, bases=[KEY, ONLY_BOB_IN_KEY, KEY, KEY])
    assert key.entropy == pytest.approx(N, abs=5)


@pytest.mark.parametrize(("active", "secret"), [(True, 0), (False, N)])
def test_a_test_outcome_gives_the_next_bit_away_if_the_bases_share_detectors(active, secret):
    pulses, errors = interleaved(PLACES * 50, PLACES * 50 + 5), interleaved(OTHER_COINS, 0 * COINS)
    bits = interleaved(COINS ^ OTHER_COINS, 1 - COINS)
    key = whole(pulses, bits, bases=[TESTED, KEY], errors=errors, active=active)
    assert key.secret_bits == pytest.approx(secret, abs=5)


@pytest.mark.parametrize(("lead", "secret"), [(10, 0), (11, N)])
def test_a_probe_that_blinds_a_detector_gives_the_next_bit_away(lead, secret):
    key = whole(PLACES * 50 + lead, 1 - COINS, probes=(PLACES * 50, COINS))
    assert key.secret_bits == pytest.approx(secret, abs=5)


def test_a_record_soon_after_a_probe_shows_that_the_probe_met_a_dead_detector():
    pulses = interleaved(PLACES * 50, PLACES * 50 + np.where(COINS == OTHER_COINS, 12, 17))
    options = {"bases": [KEY, TESTED], "probes": (PLACES * 50 + 5, OTHER_COINS)}
    assert whole(pulses, COINS.repeat(2), **options).secret_bits == 0
