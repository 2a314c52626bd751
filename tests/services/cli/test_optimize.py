import json

import pytest

from qkdpost import read_config
from qkdpost.config.writer import config_text
from support import make_config
from support.in_process import run
from support.service import RunningService
from support.simulated import blocks_with_truth


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def optimize(*arguments):
    return json.loads(run("optimize", "--json", *arguments).stdout)


def save(path, **tables):
    path.write_text(config_text(make_config(**tables)))
    return path


def test_the_papers_channel_and_kappa_bring_the_papers_settings(qkdpost_cli):
    line = "optimize --raw-key-bits 1e9 --intensities 3 --channel paper-100km --method IV"
    plan = json.loads(qkdpost_cli(*line.split(), "--kappa", "1e-15", "--json").stdout)
    assert plan["rate"] == pytest.approx(1.585e-5, rel=0.002)
    assert plan["intensities"][2] == 1e-6
    assert sum(plan["probabilities"]) == pytest.approx(1, abs=1e-12)
    assert 0.5 < plan["key_basis_probability"] < 1


@pytest.mark.parametrize(
    "options", [(), ("--intensities", 2), ("--intensities", 4, "--method", "joint")]
)
def test_a_written_config_gives_the_promised_rate_when_simulated(options):
    plan = optimize("--raw-key-bits", "3e5", "--out", "best.toml", *options)
    blocks = [result for result, _ in blocks_with_truth(read_config("best.toml"), 10**7, seed=1)]
    rate = sum(block["length_bits"] for block in blocks) / blocks[-1]["segments"][-1][1]
    assert rate == pytest.approx(plan["rate"], rel=0.03)


def test_serve_takes_a_written_config_as_it_is(tmp_path):
    done = run("optimize", "--channel", "paper-100km", "--kappa", "1e-15", "--out", "best.toml")
    assert "its provisional length will be" in done.stderr
    with RunningService(tmp_path / "best.toml") as service:
        assert service.status()["records"] == 0


def test_a_config_keeps_its_order_names_and_other_settings(tmp_path):
    link = {
        "intensities": [0.0002, 0.4, 0.15],
        "names": ["vacuum", "signal", "decoy"],
        "intensity_tolerance": [0.5, 0.01, 0.02],
        "key_basis": "Z",
    }
    tables = {"security": {"eps_sec": 1e-12}, "block": {"seconds": 2}}
    old = read_config(save(tmp_path / "old.toml", link=link, **tables))
    plan = optimize("--config=old.toml", "--fix=probabilities=0.1,free,free", "--out=new.toml")
    new = read_config("new.toml")
    vacuum, signal, decoy = new.link.intensities
    assert vacuum < decoy < signal
    assert new.link.probabilities[0] == 0.1
    names = "intensities", "probabilities", "key_basis_probability"
    assert new.link == old.link.replace(**{name: plan[name] for name in names})
    assert (new.block, new.security.eps_sec) == (old.block, 1e-12)
    assert plan["today"]["intensities"] == link["intensities"]
    assert plan["gain"] == pytest.approx(plan["rate"] / plan["today"]["rate"] - 1)
    assert optimize("--config=new.toml")["today"]["rate"] == plan["rate"]


def test_another_number_of_intensities_gets_its_own_method(tmp_path):
    path = save(tmp_path / "old.toml", security={"method": "joint"})
    plan = optimize("--config", path, "--intensities", 2, "--out", "new.toml")
    assert (plan["method"], plan["today"]["method"]) == ("one-decoy", "joint")
    assert read_config("new.toml").link.names is None


def test_settings_can_be_held_at_the_configs_values_or_at_typed_ones(config_path):
    assert optimize("--config", config_path, "--fix", "all")["gain"] == 0
    plan = optimize("--fix", "intensities=0.1, 0.5", "--fix", "key-basis-probability=free,50%")
    assert plan["intensities"] == [0.1, 0.5]
    assert plan["key_basis_probability"][0] > plan["key_basis_probability"][1] == 0.5


def test_the_screen_shows_today_beside_the_best(config_path):
    text = run("optimize", "--config", config_path).stdout
    assert "0.4, 0.15, 0.0002" in text
    assert "key bits per second" in text
    assert "% more key than today's" in text


def test_a_plan_says_what_it_asks_of_the_hardware_and_what_todays_would_give(config_path):
    asked = "--config", config_path, "--raw-key-bits=1e7"
    plan, text = optimize(*asked), run("optimize", *asked).stdout
    today, kept = plan["today"]["hardware"], plan["same_hardware"]
    assert today["extinction_db"] == pytest.approx(33.01, abs=0.001)
    assert kept["hardware"]["extinction_db"] == pytest.approx(33, abs=0.02)
    assert kept["key_basis_probability"][1] == today["bob_key_share"] == 0.7
    assert (plan["gain"], kept["gain"]) == pytest.approx((0.635, 0.462), abs=0.001)
    assert "an extinction ratio of 56.0 dB and a splitter of 87.3:12.7 at Bob." in text
    assert "the best give 46.2% more" in text
    [flags] = (line.split()[3:] for line in text.splitlines() if line.startswith("For those"))
    assert optimize(*asked, *flags)["rate"] == pytest.approx(kept["rate"], rel=1e-3)


