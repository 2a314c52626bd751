import tomllib

from hypothesis import given
from hypothesis import strategies as st

from qkdpost import Config
from qkdpost.config.writer import config_text
from support import make_config

NAME = st.text(st.characters(categories=["L", "P", "S"]), min_size=1, max_size=8)
SHARE = st.floats(1e-9, 0.999)


@given(NAME, SHARE, SHARE, st.integers(1, 2**63 - 1))
def test_a_written_config_reads_back_the_same(name, alice, bob, pulses):
    detectors = [{"channel": n, "basis": "XZ"[n // 2], "bit": n % 2} for n in range(4)]
    config = make_config(
        link={
            "names": [name, 'a "b" \\ # c', "the vacuum"],
            "key_basis_probability": [alice, bob],
            "intensity_tolerance": [alice, 0.01, bob],
        },
        block={"pulses": pulses},
        security={"eps_sec": 1e-12},
        sift={"detectors": detectors, "sync_channel": "sync"},
    )
    assert Config(**tomllib.loads(config_text(config))) == config


def test_one_number_stands_for_equal_ones_and_defaults_are_left_out():
    text = config_text(make_config(link={"intensity_tolerance": [0.02] * 3}))
    assert "key_basis_probability = 0.7\n" in text
    assert "intensity_tolerance = 0.02\n" in text
    assert "key_detections = 1_000_000\n" in text
    assert "[security]" not in text


def test_each_detector_gets_a_line_of_its_own():
    detectors = [{"channel": n, "basis": "XZ"[n // 2], "bit": n % 2} for n in range(4)]
    text = config_text(make_config(sift={"detectors": detectors}))
    assert '\n    { channel = 2, basis = "Z", bit = 0 },\n' in text
