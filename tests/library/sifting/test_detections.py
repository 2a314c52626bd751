import io

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.sifting.asked_pattern import AskedPattern
from qkdpost.sifting.detections import from_arrays, from_npy, from_table
from qkdpost.timetags.arrays import ArrayReader
from support import make_config

RIGHT = [3, 8, 2**53 + 1], [0x20, 0x10, 0x30]
ROWS = [(3, 0, 1), (8, 1, 0), (2**53 + 1, 1, 1)]


def read(chunks):
    return tuple(np.concatenate(column).tolist() for column in zip(*chunks, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "pulse,basis,bit\n3,X,1\n8,Z,0\n9007199254740993,Z,1\n",
        "\ufeffBob bit;Pulse;Bob basis\r\n1;3;0\r\n0;8;1\r\n1;9007199254740993;1\r\n",
    ],
)
def test_a_table(text):
    assert read(from_table(io.BytesIO(text.encode()), "bob", print)) == RIGHT


@pytest.mark.parametrize(
    "array",
    [
        np.array(ROWS),
        np.asfortranarray(ROWS, np.uint64),
        np.array(ROWS, [("Pulse", ">u8"), ("basis", "?"), ("bit", "f4")]),
        np.array(
            [(b, "xZ"[z], p) for p, z, b in ROWS], [("bit", "u1"), ("basis", "U1"), ("pulse", "i8")]
        ),
    ],
)
def test_an_array(array, tmp_path):
    np.save(tmp_path / "bob.npy", array)
    assert (
        read(from_npy(tmp_path / "bob.npy"))
        == read(from_arrays([array[:1], array[1:]], ""))
        == RIGHT
    )


@pytest.mark.parametrize(
    ("chunks", "words"),
    [
        ([[(3, 0, 1)], [(3, 0, 0)]], "row 1: pulse = 3: must be above the pulse before it"),
        ([[(-1, 0, 1)]], "row 0: pulse = -1"),
        ([np.array([(2**63, 0, 1)], np.uint64)], "at most 2\\^62"),
        ([[(3, 0, 1), (4, 2, 1)]], "row 1: its basis must be 0 or 1"),
        ([[(3, 0, 256)]], "row 0: its bit must be 0 or 1"),
        ([[(3.5, 0, 1)]], "must be a whole number"),
        ([np.array([(2**24, 0, 1)], np.float32)], "that float32 can hold"),
        ([[(3, 0)]], "holds shape \\(1, 2\\)"),
        ([([3, 4], [0], [1])], "must have a row each"),
    ],
)
def test_bad_arrays(chunks, words):
    with pytest.raises(InputError, match=words):
        list(from_arrays(chunks, "bob"))


def test_a_last_row_that_is_half_written_is_left_out_with_a_warning():
    told = []
    assert read(from_table(io.BytesIO(b"pulse,basis,bit\n3,X,1\n8,Z"), "", told.append)) == (
        [3],
        [32],
    )
    assert "left out" in told[0]


def test_a_pulse_that_comes_twice_in_a_table_names_its_line():
    with pytest.raises(InputError, match=r"bob: line 3.*A double click is one row"):
        list(from_table(io.BytesIO(b"pulse,basis,bit\n3,X,1\n3,X,0\n"), "bob", print))


@pytest.mark.parametrize(
    "states",
    [lambda p: p * 0 + 3, lambda p: p[1:] * 0, lambda p: p * 0.0, lambda p: (p * 0, p, p * 0)],
)
def test_states_that_alice_cannot_have_sent_are_refused(states):
    with pytest.raises(InputError, match="pulses 0 to 4: each needs an intensity's index"):
        AskedPattern(states, make_config().link).read(0, 5)


def test_tags_as_arrays_are_copied_and_put_in_order():
    buffer = np.array([[20, 1], [10, 2]])

    def chunks():
        yield buffer
        buffer[:] += 100
        yield buffer[:, 0], buffer[:, 1]

    tags = [(each.times, each.channels) for each in ArrayReader(chunks())]
    assert read(tags) == ([10, 20, 110, 120], [2, 1, 102, 101])
    with pytest.raises(InputError, match="whole numbers"):
        list(ArrayReader([([1.5], [1])]))
