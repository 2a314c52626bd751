import gzip
from dataclasses import replace

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.sifting.bob_bases import BobBases
from qkdpost.sifting.states import BASIS
from support import make_config
from support.clicks import bench, with_clicks
from support.tags import assert_true, records

pytestmark = pytest.mark.usefixtures("trusted_dead_time")

LINK = make_config().link
BASES = np.array([0, 1, 1, 0, 0, 0, 1], np.uint8)


def sifter(run, bases, folder, **options):
    (folder / "bases").write_bytes(bases.tobytes())
    return run.sifter(folder, bob_bases=folder / "bases", **options)


def active(**changes):
    return bench(active=True, dead_time_ns=0, **changes)


@pytest.mark.parametrize("odds", [0.5, 0.7, 0.98])
def test_an_active_receivers_records_are_the_truth(tmp_path, odds):
    run, bases = active(odds=odds)
    batches = list(sifter(run.with_tags(run.tags.times + 10**9), bases, tmp_path))
    assert_true(run, batches)
    assert not any(batch.warnings for batch in batches)


def test_a_double_click_keeps_the_basis_that_bob_chose(tmp_path):
    run, bases = active()
    twice = run.tags[5000::10]
    job = sifter(with_clicks(run, twice.times + 1, 3 - twice.channels), bases, tmp_path)
    pulses, codes = records(list(job))
    assert np.array_equal(codes >> 5 & 1, bases[pulses])
    assert job.summary()["double_clicks"] > 2000


def test_bases_repeat_with_the_pattern(tmp_path):
    run, bases = active(clicks=8000)
    again = with_clicks(run, run.tags.times + 1000 * len(bases), run.tags.channels)
    pulses, codes = records(list(sifter(again, bases, tmp_path, repeats=True)))
    assert len(pulses) > 13_000
    assert np.array_equal(codes >> 5 & 1, bases[pulses % len(bases)])
    with pytest.raises(InputError, match="must cover the same cycle"):
        sifter(again, bases[:-1], tmp_path, repeats=True)


def test_bases_that_end_early_stop_the_run_after_its_records(tmp_path):
    (run, bases), batches = active(), []
    with pytest.raises(InputError, match="Bob's bases end after 400,000 pulses"):
        batches.extend(sifter(run, bases[:400_000], tmp_path))
    assert_true(run, batches, 0.55)
    assert batches[-1].pulses[-1] == run.pulses[run.pulses < 400_000][-1]


