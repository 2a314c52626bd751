import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.formats.record_columns import records_from_maps
from support import make_config

LINK = make_config().link
FIRST = {"pulse": 1, "intensity": 0, "alice_basis": "X", "bob_basis": "X", "error": 0}


def test_maps_may_use_any_spelling_that_a_csv_log_may():
    rows = [
        FIRST,
        {"pulse": 2.0, "intensity": "Decoy", "alice_basis": 1, "bob_basis": "z", "error": True},
        {"pulse": "3", "mu": 0.0002, "alice_basis": 0, "bob_basis": 1, "error": None, "t": [1]},
        {"pulse": 2**64 - 1, "mu": 0.4, "alice_basis": "Z", "bob_basis": "X"},
    ]
    sent = msgpack.packb(rows, use_single_float=True)
    pulses, codes = records_from_maps(msgpack.unpackb(sent), LINK)
    assert pulses.tolist() == [1, 2, 3, 2**64 - 1]
    assert codes.tolist() == [0x00, 0x71, 0xA2, 0x90]


def test_an_empty_list_holds_no_records():
    assert [len(part) for part in records_from_maps([], LINK)] == [0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alice_bit": 1}, "has the key 'alice_bit': key bits must never be sent"),
        ({b"Bob bit": None}, "key bits must never be sent"),
        ({"pulse": None}, "pulse is missing"),
        ({"pulse": -1}, "pulse = -1: must be from 0"),
        ({"pulse": True}, "pulse = True: must be a whole number"),
        ({"pulse": 2.5}, "must be a whole number"),
        ({"pulse": 1e17}, "too large to be exact"),
        ({"pulse": 1}, "must rise strictly"),
        ({"intensity": None}, "intensity is missing"),
        ({"intensity": False}, "intensity = False: must be an index"),
        ({"mu": 0.15}, "is not the intensity"),
        ({"bob_basis": [0]}, "bob_basis is of type list"),
        ({"error": 2}, "error = 2: must be 0 or 1"),
    ],
)
def test_a_bad_map_is_refused_with_its_index(change, message):
    with pytest.raises(InputError, match=f"^record 1: .*{message}"):
        records_from_maps([FIRST, FIRST | {"pulse": 2} | change], LINK)


PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
ANYTHING = st.recursive(PLAIN, lambda inner: st.lists(inner) | st.dictionaries(PLAIN, inner))
CHANGES = st.dictionaries(st.sampled_from([*FIRST, "mu", "Pulse"]) | PLAIN, ANYTHING, max_size=2)


@given(ANYTHING | st.lists(CHANGES.map(lambda change: FIRST | change), max_size=2))
def test_anything_gives_one_record_for_each_map_or_an_input_error(rows):
    try:
        pulses, codes = records_from_maps(rows, LINK)
    except InputError:
        return
    assert len(pulses) == len(codes) == len(rows)
    assert all(code & 15 < 3 for code in codes)
