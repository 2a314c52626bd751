import gzip
import tracemalloc

import numpy as np
import openpyxl
import pytest

from qkdpost import InputError
from qkdpost.sifting import Pattern
from support import make_config

LINK = make_config().link
COLUMNS = np.array([[0, 0, 1], [2, 1, 0], [1, 1, 1], [1, 0, 0]])
PACKED = [0x20, 0x12, 0x31, 0x01]


def states_of(path, **options):
    with Pattern(path, LINK, **options) as pattern:
        states = pattern.read(0, len(pattern))
        assert np.array_equal(pattern.take(np.arange(len(pattern))), states)
        return states.tolist()


@pytest.mark.parametrize(
    "array",
    [
        np.array(PACKED, np.uint8),
        np.array(PACKED, ">i4"),
        np.array(PACKED)[:, None],
        COLUMNS,
        np.asfortranarray(COLUMNS.astype(float)),
        np.rec.fromarrays(
            COLUMNS.T[::-1], dtype=[("Bit", "?"), ("basis", "i1"), ("intensity", "u2")]
        ),
    ],
)
def test_npy_in_the_shapes_that_people_save(tmp_path, array):
    np.save(tmp_path / "alice.npy", array)
    assert states_of(tmp_path / "alice.npy") == PACKED


@pytest.mark.parametrize(
    "data",
    [
        b"intensity,basis,bit\n0,X,1\n2,Z,0\n1,Z,1\n1,X,0",
        b"pulse,alice_bit,alice_basis,intensity\n1,1,0,signal\n2,0,1,Vacuum\n3,1,1,decoy\n4,0,0,1\n",
        "Run 7\r\nMu;Basis;Bit\r\n0,4;x;TRUE\r\n2e-4;z;0\r\n\r\n0,15;z;1\r\n0,15;x;0\r\n".encode(
            "utf-16"
        ),
        gzip.compress(b"intensity\tbasis\tbit\n0\t0\t1\n2\t1\t0\n1\t1\t1\n1\t0\t0\n", mtime=0),
    ],
)
def test_csv_as_people_save_it(tmp_path, data):
    (tmp_path / "alice.csv").write_bytes(data)
    assert states_of(tmp_path / "alice.csv") == PACKED


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.csv",
            b"pulse,intensity,basis,bit\n0,0,X,1\n2,0,X,1\n",
            "line 3: pulse = '2': must be 1",
        ),
        ("a.csv", b"intensity,basis,bit\n3,X,1\n", "line 2: intensity = '3'"),
        ("a.csv", b"intensity,basis,bit\n", "holds no pulses"),
        ("a.bin", b"intensity,basis,bit\n", "name must end in .csv"),
        ("a.bin", b"\x00\x33", "pulse 1: .* byte is 3: .* from 0 to 2"),
        ("a.bin.gz", gzip.compress(b"\0", mtime=0), "plain packed bytes"),
        ("a.npy", b"\x93NUMPY\x01\x00\x04\x00{'a\n", "header is damaged"),
        ("a.npy", COLUMNS.T, r"shape \(3, 4\)"),
        ("a.npy", COLUMNS / 2, "pulse 2: intensity = 0.5"),
        ("a.npy", np.array([256 + 1]), "the packed byte = 257"),
        ("a.npy", np.array([None]), "plain numbers"),
    ],
)
def test_a_bad_pattern_is_refused(tmp_path, name, content, message):
    path = tmp_path / name
    path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
    with pytest.raises(InputError, match=message):
        states_of(path)


def test_columns_named_for_alice_win(tmp_path):
    (tmp_path / "alice.csv").write_text("intensity,basis,bit,alice_basis,alice_bit\n0,X,0,Z,1\n")
    assert states_of(tmp_path / "alice.csv") == [0x30]


def test_a_cut_npy_is_refused(tmp_path):
    np.save(path := tmp_path / "alice.npy", np.zeros(100, np.uint8))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="promises 100 bytes, it has 99"):
        states_of(path)