def test_hardware_that_will_do_or_cannot_is_named_as_such(tmp_path):
    path = save(tmp_path / "old.toml", link={"intensities": [0.4, 0.15, 0]})
    plan = optimize("--config", path, "--fix=all")
    assert (plan["hardware"]["extinction_db"], plan["same_hardware"]["gain"]) == (None, 0)
    assert "no change to the hardware" in run("optimize", "--config", path, "--fix=all").stdout
    held = "--config", save(path), "--fix=intensities=0.9,0.3,0.1,1e-5", "--method=II"
    held += "--fix=probabilities=0.1,0.3,0.3,0.3", "--fix=key_basis_probability"
    assert optimize(*held)["same_hardware"] is None
    text = run("optimize", *held).stdout
    assert "49.5 dB, 4 levels of intensity and pulses as bright as 0.9." in text
    assert "too small for these intensities" in text


def test_a_file_is_replaced_only_on_request_and_never_by_a_plan_without_key(config_path):
    config_path.chmod(0o640)
    before = config_path.read_text()
    assert "--force" in run("optimize", "--out", config_path, code=2).stderr
    done = run("optimize", "--distance-km", 300, "--out", config_path, "--force", code=1)
    assert "no key with any block size" in done.stdout
    assert config_path.read_text() == before
    run("optimize", "--out", config_path, "--force")
    assert config_path.read_text() != before
    assert config_path.stat().st_mode & 0o777 == 0o640


def test_a_ledger_gives_the_channel_and_the_gain(tmp_path):
    """Its first blocks have other settings, and are left out."""
    tables = {
        "block": {"key_detections": 2e5},
        "channel": {"distance_km": 40, "misalignment": 0.01},
    }
    for seed, link in enumerate([{"intensities": [0.6, 0.1, 0]}, {}]):
        path = save(tmp_path / "link.toml", link=link, **tables)
        log = f"{seed}.qkdlog"
        run("simulate", "--config", path, "--out", log, "--detections", "2e6", "--seed", seed)
        run("replay", log, "--config", path, "--ledger", "runs.db", "--flush")
    truth = optimize("--config", path)
    done = run("optimize", "--fit", "runs.db", "--json")
    assert "blocks 6 to 10 of runs.db" in done.stderr
    fitted = json.loads(done.stdout)
    assert fitted["rate"] == pytest.approx(truth["rate"], rel=0.03)
    assert fitted["gain"] == pytest.approx(truth["gain"], abs=0.02)
    assert fitted["warnings"] == []
    assert "blocks 9 to 10" in run("optimize", "--fit", "runs.db", "--after", 8).stderr
    assert "no block after 10" in run("optimize", "--fit=runs.db", "--after=10", code=2).stderr
    assert "knows its own" in run("optimize", "--fit=runs.db", "--pulses=1e9", code=2).stderr


def test_a_counts_file_gives_the_gain_and_with_its_pulses_the_rate(tmp_path):
    config = make_config(channel={"distance_km": 70})
    [(result, _)] = blocks_with_truth(config, 2_500_000, seed=2)
    (tmp_path / "counts.json").write_text(json.dumps(result["counts"]))
    truth = optimize("--config", save(tmp_path / "link.toml", channel={"distance_km": 70}))
    bare = optimize("--fit", "counts.json")
    assert bare["gain"] == pytest.approx(truth["gain"], abs=0.02)
    assert "do not tell the loss" in bare["warnings"][0]
    full = optimize("--fit", "counts.json", "--pulses", result["segments"][0][1])
    assert full["rate"] == pytest.approx(truth["rate"], rel=0.04)


def test_set_changes_the_fitted_links_settings_and_invents_none(tmp_path):
    assert "today" not in optimize("--set", "channel.distance_km=50")
    rows = "0.5,0.4,71000,710,71000,710\n0.2,0.4,28980,300,28980,300\n0,0.2,20,10,20,10\n"
    (tmp_path / "counts.csv").write_text(f"mu,p,n_X,m_X,n_Z,m_Z\n{rows}")
    bases = "--set", "link.key_basis=Z", "--set", "link.key_basis_probability=0.5"
    today = optimize("--fit", "counts.csv", *bases, "--set", "security.method=joint")["today"]
    assert (today["intensities"], today["method"]) == ([0.5, 0.2, 0], "joint")
    assert today["raw_key_bits"] == 100_000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--channel paper", "paper-100km"),
        ("--intensities 7", "from 2 to 6"),
        ("--intensities 4 --method lim2014", "exactly 3"),
        ("--kappa 2", "kappa = 2.0: must be less than 1"),
        ("--kappa 1e-15 --eps-sec 1e-9", "not both"),
        ("--distance-km nan", "must be a number"),
        ("--fix intensity", "did you mean 'intensities'"),
        ("--fix intensities", "give the values"),
        ("--fix intensities=0.5,x,0", "has 'x'"),
        ("--fix intensities=0.1,free,0.5", "must fall"),
        ("--fix probabilities=0.5,0.5 --intensities 3", "has 2 values"),
        ("--pulses 1e9", "--fit"),
        ("--fit absent.json", "absent.json"),
        ("--out absent/best.toml", "does not exist"),
    ],
)
def test_bad_input_gets_a_message_with_the_rule(line, message):
    assert message in run("optimize", *line.split(), code=2).stderr
