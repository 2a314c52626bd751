"""No output replaces a ledger, a raw key or real detections, and a command can run twice."""

import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError, read_config
from qkdpost.formats.keepsakes import KEY, check_replaceable
from qkdpost.formats.key_file import private_file
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import CONFIG_TEXT
from support.blocks import batch
from support.in_process import run
from support.service import RunningService
from support.tags import simulate, swabian_bytes

CONFIG = "--config link.toml"
SIMULATE = f"simulate {CONFIG} --detections 2e4"
SIFT = "sift bob.ptu --pattern alice --config bench.toml"
ROWS = "pulse,intensity,alice_basis,bob_basis,error\n1042,0,X,X,\n1377,1,Z,Z,0\n"

# Each has the output's name last.
OUTPUTS = {
    f"{SIMULATE} --out": ["out.qkdlog", "out.csv"],
    f"{SIMULATE} --pattern new --tags": ["out.ptu", "out.csv"],
    f"{SIMULATE} --tags new.ptu --pattern": ["out", "out.npy"],
    f"{SIMULATE} --tags new.ptu --pattern new --bob-bases": ["out"],
    f"{SIMULATE} --tags new.ptu --pattern new --sift-config": ["out"],
    f"{SIFT} --out": ["out.qkdlog"],
    "cut --key b.key --ledger ledger --block 1 --out": ["out"],
    "amplify --key key --seed seed --key-bits 8000 --length 4000 --out": ["out"],
    "report --ledger ledger --out": ["out.html"],
    f"optimize {CONFIG} --method lim2014 --fix all --force --out": ["out"],
    f"sweep {CONFIG} --method lim2014 --fix all --points 2 --workers 1 --plot": ["out.svg"],
}
EVERY_OUTPUT = [(command, name) for command, names in OUTPUTS.items() for name in names]


def command(line, code=0):
    return run(*line.split(), code=code)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A folder of inputs, with one of each precious file in `kept`."""
    folder = tmp_path_factory.mktemp("lab")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("link.toml").write_text(CONFIG_TEXT + "[channel]\ndistance_km = 0\n")
        Path("key").write_bytes(np.random.default_rng(1).bytes(1000))
        Path("seed").write_bytes(np.random.default_rng(2).bytes(2000))
        Path("kept").mkdir()
        command(f"{SIMULATE} --seed 1 --tags bob.ptu --pattern alice --sift-config bench.toml")
        command(f"{SIFT} --out run.qkdlog --alice-key kept/a.key --bob-key b.key")
        command("replay run.qkdlog --config bench.toml --flush --ledger ledger")
        command("keygen kept/service")
        Path("kept/service.key").unlink()
        with Bookkeeper(read_config("link.toml"), Path("kept/ledger"), Path("kept/log")) as book:
            book.accept(batch("s", 0, range(9)))
            book.commit()
        bench, table = simulate(), ROWS.encode()
        for name, content in {
            "csv": table,
            "utf16": ROWS.replace(",", ";").encode("utf-16"),
            "gzip": gzip.compress(table),
            "ptu": Path("bob.ptu").read_bytes()[:100_000],
            "swabian": swabian_bytes(bench.tags[:500]),
            "s15": (bench.tags.times[:500] << 10 | 1).tobytes(),
            "hex": b"00a1f3c2\nffe09b41\n" * 20,
            "pattern": bench.pattern[:5000].tobytes(),
            "bases": (bench.pattern[:5000] & 1).tobytes(),
        }.items():
            Path("kept", name).write_bytes(content)
    return folder


@pytest.fixture(autouse=True)
def in_lab(lab, tmp_path, monkeypatch):
    shutil.copytree(lab, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def kept():
    return {path: path.read_bytes() for path in Path("kept").iterdir()}


@pytest.mark.parametrize(("line", "name"), EVERY_OUTPUT)
def test_no_output_replaces_a_precious_file_through_a_link(line, name):
    before = kept()
    for path in [*before, Path("kept/ledger-wal"), Path("kept/ledger-shm")]:
        Path(name).symlink_to(path)
        assert f"{name}: " in command(f"{line} {name}", code=2).stderr, path
        Path(name).unlink()
    assert kept() == before


@pytest.mark.parametrize(("line", "name"), EVERY_OUTPUT)
def test_a_command_runs_twice_but_spares_a_log_under_the_same_name(line, name):
    command(f"{line} {name}")
    command(f"{line} {name}")
    Path(name).unlink()
    os.link("kept/log", name)
    command(f"{line} {name}", code=2)
    assert Path(name).samefile("kept/log")


@pytest.mark.parametrize(
    "line",
    [
        "init",
        f"{SIFT} --out new.qkdlog --alice-key",
        f"replay run.qkdlog {CONFIG} --ledger",
        f"serve {CONFIG} --control tcp://127.0.0.1:* --record",
    ],
)
@pytest.mark.parametrize("name", ["kept/ledger-wal", "kept/ledger.lock"])
def test_no_new_file_takes_the_name_of_a_ledgers_side_file(line, name):
    before = kept()
    command(f"{line} {name}", code=2)
    assert kept() == before


def test_keygen_writes_through_no_link_to_a_side_file():
    Path("pair.key").symlink_to("kept/ledger-wal")
    assert "belongs to the ledger" in command("keygen pair", code=2).stderr


def test_simulate_spares_the_log_of_a_running_service_even_if_it_began_it():
    command(f"{SIMULATE} --out began.qkdlog")
    for log in Path("began.qkdlog").absolute(), Path("new.qkdlog").absolute():
        with RunningService(Path("link.toml").absolute(), record=log) as service:
            service.status()
            assert "other detections" in command(f"{SIMULATE} --out {log.name}", code=2).stderr


def test_simulate_and_sift_replace_only_their_own():
    command(f"{SIMULATE} --out run.qkdlog", code=2)
    command(f"{SIMULATE} --out simulated.qkdlog")
    command(f"{SIFT} --out simulated.qkdlog", code=2)
    command(f"{SIFT} --out run.qkdlog --stream night")
    command(f"{SIMULATE} --seed 2 --tags bob.ptu --pattern alice")
    command(f"{SIFT} --out run.qkdlog --stream night --alice-key new.key", code=2)
    assert not Path("new.key").exists()


def test_a_simulated_table_is_spared_once_real_rows_are_in_it():
    command(f"{SIMULATE} --out run.csv")
    with Path("run.csv").open("a") as file:
        file.write("99999999999,0,X,X,\n")
    assert "may hold detections" in command(f"{SIMULATE} --out run.csv", code=2).stderr


def test_a_file_that_takes_the_name_during_a_run_is_spared():
    with pytest.raises(InputError, match="is a ledger"), private_file("out"):
        shutil.copy("ledger", "out")
    assert Path("out").read_bytes() == Path("ledger").read_bytes()
    assert not list(Path().glob(".out*"))


@given(st.integers(128, 100_000), st.floats(0.45, 0.55), st.integers(0))
def test_only_a_key_replaces_a_key(size, ones, seed):
    bits = np.random.default_rng(seed).random(8 * size) < ones
    Path("secret").write_bytes(b"k" + np.packbits(bits).tobytes())
    check_replaceable("secret", KEY)
    with pytest.raises(InputError, match="may be a key"):
        check_replaceable("secret", "simulate")
