"""Loss in dB, steady or against time, from the command line."""

import json
from pathlib import Path

import pytest

from qkdpost import read_config
from support import ROOT, json_lines
from support.in_process import run

TABLE = "time_s,loss_db\n-2,18\n0,8\n2,18\n"
LINK = "--config", "link.toml"
PASS = *LINK, "--set", "channel.loss_db=pass.csv"


@pytest.fixture(autouse=True)
def _beside_a_pass(config_path, monkeypatch):
    monkeypatch.chdir(config_path.parent)
    Path("pass.csv").write_text(TABLE)


def optimize(*arguments):
    return json.loads(run("optimize", "--json", *arguments).stdout)


def forecast(*arguments):
    return optimize(*LINK, "--fix=all", *arguments)


def replayed(*config):
    run("simulate", *config, "--out", "pass.qkdlog", "--seed", 1)
    return json_lines(run("replay", "pass.qkdlog", *config, "--flush", "--json").stdout)


def test_a_planned_pass_is_one_block_that_gives_its_key_without_the_file():
    plan = optimize(*PASS, "--out", "best.toml")
    Path("pass.csv").unlink()
    [block] = replayed("--config", "best.toml")
    assert (plan["blocks"], plan["pulses"], plan["today"]["blocks"]) == (1, 4 * 10**9, 3)
    assert plan["today"]["rate"] < plan["rate"] < plan["asymptotic_rate"]
    assert block["length_bits"] == pytest.approx(plan["length_bits"], rel=0.06)
    assert sum(block["counts"]["key"]["detections"]) == pytest.approx(plan["raw_key_bits"], 3e-3)


@pytest.mark.parametrize("rule", ["block.key_detections=6e5", "block.seconds=1.5"])
def test_a_named_block_divides_the_forecast_as_it_divides_the_records(rule):
    held = "--fix=intensities", "--fix=probabilities", "--fix=key_basis_probability"
    plan, blocks = optimize(*PASS, "--set", rule, *held), replayed(*PASS, "--set", rule)
    assert plan["blocks"] == len(blocks) > 2
    assert sum(each["length_bits"] for each in blocks) == pytest.approx(plan["length_bits"], 0.05)


@pytest.mark.parametrize(("seconds", "blocks"), [(1, 3), (0.05, 60)])
def test_a_flat_pass_gives_what_the_steady_loss_does(seconds, blocks):
    rule = "--set", f"block.seconds={seconds}"
    steady = forecast(*rule, "--loss-db=-2 dB")
    assert steady["rate"] == forecast(*rule, "--distance-km=10")["rate"] > 0
    flat = forecast(*rule, "--set", "channel.loss_db=[[5, 2], [8, 2]]")
    assert (flat["blocks"], flat["covered"]) == (blocks, True)
    assert flat["renyi_bits"] == pytest.approx(blocks * steady["renyi_bits"], rel=1e-4)
    for key in "rate", "error_rate", "asymptotic_rate":
        assert flat[key] == pytest.approx(steady[key], rel=1e-4)


def test_the_search_weighs_every_block_of_a_pass():
    """Its dim start gives no key, so the bright rest alone must decide the settings."""
    rule = *LINK, "--set", "block.seconds=1", "--fix=intensities"
    steady = optimize(*rule, "--loss-db=10")
    plan = optimize(*rule, "--set", "channel.loss_db=[[0, 60], [1, 60], [1.00001, 10], [3, 10]]")
    assert plan["length_bits"] == pytest.approx(2 * steady["length_bits"], rel=2e-3)
    assert plan["asymptotic_rate"] == pytest.approx(2 / 3 * steady["asymptotic_rate"], rel=2e-3)


def test_the_screen_gives_the_key_of_the_example_pass():
    example = "--loss-db", ROOT / "docs/examples/pass.csv"
    text = run("optimize", *LINK, *example, "--fix=all").stdout
    assert "22 to 35.5 in a pass of 420 s" in text
    [line] = (line for line in text.splitlines() if line.startswith("key bits per pass"))
    assert line.split()[-1] == f"{forecast(*example)['length_bits']:,}"


def test_a_sweep_sets_a_steady_loss_and_adds_to_a_pass():
    sweep = "sweep", "loss", "--workers=1", "--fix=all", "--method=guarded", "--to=3", "--points=2"
    steady = json_lines(run(*sweep, *LINK, "--json").stdout)[1]
    assert steady["loss_db"] == 3
    assert steady["methods"]["guarded"]["rate"] == forecast("--loss-db=3")["rate"]
    extra = "--set", "channel.extra_loss_db=1"
    added = json_lines(run(*sweep, *PASS, *extra, "--json").stdout)[1]
    bits = forecast("--set", "channel.loss_db=[[0, 22], [2, 12], [4, 22]]")["length_bits"]
    assert added["added_loss_db"] == 3
    assert added["methods"]["guarded"]["length_bits"] == pytest.approx(bits, abs=2)
    text = run(*sweep, *PASS, *extra).stdout
    assert "Key bits per pass" in text
    assert float(text.split()[-1]) == pytest.approx(bits, rel=0.005)


def test_a_fit_keeps_a_steady_loss():
    counts = ROOT / "docs/examples/counts.json"
    optimize("--fit", counts, "--loss-db=4", "--fix=all", "--out=fitted.toml")
    channel = read_config("fitted.toml").channel
    assert channel.loss_db == 4
    assert channel.detector_efficiency == pytest.approx(0.104, rel=0.01)


def test_simulate_says_when_the_pass_ends_first():
    short = "--set", "channel.loss_db=[[0, 30], [0.1, 30]]"
    done = run("simulate", *LINK, *short, "--detections=1e15", "--out=short.qkdlog")
    assert "The pass ended before" in done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (("audit", *PASS), "need a steady loss"),
        (("optimize", *PASS, "--fit=absent.db"), "need a steady loss"),
        (("optimize", *PASS, "--distance-km=5"), "takes the fibre's place"),
        (("optimize", *PASS, "--channel=fibre"), "would undo"),
        (("optimize", "--loss-db=pass.csv"), "needs link.pulse_rate_hz"),
        (("optimize", "--fix=block"), "give a --config"),
        (("sweep", *PASS), "`sweep loss`"),
        (("sweep", "loss", "--from=-10"), "at least 0"),
        (("sweep", "loss", "--loss-db=5"), "what this sweep varies"),
        (("simulate", *PASS, "--set=link.pulse_rate_hz=1e15", "--out=a.qkdlog"), "a pass of"),
    ],
)
def test_bad_input_gets_a_message_with_the_rule(line, message):
    assert message in run(*line, code=2).stderr