def test_a_huge_pattern_is_not_loaded_and_is_checked_where_it_is_used(tmp_path):
    with (tmp_path / "alice").open("wb") as file:
        file.seek(2**33)
        file.write(b"\x31\x0f")
    tracemalloc.start()
    with Pattern(tmp_path / "alice", LINK) as pattern:
        assert pattern.take(np.array([5, 2**32, 2**33])).tolist() == [0, 0, 0x31]
        with pytest.raises(InputError, match=f"pulse {2**33 + 1}"):
            pattern.take(np.array([2**33 + 1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_a_packed_pattern_may_grow(tmp_path):
    (path := tmp_path / "alice").write_bytes(b"\x01")
    with Pattern(path, LINK) as pattern, path.open("ab", buffering=0) as file:
        assert pattern.holds(np.arange(-1, 2)).tolist() == [False, True, False]
        file.write(b"\x02")
        assert pattern.holds(np.arange(2)).all()
        assert pattern.take(np.arange(2)).tolist() == [1, 2]


@pytest.mark.parametrize("length", [5, 2**20 + 3])
def test_a_repeating_pattern_wraps_around(tmp_path, length):
    states = np.random.default_rng(1).choice(np.array(PACKED, np.uint8), length)
    (tmp_path / "alice").write_bytes(states.tobytes())
    pulses = np.arange(-7, 2**21 + 20)
    with Pattern(tmp_path / "alice", LINK, repeats=True) as pattern:
        assert np.array_equal(pattern.read(-7, len(pulses)), states[pulses % length])
        assert np.array_equal(pattern.take(pulses), states[pulses % length])


@pytest.mark.parametrize(
    "text",
    [
        "intensity,state\n0,A\n2,H\n1,V\n1,D\n",
        "Mu;Polarisation\n0,4;−\n2e-4;h\n0,15;|V⟩\n0,15;+\n",
        "intensity polarization\nsignal -45°\nvacuum H\ndecoy V\ndecoy +45°\n",
        "intensity,basis,state\n0,X,A\n2,Z,H\n1,Z,V\n1,X,D\n",
        "intensity,basis,bit,state\n0,X,1,A\n2,Z,0,H\n1,Z,1,V\n1,X,0,D\n",
        "intensity,basis,bit,state\n0,X,1,ok\n2,Z,0,ok\n1,Z,1,\n1,X,0,ok\n",
        "intensity,state,polarization\n0,signal,A\n2,vacuum,H\n1,decoy,V\n1,decoy,D\n",
    ],
)
def test_states_as_polarisations(tmp_path, text):
    (tmp_path / "alice.csv").write_text(text, encoding="utf-8")
    assert states_of(tmp_path / "alice.csv") == PACKED


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "intensity,state\n0,H\n0,R\n", r"line 3: state \(secret.* If R and L"),
        ("a.csv", "intensity,state\n0,Hh\n", r"line 2: state \(secret"),
        ("a.csv", "intensity,state\n0,\n", "state is empty"),
        ("a.csv", "intensity,basis,bit,state\n0,Z,0,V\n", r"\(secret.* contradicts basis and bit"),
        ("a.csv", "intensity,basis,state\n0,X,V\n", "basis = 'X': contradicts state"),
        ("a.csv", "intensity,bit,state\n0,0,V\n", r"bit \(secret.* contradicts state"),
        ("a.csv", "pulse,state\n0,V\n", "lacks the column intensity.* decoy bounds"),
        ("a.txt", "HVDAVVHD", "needs each pulse's intensity"),
        ("a.pattern", "H\nV\n+\nV\nH\n", "holds only states"),
    ],
)
def test_doubtful_polarisations_are_refused_unseen(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words) as caught:
        states_of(tmp_path / name)
    assert not any(f"'{letter}" in str(caught.value) for letter in "HVR")


def test_a_pattern_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["mu", "state"], [0.4, "-"], [2e-4, "H"], [0.15, "V"], [0.15, "+"]:
        book.active.append(row)
    book.save(tmp_path / "alice.xlsx")
    assert states_of(tmp_path / "alice.xlsx") == PACKED


@pytest.mark.parametrize("spacing", [50, 400, 5000])
@pytest.mark.parametrize("repeats", [False, True])
def test_dense_and_sparse_pulses_get_their_own_states(tmp_path, spacing, repeats):
    random = np.random.default_rng(spacing)
    states = np.uint8(PACKED)[random.integers(4, size=2_500_003, dtype=np.uint8)]
    np.save(tmp_path / "alice.npy", states)
    end = len(states) * (1 + repeats)
    pulses = np.sort([end - 1, *random.integers(end, size=end // spacing)])
    with Pattern(tmp_path / "alice.npy", LINK, repeats=repeats) as pattern:
        assert np.array_equal(pattern.take(pulses), states[pulses % len(states)])
        assert not len(pattern.take(pulses[:0]))


def test_a_pattern_that_shrinks_is_refused(tmp_path):
    (path := tmp_path / "alice").write_bytes(bytes(PACKED * 1000))
    with Pattern(path, LINK) as pattern:
        path.write_bytes(bytes(PACKED * 500))
        with pytest.raises(InputError, match="cut short while it was in use"):
            pattern.take(np.arange(1000, 3000))
