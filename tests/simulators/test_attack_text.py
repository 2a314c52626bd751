import pytest

from qkdpost import InputError
from qkdpost_simulators import (
    CustomAttack,
    ErrorRateBelow,
    InterceptResend,
    PhotonNumberSplitting,
    parse_attack,
)


@pytest.mark.parametrize(
    ("text", "attack"),
    [
        ("none", None),
        ("intercept-resend", InterceptResend()),
        ("Intercept_Resend: 20%, Basis = Key", InterceptResend(0.2, basis="key")),
        ("intercept-resend:below=0.04", InterceptResend(when=ErrorRateBelow(0.04))),
        ("photon number splitting", PhotonNumberSplitting()),
        ("pns:stop=2e1,fraction=.5,start=10", PhotonNumberSplitting(0.5, start=10, stop=20)),
        ("custom:y1=0.01,e1=0.1", CustomAttack(yields={1: 0.01}, error_rates={1: 0.1})),
    ],
)
def test_attacks_are_read_as_people_type_them(text, attack):
    assert parse_attack(text) == attack


def test_the_narrower_range_of_photon_numbers_wins_in_any_order():
    yields = parse_attack("custom:y3=0.3,y10+=1,y2+=0").yields
    assert [yields.get(j) for j in (1, 2, 3, 9, 10, 200)] == [None, 0, 0.3, 0, 1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("intercept", "attack 'intercept' is not known; did you mean 'intercept-resend'"),
        ("", "is not known; choose from none, intercept-resend"),
        ("pns:strat=5", "pns has no parameter 'strat'; did you mean 'start'"),
        ("none:0.5", "none has no parameter 'fraction'; it takes none"),
        ("pns:half", "attack 'pns:half': fraction = 'half': must be a number"),
        ("pns:50", "fraction = 50.0: must be a number from 0 to 1"),
        ("pns:0,5", "'5' must be written as name=value"),
        ("pns:start=1,000", "'000' must be written as name=value"),
        ("pns:0.1,fraction=0.2", "'fraction' is given twice"),
        ("custom", "needs a yield or an error rate"),
    ],
)
def test_a_bad_attack_gets_one_message(text, message):
    with pytest.raises(InputError, match=message):
        parse_attack(text)
