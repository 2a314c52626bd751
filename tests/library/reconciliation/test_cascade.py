import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.reconciliation import verification
from qkdpost.reconciliation.cascade import CASCADE
from qkdpost.reconciliation.frames import FRAME_BITS, SHIFT, Frames, shuffle


def keys(size, rate, seed=0):
    random = np.random.default_rng(seed)
    alice = random.integers(0, 2, size, np.uint8)
    return alice, alice ^ (random.random(size) < rate)


def talk(corrector, answer):
    """Bob's questions."""
    questions, steps = [], corrector.correct()
    try:
        questions.append(next(steps))
        while True:
            questions.append(steps.send(answer(questions[-1])))
    except StopIteration:
        return questions


def corrected(alice, bob, expected):
    teller, corrector = CASCADE.teller(alice), CASCADE.corrector(bob, expected)
    return teller, corrector, talk(corrector, teller.answer)


@given(st.integers(1, 3000), st.floats(0, 0.5), st.floats(0, 0.5), st.integers(0, 99))
def test_only_real_errors_are_found_and_each_parity_is_counted(size, rate, expected, seed):
    alice, bob = keys(size, rate, seed)
    teller, corrector, questions = corrected(alice, bob, expected)
    for _ in range(2):  # as after a failed verification
        questions += talk(corrector, teller.answer)
    assert sorted(corrector.errors()) == np.flatnonzero(alice != bob).tolist()
    assert teller.leak == corrector.leak == sum(len(question) // 4 for question in questions)


@pytest.mark.parametrize("rate", [0.01, 0.022, 0.045])
@pytest.mark.parametrize("misled_by", [0.2, 1, 3])
def test_the_leak_is_near_shannons_limit_even_if_the_test_basis_misleads(rate, misled_by):
    alice, bob = keys(300_001, rate)
    teller, corrector, _ = corrected(alice, bob, rate * misled_by)
    found = np.mean(alice != bob)
    limit = -len(alice) * (found * math.log2(found) + (1 - found) * math.log2(1 - found))
    assert len(corrector.errors()) == np.count_nonzero(alice != bob)
    assert 1 < teller.leak / limit < 1.055


def test_bobs_questions_depend_on_the_errors_alone():
    alice, bob = keys(70_000, 0.03)
    other, _ = keys(70_000, 0, seed=1)
    assert corrected(alice, bob, 0.03)[2] == corrected(other, other ^ alice ^ bob, 0.03)[2]


def test_a_parity_is_that_of_the_shuffled_frame_up_to_the_cut():
    bits, _ = keys(65 * FRAME_BITS + 5, 0)  # more frames than a word holds
    frames, random = Frames(bits), np.random.default_rng(1)
    rows = np.append(bits, np.zeros(frames.count * frames.length - len(bits), np.uint8))
    rows = rows.reshape(frames.length, frames.count).T[:, shuffle(3, frames.length)]
    which, places = np.arange(frames.count), random.integers(frames.length + 1, size=frames.count)
    expected = [rows[frame, :place].sum() % 2 for frame, place in zip(which, places, strict=True)]
    assert frames.parities(3, which << SHIFT | places).tolist() == expected


@pytest.mark.parametrize("seed", range(5))
def test_answers_that_are_made_up_come_to_an_end(seed):
    random, corrector = np.random.default_rng(seed), CASCADE.corrector(keys(5000, 0)[0], 0.02)
    with pytest.raises(InputError, match=r"contradict|no end"):
        talk(corrector, lambda question: random.bytes((len(question) // 4 + 7) // 8))


@pytest.mark.parametrize(
    "question",
    [b"", b"\0", b"\0abc", b"\x80\1\0\0\0", b"\0\x65\0\0\0", b"\0\0\0\2\0", b"\0" + bytes(20_000)],
)
def test_a_question_beyond_the_block_discloses_nothing(question):
    teller = CASCADE.teller(keys(100, 0)[0])
    with pytest.raises(InputError):
        teller.answer(question)
    assert teller.leak == 0


@pytest.mark.parametrize("wrong", [[0], [129], [3, 67], [0, 64, 128]])
def test_unequal_keys_pass_a_hash_of_three_bits_once_in_eight(wrong):
    alice, _ = keys(130, 0)
    bob = alice.copy()
    bob[wrong] ^= 1
    challenges = [verification.challenge(alice, 3) for _ in range(2000)]
    assert all(verification.meets(alice, 3, each) for each in challenges[:50])
    passed = sum(verification.meets(bob, 3, each) for each in challenges)
    assert abs(passed - 250) < 100  # 6.7 standard deviations, since the seeds are the system's


@pytest.mark.parametrize("eps_cor", [1e-100, 1e-15, 2**-20, 0.3])
def test_all_tries_together_keep_eps_cor_and_every_bit_is_paid_for(eps_cor):
    sizes = [verification.hash_bits(eps_cor, i) for i in range(verification.MAX_TRIES)]
    assert sum(2.0**-size for size in sizes) < eps_cor
    for tries in range(1, len(sizes) + 1):
        paid = verification.unpaid_bits(eps_cor, tries) + math.log2(2 / eps_cor)
        assert 0 <= paid - sum(sizes[:tries]) < 1
