"""The examples in the README and the docs run as they are written, on free ports."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import qkdpost
import qkdpost_services
from qkdpost.bounds import chau_ng
from qkdpost.bounds.methods import evaluate
from qkdpost.bounds.terms import binary_entropy
from qkdpost.results import bound_inputs
from qkdpost_services.cli import main
from support import ROOT
from support.service import RunningService, reserve

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.fixture
def with_free_ports():
    def replaced(text):
        for usual in "5555", "5556", "5557", "5560", "8080", "8443", "8444":
            text = text.replace(f"127.0.0.1:{usual}", f"127.0.0.1:{reserve(stack)}")
        return text

    with ExitStack() as stack:
        yield replaced


@pytest.fixture
def run(tmp_path):
    """Run a script in a folder that has the checkout's examples, and return what it prints."""
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def run_script(language, script):
        shell = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
        options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "start_new_session": True}
        with (tmp_path / "printed").open("w+") as printed:
            process = subprocess.Popen([*shell, script], stdout=printed, **options)
            try:
                assert process.wait() == 0, script
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            printed.seek(0)
            return printed.read()

    return run_script


def test_the_readme_runs(run, with_free_ports, tmp_path):
    printed = run("sh", with_free_ports("".join(examples("README.md", "sh"))))
    assert "(guarded, final)" in printed
    taken, fetched = re.findall(r'^{"keys.*', printed, re.MULTILINE)
    assert taken == fetched
    assert (tmp_path / "rate.png").is_file()
    assert run("python", examples("README.md", "python")[0]) == "34069\n"


def test_the_readme_shows_what_the_demo_prints(qkdpost_cli):
    shown = re.findall(r"\d[\d,.]{3,}", examples("README.md", "console")[0])
    printed = qkdpost_cli("demo", "--keys", "--blocks", 1, timeout=120).stdout
    assert len(shown) > 8
    assert all(figure in printed for figure in shown)


def test_the_keys_page_and_the_log_reader_run(run, tmp_path):
    run("sh", examples("docs/keys.md", "sh")[1])
    assert (tmp_path / "secret.key").stat().st_size > 30_000
    assert run("python", examples("docs/storage.md", "python")[0]).count("batch") == 46


def test_the_sites_page_runs(run, with_free_ports):
    printed = run("sh", with_free_ports("".join(examples("docs/sites.md", "sh"))))
    assert printed.count(" final\n") >= 6
    status, bits = run("python", examples("docs/sites.md", "python")[0]).split()[-2:]
    assert (status, int(bits) > 10_000) == ("final", True)


def test_the_curve_example_runs(run, with_free_ports, tmp_path):
    run("sh", with_free_ports(examples("docs/operations.md", "sh")[0]) + "wait $!")
    assert (tmp_path / "link.ledger").is_file()


def test_the_producer_and_the_python_examples_run(run, config_path, tmp_path):
    with RunningService(config_path, ledger=tmp_path / "l") as service:

        def run_against_it(script):
            for port, name in enumerate(["ingest", "publish", "control"], 5555):
                script = script.replace(f"tcp://127.0.0.1:{port}", service.options[name])
            return run("python", script)

        library, clients = examples("docs/python.md", "python")
        assert run_against_it(library).startswith("1 314160\n")
        assert run_against_it(clients) == "314068\n"
        [producer] = examples("docs/wire.md", "python")
        assert len(producer.splitlines()) <= 10
        assert "'next': 2" in run_against_it(producer)
        status = service.status()
    assert status["records"] == 3_000_004
    wire_page = (ROOT / "docs" / "wire.md").read_text(encoding="utf-8")
    assert [key for key in status | status["open_block"] if f"`{key}`" not in wire_page] == []


def test_the_smallest_config_is_valid():
    table = tomllib.loads(examples("docs/config.md", "toml")[0])
    assert qkdpost.Config(**table).method == "guarded"


def test_the_block_worked_by_hand_is_what_the_code_computes():
    source, seen, _ = bound_inputs(qkdpost.read_counts(ROOT / "docs/examples/counts.json"))
    z, bound = chau_ng._test_basis(source, seen, 9), evaluate(["II"], source, seen)["II"]
    e1, e_p = bound.single_photon_error, bound.phase_error
    computed = [source.tau0, source.tau1, *source.v0, *source.v1, *source.v2, z.L, z.E, z.delta_E]
    computed += [z.y, e1, e_p - e1, e_p, *(source.v0 + (1 - binary_entropy(e_p)) * source.v1)]
    computed += [bound.entropy, bound.length]

    section = (ROOT / "docs/theory.md").read_text(encoding="utf-8").split("## One block by hand")[1]
    cells = re.findall(r"\| ([-−\d., ]+) \|$", section.split("\n## ")[0], re.MULTILINE)
    printed = [text for cell in cells for text in cell.replace("−", "-").split(", ")]
    for text, value in zip(printed, computed, strict=True):
        assert float(text.replace(",", "")) == round(float(value), len(text.partition(".")[2]))


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in qkdpost.__all__ + qkdpost_services.__all__ if name not in text] == []


def test_the_tests_that_the_operations_page_names_exist():
    rows = (ROOT / "docs/operations.md").read_text(encoding="utf-8").split("\n## ")[2]
    named = re.findall(r"`(\w+)`", "".join(re.findall(r"\| (`[\w`, ]+) \|$", rows, re.MULTILINE)))
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert len(named) > 15
    assert [name for name in named if not re.search(rf"def test_\w*{name}", sources)] == []


@pytest.mark.parametrize("name", ["", "-alice", "-bob", "-kme"])
def test_a_systemd_unit_gives_its_command_what_that_takes(name):
    unit = (ROOT / f"services/qkdpost_services/qkdpost{name}.service").read_text()
    [line] = re.findall(r"^ExecStart=(.*)", unit.replace("\\\n", ""), re.MULTILINE)
    options = main.get_command(None, line.split()[1]).params
    known = {flag for option in options for flag in option.opts}
    needed = {option.opts[0] for option in options if option.required}
    assert set() < needed <= set(re.findall(r"--[\w-]+", line)) <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_simulators_examples_with_tags_run(run):
    [commands] = (each for each in examples("docs/simulator.md", "sh") if "--tags" in each)
    run("sh", f"qkdpost init\n{commands}")
    bits, entropy, secret, allowed = run(
        "python", examples("docs/simulator.md", "python")[-1]
    ).split()
    assert int(bits) >= float(entropy) > float(secret) > int(allowed) > 10_000
