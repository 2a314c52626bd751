import re
from typing import Annotated

import numpy as np
import pytest
from pydantic import Field

from qkdpost import BlockRule, InputError, Link
from qkdpost.config.schema import Number, Settings
from qkdpost.text.documents import read_toml
from support import make_config


@pytest.mark.parametrize(
    ("link", "start"),
    [
        ({"key_basis_probability": 2}, "link.key_basis_probability = 2: must be less than 1"),
        ({"key_basis_probability": [0.5, 2]}, "link.key_basis_probability[1] = 2:"),
        ({"intensity_tolerance": -1}, "link.intensity_tolerance = -1:"),
        ({"intensities": np.array([0.4, -1, 0])}, "link.intensities[1] = -1.0:"),
        ({"intensitys": 1}, "link.intensitys = 1: unknown key; did you mean 'intensities'?"),
    ],
)
def test_a_message_names_the_place_as_it_was_typed(link, start):
    with pytest.raises(InputError, match=f"^{re.escape(start)}"):
        make_config(link=link)


@pytest.mark.parametrize("key", [None, True, 7, b"names", (1, 2), "\x1b[2J"])
def test_a_key_of_any_type_gets_a_printable_message(key):
    with pytest.raises(InputError, match=r"^message: .*unknown key") as failure:
        Link.parse({key: 1}, "message")
    assert str(failure.value).isprintable()


def test_a_large_float_stands_for_the_number_that_was_typed():
    assert BlockRule(pulses=1.23456789e18).pulses == 1_234_567_890_000_000_000


def test_a_list_is_refused_if_both_its_readings_keep_the_rules(tmp_path):
    class Delays(Settings):
        delays: tuple[Number, ...]

    path = tmp_path / "delays.toml"
    path.write_text("delays = [0,4, 0,15]")
    with pytest.raises(InputError, match=r"'\[0,4, 0,15\]' may mark decimals or separate numbers"):
        Delays.parse(read_toml(path), "delays.toml")


@pytest.mark.parametrize(("value", "limit"), [(0, "1e-100"), (1e16, "1e+15")])
def test_a_limit_with_many_zeros_is_shown_with_an_exponent(value, limit):
    class Limited(Settings):
        size: Annotated[Number, Field(ge=1e-100, le=1e15)]

    with pytest.raises(InputError, match=f"or equal to {re.escape(limit)}$"):
        Limited(size=value)
