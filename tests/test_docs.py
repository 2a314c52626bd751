"""The examples in the README and the docs run as they are written, on free ports."""

import os
import re
import signal
import subprocess
import sys
import tempfile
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


def script_of(page):
    """A page's shell and Python examples, in the order in which a reader follows them."""
    text = page.read_text(encoding="utf-8")
    found = re.findall(r"^```(sh|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return "".join(
        code if kind == "sh" else f"python - <<'EOF'\n{code}EOF\n" for kind, code in found
    )


@pytest.fixture
def run(tmp_path):
    """Run a script in an empty folder, on free ports, and return what it prints."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "start_new_session": True}

    def run_script(script):
        with ExitStack() as stack, tempfile.TemporaryFile("w+") as printed:
            for usual in "5555", "5556", "5557", "5560", "8080", "8443", "8444":
                script = script.replace(f"127.0.0.1:{usual}", f"127.0.0.1:{reserve(stack)}")
            script += 'test -z "$(jobs -pr)"'  # or it would hold the next page's ports
            shell = ["bash", "-eo", "pipefail", "-c", script]
            process = subprocess.Popen(shell, stdout=printed, **options)
            try:
                assert process.wait() == 0, script
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            printed.seek(0)
            return printed.read()

    return run_script


# What each page's examples print, and a file that they leave.
OUTCOMES = {
    "README.md": (r"Block 1 may keep \d{3},\d{3} .*KEY \(renyi\)", "demo/bob.key"),
    "own-stack.md": (r"314,068 of 1,000,000 raw bits \(guarded, final\)", "secret.key"),
    "hardware.md": (r"\d,\d+ +final\n.* provisional\n", "bob-1.raw"),
    "sites.md": (r"\d,\d+ +final\n", "fetched.json"),
    "analysis.md": (r"measured again.*QBER: key basis.*would keep 34,543", "run.png"),
    "planning.md": (r"63\.5% more.*46\.2% more.*11\.7% more.*per pass", "rate.png"),
    "audit.md": (r"holds", "audit.toml"),
    "operations.md": (r"bob.key_secret", "curve.ledger"),
    "python.md": (r"Block 1: [1-9].*final", "arrays/bob/ledger"),
    "simulator.md": (r"^[1-9]\d+ of \d+$", None),
}


def test_every_example_is_run():
    assert {page.name for page in PAGES if script_of(page)} == {*OUTCOMES, "wire.md"}


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_pages_examples_run_alone_and_after_any_other_pages(name, run, tmp_path):
    [page] = (page for page in PAGES if page.name == name)
    printed, (expected, left) = run(script_of(page)), OUTCOMES[name]
    assert re.search(expected, printed, re.DOTALL), printed
    assert left is None or (tmp_path / left).stat().st_size
    others = re.sub("# .*", "", "".join(script_of(other) for other in PAGES if other != page))
    made = [path.name for path in tmp_path.iterdir()]
    assert [name for name in made if re.search(rf'[ "]{re.escape(name)}[\s"/]', others)] == []
    for pattern in tmp_path.glob("*.npy"):
        pattern.unlink()


def test_the_readme_shows_what_the_demo_prints(qkdpost_cli):
    shown = re.findall(r"\d[\d,.]{3,}", examples("README.md", "console")[0])
    printed = qkdpost_cli("demo", "--keys", "--blocks", 1, timeout=120).stdout
    assert len(shown) > 8
    assert all(figure in printed for figure in shown)


def test_the_wire_pages_producer_runs_and_its_keys_are_all_there_are(run, config_path, tmp_path):
    page = ROOT / "docs/wire.md"
    assert len(examples(page, "python")[0].splitlines()) <= 10
    with RunningService(config_path, ledger=tmp_path / "l") as service:
        script = script_of(page).replace("tcp://127.0.0.1:5555", service.options["ingest"])
        assert "'next': 2" in run(script)
        status = service.status()
    assert status["records"] == 4
    text = page.read_text(encoding="utf-8")
    assert [key for key in status | status["open_block"] if f"`{key}`" not in text] == []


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
    assert len(named) > 12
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
