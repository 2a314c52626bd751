import re

import pytest

from qkdpost import Counts, InputError, encode_codes
from support import make_config
from support.blocks import EXAMPLE

TWO = {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3], "names": None}


def test_defaults():
    config = make_config()
    assert (config.method, config.security.eps_sec, config.security.eps_cor) == (
        "guarded",
        1e-10,
        1e-15,
    )
    assert make_config(link=TWO).method == "one-decoy"
    assert make_config(link={"key_basis": 1}).link.key_basis == "Z"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"link": {"intensites": 1}},
            "link.intensites = 1: unknown key; did you mean 'intensities'?",
        ),
        ({"securty": {}}, "did you mean 'security'?"),
        ({"link": {"probabilities": [0.3, 0.3, 0.3]}}, "must sum to 1, but sum to 0.9"),
        ({"link": {"probabilities": [0.5, 0.5]}}, "one entry for each of the 3 intensities"),
        ({"link": {"probabilities": [0.5, 0.5, 0]}}, "link.probabilities[2] = 0: must be greater"),
        ({"link": {"intensities": [0.4, 0.4, 0]}}, "must all differ"),
        ({"link": {"intensities": [0.4, -0.1, 0]}}, "link.intensities[1] = -0.1"),
        ({"link": {"intensities": list(range(17))}}, "2 to 16 intensities"),
        ({"link": {"names": ["a", "A", "b"]}}, "more than letter case"),
        ({"link": {"names": ["1", "0", "2"]}}, "mistaken for an index"),
        ({"link": {"key_basis": "Y"}}, "link.key_basis = 'Y'"),
        ({"link": TWO, "security": {"method": "IV"}}, "IV needs 3 or more intensities"),
        ({"security": {"eps_sec": 0}}, "security.eps_sec = 0"),
        ({"security": {"ec_efficiency": 0.9}}, "security.ec_efficiency = 0.9"),
        ({"block": {}}, "exactly one of"),
        ({"block": {"pulses": 5, "seconds": 1}}, "exactly one of"),
        ({"block": {"pulses": 2.5}}, "block.pulses = 2.5: must be a whole number"),
        ({"block": {"seconds": 1}, "link": {"pulse_rate_hz": None}}, "needs link.pulse_rate_hz"),
    ],
)
def test_a_bad_config_names_the_place_the_value_and_the_rule(tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make_config(**tables)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": {"detections": [1, 2]}}, "key.detections = [1, 2]: must have one entry"),
        ({"key": {"detections": [1, 2, -3]}}, "key.detections[2] = -3"),
        ({"test": {"detections": [1, 2, 3]}}, "test.errors is missing"),
        ({"test": {"detections": [1, 2, 3], "errors": [0, 3, 0]}}, "test.errors[1] = 3: must not"),
        ({"test": EXAMPLE["test"] | {"unknown": 10**6}}, "test.unknown = 1000000"),
        ({"leak_bits": -1}, "leak_bits = -1"),
        ({"leak_bits": True}, "leak_bits = True"),
        ({"leak": 5}, "did you mean 'leak_bits'?"),
    ],
)
def test_bad_counts_name_the_place_the_value_and_the_rule(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Counts(**EXAMPLE | changes)


def test_codes_are_packed_by_the_documented_bits_and_bad_columns_are_refused():
    codes = encode_codes([15, 0, 1], [1, 0, 0], [0, 1, 0], error=[0, 1, 1], unknown=[0, 0, 1])
    assert codes.tolist() == [0b0001_1111, 0b0110_0000, 0b1000_0001]
    with pytest.raises(InputError, match="intensity holds 16"):
        encode_codes([16], [0], [0])
