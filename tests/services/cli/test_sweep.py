import csv
import json
import sys
from dataclasses import replace

import pytest

from qkdpost import METHODS
from qkdpost_services.planning.plots import sweep_figure
from qkdpost_services.planning.request import Request
from qkdpost_services.planning.sweep import AXES, Sweep
from support import json_lines
from support.in_process import run


def sweep(*arguments, code=0):
    return run("sweep", "--workers", 1, *arguments, code=code)


@pytest.fixture(scope="module")
def every_method():
    swept = Sweep(Request(), replace(AXES["distance"], first=50, last=250, points=2), ())
    return swept, list(swept.run(0, map))


def test_every_method_lies_under_the_limit_and_is_0_beyond_its_reach(every_method):
    near, far = every_method[1]
    assert tuple(near.plans) == METHODS
    assert all(0 < plan.rate < near.limit for plan in near.plans.values())
    assert {far.limit, *(plan.rate for plan in far.plans.values())} == {0}


def test_the_plot_draws_each_rate_and_no_curve_differs_by_colour_alone(every_method):
    pytest.importorskip("matplotlib")
    swept, points = every_method
    limit, *curves = sweep_figure(swept, points).axes[0].lines
    assert limit.get_ydata()[0] == points[0].limit
    drawn = {curve.get_label().split(",")[0]: curve.get_ydata()[0] for curve in curves}
    assert drawn == {name: plan.rate for name, plan in points[0].plans.items()}
    assert len({curve.get_marker() for curve in curves}) == len(METHODS)


def test_a_point_is_what_optimize_gives_there():
    options = "--method", "II", "--distance-km", 80, "--seed", 3, "--json"
    points = json_lines(
        sweep("block-size", "--from=1e5", "--to=1e7", "--points=3", *options).stdout
    )
    assert [point["raw_key_bits"] for point in points] == [10**5, 10**6, 10**7]
    alone = json.loads(run("optimize", "--raw-key-bits", "1e7", *options).stdout)
    assert points[2]["methods"]["II"].items() <= alone.items()
    assert points[2]["asymptotic_rate"] == alone["asymptotic_rate"]


def test_held_settings_stay_and_leave_out_the_methods_that_cannot_take_them(config_path):
    for point in json_lines(sweep("--config", config_path, "--fix=all", "--json").stdout):
        assert set(point["methods"]) == set(METHODS) - {"one-decoy"}
        assert point["methods"]["joint"]["intensities"] == [0.4, 0.15, 0.0002]


def test_the_csv_forecasts_what_replay_measures_in_the_configs_order(config_path):
    link = "link.intensities=[0.15, 0.0002, 0.4]", "link.probabilities=[0.45, 0.25, 0.3]"
    config = "--config", config_path, "--set", link[0], "--set", link[1]
    config += "--set", "link.key_basis_probability=[0.75, 0.65]"
    log = config_path.with_name("run.qkdlog")
    run("simulate", *config, "--detections=2.1e6", "--key-errors", "--seed=1", "--out", log)
    [measured] = csv.DictReader(run("replay", log, *config, "--csv").stdout.splitlines())
    options = "--fix=all", "--method=guarded", "--from=25", "--points=2", "--csv"
    row, _ = csv.DictReader(sweep(*config, *options).stdout.splitlines())
    assert measured.keys() < row.keys()
    assert float(row["rate"]) == pytest.approx(int(row["length_bits"]) / int(row["pulses"]))
    per_intensity = "mu", "p", "key_detections", "test_detections", "mismatched_key", "gain"
    close = [f"{name}_{n}" for name in per_intensity for n in (0, 2)]
    for names, error in (
        ([*close, "records", "pulses", "total_loss_db"], 0.015),
        (["length_bits", "phase_error", "test_errors_0", "key_error_rate_2", "leak_bits"], 0.08),
    ):
        for name in names:
            assert float(row[name]) == pytest.approx(float(measured[name]), rel=error), name


def test_the_csv_has_the_columns_of_the_method_with_the_most_intensities():
    options = "--method=one-decoy", "--method=lim2014", "--points=2", "--to=10", "--csv"
    rows = list(csv.DictReader(sweep("loss", *options).stdout.splitlines()))
    assert [(row["loss_db"], row["method"], row["mu_2"]) for row in rows[2:]] == [
        ("10.0", "one-decoy", ""),
        ("10.0", "lim2014", "1e-06"),
    ]


def test_the_table_marks_a_length_that_is_not_covered():
    ends = "--from=150", "--to=170", "--points=2"
    text = sweep(*ends, "--method=IV", "--intensities=4", "--raw-key-bits=1e11").stdout
    near, far = (line for line in text.splitlines() if line.startswith(("150", "170")))
    assert "*" not in near
    assert far.rstrip().endswith("*")
    assert "longer than joint and renyi prove" in text


@pytest.mark.parametrize(
    ("name", "start", "first"),
    [("a.PNG", b"\x89PNG", 0), ("a.svg", b"<?xml", 0), ("a.pdf", b"%PDF", 900)],
)
def test_a_plot_has_the_format_of_its_name_even_without_any_key(config_path, name, start, first):
    pytest.importorskip("matplotlib")
    path = config_path.with_name(name)
    held = "--config", config_path, "--fix=all", "--method=joint"
    sweep(*held, "--from", first, "--to=1000", "--points=2", "--plot", path)
    assert path.read_bytes().startswith(start)


def test_without_matplotlib_the_message_comes_before_the_work(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = sweep("--plot", tmp_path / "a.png", code=1)
    assert 'pip install ".[plot]"' in done.stderr
    assert not done.stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--from 50 --to 10", "must be above --from"),
        ("--from -5", "distance_km = -5"),
        ("block-size --from 0", "from 1 to 1e15"),
        ("--distance-km 5", "what this sweep varies"),
        ("--fix intensities=0.5,0.1 --method joint", "3 or more"),
        ("--plot a.bmp", ".png"),
        ("--plot absent/a.png", "does not exist"),
    ],
)
def test_bad_input_gets_a_message_with_the_rule(line, message):
    assert message in sweep(*line.split(), code=2).stderr
