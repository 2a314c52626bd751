import math

import pytest

from qkdpost_services.dashboard import readings
from support.dashboard import Rig, small_blocks


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path / "ledger") as rig:
        yield rig


def titles(rig, silent_s=0, **changes):
    return [notice.title for notice in readings.notices(rig.status.to_map() | changes, silent_s)]


def test_the_state_goes_from_waiting_to_counting_to_making_key(rig):
    assert titles(rig) == ["Waiting for records"]
    rig.count(1000)
    assert titles(rig, idle_s=0) == ["Counting"]  # a young block's lack of key is no alarm
    rig.close_block()
    assert titles(rig, idle_s=4, uptime_s=99) == ["Counting"]  # no key is final yet
    rig.finalize(1)
    assert titles(rig, idle_s=4, uptime_s=99) == ["Making key"]
    assert titles(rig, idle_s=6, uptime_s=99) == ["Records have stopped"]
    assert titles(rig, silent_s=6, idle_s=6, uptime_s=99) == ["The service is gone"]


def test_a_swap_is_told_before_the_block_closes(rig):
    rig.count(50_000, swap=True)
    [notice] = readings.notices(rig.status.to_map() | {"idle_s": 0})
    assert "do not fit" in notice.title
    assert notice.detail.startswith("The open block")


def test_a_swap_of_close_intensities_is_an_alarm_whatever_the_length(tmp_path):
    link = {"intensities": [0.4, 0.38, 0.1, 0.0002], "probabilities": [0.25] * 4, "names": None}
    with Rig(tmp_path / "ledger", small_blocks(link=link)) as rig:
        rig.close_block(swap=True)
        assert "do not fit" in titles(rig, idle_s=0)[0]


def test_a_senders_warning_takes_the_place_of_making_key(rig):
    rig.close_block(warnings=("The pattern repeats.", "w" * 1000))
    [notice] = readings.notices(rig.status.to_map() | {"idle_s": 0})
    assert notice[:2] == ("caution", "Block 1 has warnings")
    assert notice.detail.startswith("The pattern repeats.")
    assert len(notice.detail) < 250


def test_a_length_beyond_the_joint_bound_is_flagged(rig):
    block = readings.abridged(rig.close_block())
    block["methods"]["guarded"]["covered"] = False
    assert titles(rig, idle_s=0, last_block=block) == ["Block 1 is not covered"]


def test_the_last_block_in_a_status_follows_its_settlement_and_a_restart(tmp_path):
    with Rig(tmp_path / "ledger") as rig:
        rig.close_block()
        assert rig.status.to_map()["last_block"]["status"] == "provisional"
        rig.finalize(1)
        assert rig.status.to_map()["last_block"]["status"] == "final"
        rig.book.ledger.discard(1, "unwanted")
        assert titles(rig, idle_s=0) == ["Block 1 gives no key"]
    with Rig(tmp_path / "ledger") as rig:
        assert readings.stream_of(rig.status.to_map()) == "rig"


def test_gains_are_detections_per_pulse_whatever_the_basis_choice(tmp_path):
    config = small_blocks(link={"key_basis_probability": [0.8, 0.55]})
    with Rig(tmp_path / "ledger", config) as rig:
        signal, decoy, vacuum = readings.gains(readings.abridged(rig.close_block()))
    mean = 0.3 * signal.gain + 0.45 * decoy.gain + 0.25 * vacuum.gain
    assert mean == pytest.approx(rig.simulator.gain, rel=0.01)
    assert math.log1p(-signal.gain) / math.log1p(-decoy.gain) == pytest.approx(0.4 / 0.15, rel=0.02)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0 bit"),
        (0.5, "0.5 bit"),
        (999_999, "999 kbit"),
        (1e6, "1 Mbit"),
        (12_399, "12.3 kbit"),
        (0.1 * 3 * 1e6, "300 kbit"),
    ],
)
def test_an_amount_is_never_rounded_up(value, text):
    assert readings.scaled(value, "bit") == text
