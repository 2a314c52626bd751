import numpy as np
import pytest

from qkdpost.landmarks import RUN, Survey, find_landmarks
from qkdpost.records import ERROR, UNKNOWN
from support import make_config
from support.blocks import records

PULSES, CODES = records(make_config(), 2**18)


def found(pulses=PULSES, codes=CODES, spacing=256):
    arrays = np.asarray(pulses, np.uint64), np.asarray(codes, np.uint8)
    return set(find_landmarks(*arrays, lambda index: np.full(len(index), spacing)))


@pytest.mark.parametrize("km", [0, 200])
@pytest.mark.parametrize(
    "link", [{}, {"key_basis_probability": 0.98, "probabilities": [0.9, 0.07, 0.03]}]
)
def test_any_link_has_about_as_many_as_were_asked_for(link, km):
    run = records(make_config(link=link, channel={"distance_km": km}), 2**18)
    dense, sparse = found(*run), found(*run, spacing=2048)
    varied = 1 - ((np.bincount(run[1] & 0x3F) / 2**18) ** RUN).sum()
    assert len(dense) == pytest.approx(1024 * varied, rel=0.15)
    assert len(sparse) == pytest.approx(128 * varied, rel=0.4)
    assert sparse < dense


def test_they_move_with_the_pulse_numbers_and_ignore_what_comes_before():
    shift = 2**63 + 12_345
    moved = found(PULSES[1001:] + np.uint64(shift), CODES[1001:])
    assert moved == {(digest, at + shift) for digest, at in found() if at >= PULSES[1001]}


def test_they_depend_on_the_settings_and_never_on_an_outcome():
    assert found(codes=CODES ^ ERROR) == found(codes=CODES | UNKNOWN) == found()
    assert not found(codes=CODES ^ 1) & found()


def test_plain_records_have_none():
    assert not found(codes=np.full(len(PULSES), UNKNOWN))
    assert not found(PULSES[: RUN - 1], CODES[: RUN - 1])
    for step in 1, 8, 256:
        assert not found(step * np.arange(len(CODES)))
    assert not found(np.cumsum(np.random.default_rng(1).integers(1, 10, len(CODES))))


def test_records_that_put_every_run_up_do_not_flood_the_ledger():
    assert 0 < len(found(PULSES * np.uint64(256))) < len(PULSES) / 50


@pytest.mark.parametrize("size", [1, 15, 1000])
def test_a_survey_finds_the_same_in_any_batches(size):
    def surveyed(size, end):
        survey, marks = Survey(), set()
        for start in range(0, end, size):
            batch = PULSES[start : start + size], CODES[start : start + size]
            marks |= set(survey.search(*batch))
            survey.add(*batch)
        return marks

    whole, cut = surveyed(90_000, 90_000), surveyed(size, 90_000)
    assert {mark for mark in whole if mark.pulse < PULSES[88_000]} <= cut <= whole
    assert len(cut) > 100
