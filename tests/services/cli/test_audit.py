import re

from qkdpost_simulators.audit import from_tags
from support import ROOT, json_lines, old_rules
from support.cluster import dask_cluster
from support.in_process import run


def test_the_findings_are_the_same_on_one_core_on_two_and_on_a_cluster(qkdpost_cli, config_path):
    def findings(*flags):
        scenarios = "--attack=none", "--attack=intercept-resend:0.1,below=0.04"
        common = "--config", config_path, "--blocks=12000", "--method=joint", *scenarios, "--json"
        return json_lines(qkdpost_cli("audit", *common, *flags).stdout)

    alone = findings("--workers=1")
    assert {(each["applied"], each["verdict"]) for each in alone} == {(12_000, "holds")}
    assert len({each["mean_bound"] for each in alone}) == 12
    assert findings("--workers=2") == alone
    with dask_cluster() as address:
        assert findings("--scheduler", address) == alone


def test_the_table_shows_every_method_within_eighty_columns(qkdpost_cli, config_path):
    flags = "--blocks=300", "--workers=1", "--check", "--no-tags"
    page = qkdpost_cli("audit", "--config", config_path, *flags)
    titles = re.findall(r"^(\S+), ε", page.stdout, re.MULTILINE)
    assert titles == [
        "I",
        "II",
        "III",
        "IV",
        "best-of-four",
        "joint",
        "guarded",
        "lim2014",
        "renyi",
    ]
    assert "No bound was shown to be wrong more often" in page.stdout
    assert "needs more --blocks" in page.stdout
    assert max(map(len, page.stdout.splitlines())) <= 80


def test_check_fails_on_method_iv_at_the_settings_that_break_it(qkdpost_cli):
    config = ROOT / "docs/examples/method-iv.toml"
    flags = "--config", config, "--attack=none", "--eps-sec=1e-10", "--blocks=5e4", "--workers=1"
    done = qkdpost_cli("audit", *flags, "--method=II", "--method=IV", "--check", code=1)
    assert re.search(r"1-photon error rate +[1-9].*3\.0e-11 +exceeded", done.stdout)
    assert "wrong more often than claimed: IV\n" in done.stderr


def test_the_scenarios_from_tags_pass_today_and_fail_under_an_old_rule(config_path, monkeypatch):
    names = "tags-active", "tags-fading"
    scenarios = [each for each in from_tags.TAG_SCENARIOS if each.name in names]
    monkeypatch.setattr(from_tags, "TAG_SCENARIOS", scenarios)
    audit = "audit", "--config", config_path, "--blocks=10", "--method=guarded", "--workers=1"
    page = run(*audit, "--check").stdout
    assert re.search(r"^tags-active +[\d,]+ +[\d,]+ +guarded +within the truth", page, re.M)
    assert re.search(r"^tags-fading +[\d,]+ +0 +no key", page, re.M)
    assert "tags-fading: Bob's two outcomes in basis X are not equally likely" in page
    assert max(map(len, page.splitlines())) <= 80

    old_rules.check_the_balance_only_at_the_lock(monkeypatch)
    done = run(*audit, "--check", code=1)
    assert re.search(r"^tags-fading +[\d,]+ +[\d,]+ +guarded +too long", done.stdout, re.M)
    assert "wrong more often than claimed: guarded\n" in done.stderr


def test_an_attack_that_sets_photons_also_runs_from_tags_unless_told_not_to(config_path):
    def scenarios(*flags):
        common = "--config", config_path, "--blocks=10", "--method=joint", "--workers=1", "--json"
        return {each["scenario"] for each in json_lines(run("audit", *common, *flags).stdout)}

    name = "intercept-resend:0.1,photons=2"
    assert scenarios("--attack", name) == {name, f"tags-passive {name}", f"tags-active {name}"}
    assert scenarios("--attack", name, "--no-tags") == {name}
