import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost.text.numbers import parse_number, parse_whole


@pytest.mark.parametrize(
    "text",
    [
        *("1e6", "1E+06", "1,0e6", "1000000.0", "1000000,00", " +1000000 ", "1_000_000"),
        *("1,000,000", "1.000.000,0", "1 000 000", "1\u202f000\u202f000", "1’000’000", "１e６"),
    ],
)
def test_a_million_may_be_typed_in_many_ways(text):
    assert parse_whole(text) == parse_number(text) == 10**6


@pytest.mark.parametrize(
    ("text", "number"),
    [("0,150", 0.15), (".5", 0.5), ("2e−4", 2e-4), ("1.160", 1.16), ("0.7 %", 0.007)],
)
def test_fractions_may_be_too(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize(
    "text",
    ["", ".", "e5", "nan", "inf", "1e999", "10⁶", "10^6", "1,2,3", "1 2", "1.2.3", "0x10", "٣"],
)
@pytest.mark.parametrize("parse", [parse_number, parse_whole])
def test_what_is_not_a_number_is_refused(parse, text):
    with pytest.raises(ValueError, match="must"):
        parse(text)


def test_one_separator_before_three_digits_needs_a_known_decimal_mark():
    with pytest.raises(ValueError, match=r"could mean 12000 or 12;"):
        parse_whole("12.000")
    with pytest.raises(ValueError, match=r"could mean 1160 or 1\.16;"):
        parse_number("1,160")
    assert (parse_whole("12.000", "."), parse_whole("12.000", ",")) == (12, 12_000)


def test_a_whole_number_never_passes_through_a_float():
    assert parse_whole("18446744073709551615.0") == 2**64 - 1
    with pytest.raises(ValueError, match="whole"):
        parse_whole("1000000.00000000000000000000000000000001")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_printed_float_is_read_back_exactly(number):
    assert parse_number(repr(number)) == parse_number(f"{number:.17e}".replace(".", ",")) == number
