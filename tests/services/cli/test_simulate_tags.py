import json

import numpy as np
import pytest

from qkdpost import read_config
from support import json_lines
from support.in_process import run

FILES = "--tags", "bob.ptu", "--pattern", "alice.npy"


@pytest.fixture
def simulate(config_path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def with_flags(*flags, config=config_path, code=0):
        common = "--config", config, "--detections=3e4", "--seed=1", *FILES
        return run("simulate", *common, *flags, code=code)

    return with_flags


@pytest.mark.parametrize("bases", ["bases.npy", "bases.bin"])
def test_an_active_receivers_files_go_through_sift(simulate, bases):
    assert bases in simulate("--bob-bases", bases, "--sift-config", "active.toml").stderr
    assert [(each.basis, each.bit) for each in read_config("active.toml").sift.detectors] == [
        (None, 0),
        (None, 1),
    ]
    chosen = np.load(bases) if bases.endswith("npy") else np.fromfile(bases, np.uint8)
    assert len(chosen) == len(np.load("alice.npy"))
    config = "--config", "active.toml", "--json"
    sift = "sift", "bob.ptu", "--pattern", "alice.npy", "--bob-bases", bases, "--out", "run.qkdlog"
    assert json.loads(run(*sift, *config).stdout)["warnings"] == []
    (block,) = json_lines(run("replay", "run.qkdlog", "--flush", *config).stdout)
    assert block["records"] > 20_000
    assert block["error_rate"] < 0.03

    assert "needs a file for its bases" in simulate(config="active.toml", code=2).stderr
    passive = simulate("--receiver", "passive", config="active.toml")
    assert "put this in place of [sift]" in passive.stderr


def test_the_flags_of_a_fading_detector_reach_the_receiver(simulate):
    simulate("--fade", "0", "--fade-after", "1.5e4", "--fade-channel", "2")
    clicks = json.loads(run("tags", "bob.ptu", "--json").stdout)["clicks"]
    assert clicks["2"] / clicks["1"] == pytest.approx(0.5, abs=0.03)
    assert "No detector faded" in simulate("--fade", "0", "--fade-after", "1e6").stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--receiver active", "needs a file for its bases"),
        ("--receiver passive --bob-bases b", "--bob-bases goes without --receiver passive"),
        ("--bob-bases alice.npy", "is named twice"),
        ("--bob-bases b.csv", "not as CSV"),
        ("--probes 2", "probes = "),
        ("--attack intercept-resend:photons=0", "photons = 0: must be a whole number"),
        ("--attack intercept-resend:photons=1e3", "must be at most 255"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_file(simulate, tmp_path, flags, message):
    assert message in simulate(*flags.split(), code=2).stderr
    assert not (tmp_path / "bob.ptu").exists()