@pytest.mark.parametrize(
    ("odds", "change", "message"),
    [
        (
            0.7,
            lambda run, bases: 1 - bases,
            r"have basis X, but link.key_basis_probability says 70",
        ),
        (0.5, lambda run, bases: 1 - bases, "Check the pattern, Bob's bases"),
        (0.7, lambda run, bases: bases[1:], "does not fit the clicks"),
        (0.7, lambda run, bases: run.pattern // BASIS & 1, "100.00% of .* have Alice's basis"),
        (0.7, lambda run, bases: run.pattern, "must be 0 for X or 1 for Z"),
        (0.7, lambda run, bases: bases[:0], "Bob's bases holds no pulses"),
    ],
)
def test_the_wrong_bases_are_refused(tmp_path, odds, change, message):
    run, bases = active(odds=odds, clicks=8000)
    with pytest.raises(InputError, match=message):
        next(iter(sifter(run, change(run, bases), tmp_path)))


def test_an_entry_that_is_missing_later_stops_the_run_before_wrong_records(tmp_path):
    (run, bases), batches = active(clicks=60_000), []
    with pytest.raises(InputError, match=r"does not fit the clicks|the lock is lost"):
        batches.extend(sifter(run, np.delete(bases, 600_000), tmp_path))
    assert_true(run, batches, 0.1)
    run, bases = active(clicks=60_000, odds=0.5)  # too few errors to pass for a slip
    with pytest.raises(InputError, match="does not fit the clicks of pulses"):
        batches.extend(sifter(run, np.delete(bases, 600_000), tmp_path))


def test_bases_at_other_odds_than_the_configs_are_refused(tmp_path):
    run, bases = active(odds=0.72, clicks=8000)
    with pytest.raises(InputError, match=r"key_basis_probability says 70\.00%"):
        next(iter(sifter(replace(run, config=active(clicks=9)[0].config), bases, tmp_path)))


def test_wrong_wiring_is_named(tmp_path):
    run, bases = active(clicks=8000)
    with pytest.raises(InputError, match="channel 1 has the opposite bit"):
        list(sifter(run.with_detectors(bit=[1, 0]), bases, tmp_path))
    with pytest.raises(InputError, match="set delay_ps"):
        list(sifter(run.with_detectors(delay_ps=[0, 3000]), bases, tmp_path))


def test_the_config_and_the_flag_must_agree(tmp_path):
    (run, bases), (passive, _) = active(clicks=99), bench(99)
    with pytest.raises(InputError, match="pass --bob-bases"):
        run.sifter(tmp_path)
    with pytest.raises(InputError, match="is for an active receiver"):
        sifter(passive, bases, tmp_path)
    for wrong in (
        lambda: run.with_detectors(bit=[1, 1]),
        lambda: run.with_detectors(basis=["X", None]),
        lambda: passive.with_detectors(basis=[None] * 4),
    ):
        with pytest.raises(InputError, match="has no basis"):
            wrong()
    with pytest.raises(InputError, match="leave `basis` out"):
        run.with_detectors(basis="XX")


def read(path):
    with BobBases(path, LINK) as bases:
        return bases.read(0, len(bases)).tolist()


@pytest.mark.parametrize(
    "array",
    [
        BASES,
        BASES > 0,
        BASES.astype(">f8")[:, None],
        BASES.astype(int)[None],
        np.array(list("XZZXXXZ")),
        np.array(list("xzzxxxz"), "S"),
        np.rec.fromarrays([np.arange(7), BASES], names="pulse,Basis"),
    ],
)
def test_arrays_of_bases(tmp_path, array):
    np.save(tmp_path / "b.npy", array)
    assert read(tmp_path / "b.npy") == BASES.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "XZZXXXZ",
        "\ufeff0\r\n1\r\n1\r\n0\r\n0\r\n0\r\n1\r\n",
        "# run 101, X is 0\n['x', 'z', 'z', 'x', 'x', 'x', 'z'] # 1",
        "".join(f"{each:.18e}\n" for each in BASES),
        "basis\nX\nZ\nZ\nX\nX\nX\nZ\n",
        "pulse;basis;Bob's basis\n" + "".join(f"{i};X;{b}\n" for i, b in enumerate(BASES)),
    ],
)
def test_texts_of_bases(tmp_path, text):
    (tmp_path / "b.txt").write_bytes(text.encode())
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert read(tmp_path / "b.txt") == read(tmp_path / "b.csv.gz") == BASES.tolist()


@pytest.mark.parametrize("spelling", ["{}", "{:.5e}\n", "{} # 0101010101\n"])
def test_a_long_text_is_read_across_its_pieces(tmp_path, spelling):
    words = spelling.format(0), spelling.format(1)
    bases = np.resize(BASES, 9_000_000 // len(words[0])).tolist()
    (tmp_path / "b.txt").write_text("".join(map(words.__getitem__, bases)))
    assert read(tmp_path / "b.txt") == bases


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("b.txt", b"XZ X Y", "pulse 3: basis = .Y.: must be X or Z"),
        ("b.csv", b"pulse,basis\n0,X\n2,Z\n", "must be 1"),
        ("b.bin", b"XZZX", r"must end in \.txt"),
        ("b.npy", np.array([0, 1, -1]), "pulse 2: basis = -1"),
        ("b.npy", np.zeros((4, 3)), "one number or letter for each pulse"),
    ],
)
def test_a_bad_file_of_bases_is_refused(tmp_path, name, content, message):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    else:
        np.save(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)
