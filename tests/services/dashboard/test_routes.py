import json
import re
import shutil
import subprocess
import time
from importlib.resources import files

import pytest
from prometheus_client.parser import text_string_to_metric_families

from qkdpost_services.dashboard.routes import Routes
from qkdpost_simulators import InterceptResend
from support.dashboard import HOSTILE, SITE, Rig, small_blocks

ALERTS = files("qkdpost_services.dashboard") / "static" / "alerts.yml"

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is absent")


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path / "ledger", stream=HOSTILE) as rig:
        yield rig


def ask(rig, target, silent_s=0, **changes):
    routes = Routes(rig.path)
    routes.heartbeat = time.monotonic() - silent_s, rig.status.to_map() | changes
    response = routes.answer(target)
    return response.status, response.body.decode()


def metrics(rig, **options):
    families = text_string_to_metric_families(ask(rig, "/metrics", **options)[1])
    return {
        " ".join([sample.name.removeprefix("qkdpost_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


def test_health_is_about_the_service_and_not_the_link(rig):
    rig.simulator.attack = InterceptResend()
    rig.close_block()
    assert ask(rig, "/healthz", idle_s=1e6) == (200, "ok\n")
    assert ask(rig, "/healthz", silent_s=4)[0] == 200
    code, text = ask(rig, "/healthz", silent_s=6)
    assert (code, "No heartbeat for 6 s" in text) == (503, True)
    code, text = ask(rig, "/healthz", storage_error="disk full")
    assert (code, "disk full" in text) == (503, True)


def test_health_is_bad_before_the_first_heartbeat(rig):
    assert Routes(rig.path).answer("/healthz").status == 503


def test_a_drawn_page_is_not_kept_while_heartbeats_are_missing(rig, monkeypatch):
    routes, now = Routes(rig.path), time.monotonic()
    routes.heartbeat = now, rig.status.to_map()
    assert routes.answer("/healthz").status == 200
    monkeypatch.setattr(time, "monotonic", lambda: now + 10)
    assert routes.answer("/healthz").status == 503


def test_metrics_keep_final_and_provisional_bits_apart(rig):
    rig.close_block(), rig.close_block()
    first, last = rig.finalize(1), rig.close_block()
    rig.book.ledger.discard(2, "verification failed")
    rig.count(100_000)
    values = metrics(rig)
    assert values["records_total"] == 1_300_000
    assert (values["blocks_total"], values["discarded_blocks_total"]) == (3, 1)
    assert values["provisional_blocks"] == 1
    assert values["key_bits final"] == first["length_bits"] > 0
    assert values["key_bits provisional"] == values["last_block_key_bits"] == last["length_bits"]
    assert values["last_block_method_key_bits joint"] == last["methods"]["joint"]["length_bits"]
    assert values["last_block_error_ratio"] == last["error_rate"]
    assert values["last_block_key_rate_hertz"] == last["key_rate_hz"]
    assert values["open_block_fill_ratio"] == pytest.approx(0.245, abs=0.005)
    assert values["eps_sec_spent"] == 3e-10
    assert values["intensity_misfit"] == values["storage_failing"] == 0


def test_metrics_tell_of_trouble_and_hold_no_users_text(rig):
    rig.close_block(swap=True, warnings=(HOSTILE,))
    values = metrics(rig, silent_s=30, storage_error=HOSTILE)
    assert values["intensity_misfit"] == values["storage_failing"] == 1
    assert values["last_block_gain_ratio 1"] > values["last_block_gain_ratio 0"]
    assert values["heartbeat_age_seconds"] >= 30
    assert not re.search("onerror|signal", ask(rig, "/metrics", storage_error=HOSTILE)[1])


def test_the_alert_rules_use_only_metrics_that_exist(rig):
    rig.close_block()
    used = set(re.findall(r"qkdpost_(\w+)", ALERTS.read_text()))
    assert used
    assert used <= set(metrics(rig, site=SITE))


@needs_promtool
def test_prometheus_accepts_the_metrics_and_the_rules(rig):
    rig.close_block()
    check = ["promtool", "check"]
    subprocess.run([*check, "rules", str(ALERTS)], check=True)
    text = ask(rig, "/metrics")[1]
    found = subprocess.run([*check, "metrics"], input=text, capture_output=True, text=True)
    # Its linter would have keys measured in bytes, and takes eps_sec for seconds.
    assert found.returncode in (0, 3)
    assert [
        line for line in found.stderr.splitlines() if not re.search('"bits"|eps_sec', line)
    ] == []


@needs_promtool
def test_each_alert_fires_on_its_own_trouble_and_none_on_a_sound_link(rig, tmp_path):
    rig.close_block()
    sound = {name: f"{value}x60" for name, value in metrics(rig).items() if " " not in name}
    troubles = {
        "Down": {"heartbeat_age_seconds": "9x60"},
        "CannotStore": {"storage_failing": "1x60"},
        "IntensitiesDoNotFit": {"intensity_misfit": "1x60"},
        "RecordsStopped": {"idle_seconds": "0+60x60"},
        "NoKey": {"last_block_key_bits": "0x60"},
        "HighErrorRate": {"last_block_error_ratio": "0.06x60"},
        "LengthNotCovered": {"last_block_covered": "0x60"},
        "LosingRecords": {"lost_batches_total": "0+1x60"},
        "ErrorCorrectionBehind": {"provisional_blocks": "0+60x60"},
    }
    assert re.findall(r"alert: Qkdpost(\w+)", ALERTS.read_text()) == list(troubles)

    def case(alert, changes):
        series = [{"series": f"qkdpost_{n}", "values": v} for n, v in (sound | changes).items()]
        firing = [{"labels": f'{{alertname="Qkdpost{alert}"}}', "value": 1}] if alert else []
        query = {"expr": "count by (alertname) (ALERTS)", "eval_time": "50m", "exp_samples": firing}
        return {"interval": "1m", "input_series": series, "promql_expr_test": [query]}

    cases = [case(None, {}), *(case(*trouble) for trouble in troubles.items())]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": cases}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "cases.yml"], check=True)


@pytest.mark.parametrize(
    ("target", "code", "words"),
    [
        ("/block?id=1", 200, "multi-photon and vacuum"),
        ("/block?id=2", 404, "the ledger holds blocks 1 to 1"),
        ("/block?id=1,000", 404, "block = 1000"),
        ("/block?id=%3Cb%3E", 400, "&lt;b&gt;"),
        ("/block?id=" + "9" * 5000, 400, "whole number"),
        ("/block", 400, "whole number"),
        ("/?last=0", 400, "whole number"),
        ("/?last=1e18", 200, "Recent blocks"),
        ("/?last=all", 200, 'aria-current="true">all'),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_page_says_what_is_wrong_with_its_address(rig, target, code, words):
    rig.close_block(1000)
    status, page = ask(rig, target)
    assert (status, words in page) == (code, True)


def test_the_state_is_still_shown_when_the_ledger_cannot_be_read(rig):
    rig.path.unlink()
    code, page = ask(rig, "/", storage_error="disk gone")
    assert (code, "disk gone" in page, "no such ledger" in page) == (503, True, True)


def test_without_a_pulse_rate_the_key_is_shown_per_raw_bit(tmp_path):
    with Rig(tmp_path / "ledger", small_blocks(link={"pulse_rate_hz": None})) as rig:
        block = rig.close_block()
        page = ask(rig, "/")[1]
        assert "last_block_key_rate_hertz" not in metrics(rig)
    assert "bit/s" not in page
    share = block["length_bits"] / sum(block["counts"]["key"]["detections"])
    assert f'Key per raw bit, provisional</h2><p class="value">{share:.1%}<' in page


@pytest.mark.parametrize("k", [2, 4, 16])
@pytest.mark.parametrize("records", [0, 1, 50_000])
def test_every_page_draws_for_any_link_and_any_fill(tmp_path, k, records):
    link = {
        "intensities": [0.8 * (n + 1) / k for n in range(k)],
        "probabilities": [1 / k] * k,
        "names": None,
    }
    with Rig(tmp_path / "ledger", small_blocks(link=link, block={"seconds": 60})) as rig:
        if records:
            rig.count(records)
        assert ask(rig, "/")[1].count("μ = ") == (k if records else 0)
        if records:
            rig.close_block(records)
            rig.book.ledger.discard(1, "unwanted")
            assert "withheld: it was discarded" in ask(rig, "/block?id=1")[1]
        assert ask(rig, "/")[0] == ask(rig, "/metrics")[0] == 200
