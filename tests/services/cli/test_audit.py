import re

from support import ROOT, json_lines
from support.cluster import dask_cluster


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
    page = qkdpost_cli("audit", "--config", config_path, "--blocks=300", "--workers=1", "--check")
    titles = re.findall(r"^(\S+), ε", page.stdout, re.MULTILINE)
    assert titles == ["I", "II", "III", "IV", "best-of-four", "joint", "guarded", "lim2014"]
    assert "No bound was shown to be wrong more often" in page.stdout
    assert "needs more --blocks" in page.stdout
    assert max(map(len, page.stdout.splitlines())) <= 80


def test_check_fails_on_method_iv_at_the_settings_that_break_it(qkdpost_cli):
    config = ROOT / "docs/examples/method-iv.toml"
    flags = "--config", config, "--attack=none", "--eps-sec=1e-10", "--blocks=5e4", "--workers=1"
    done = qkdpost_cli("audit", *flags, "--method=II", "--method=IV", "--check", code=1)
    assert re.search(r"1-photon error rate +[1-9].*3\.0e-11 +exceeded", done.stdout)
    assert "wrong more often than claimed: IV\n" in done.stderr
