import os
import subprocess
import sys
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

from qkdpost.bounds import renyi
from support import CONFIG_TEXT, ROOT, rounds
from support.launcher import Launcher

settings.register_profile(
    "seeded",
    max_examples=rounds(100),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=HealthCheck,
)
settings.load_profile("seeded")


def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a process or a timeout."""
    return min(os.cpu_count() or 1, 8) + 1


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("hypothesis"):
            item.add_marker("soak")


@pytest.fixture
def shared():
    """Other people's files, which lie beside the checkout where they are available."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the folder of reference files is absent")
    return folder


@pytest.fixture
def config_path(tmp_path):
    path = tmp_path / "link.toml"
    path.write_text(CONFIG_TEXT)
    return path


@pytest.fixture(scope="session")
def launcher():
    with closing(Launcher()) as started:
        yield started


@pytest.fixture
def qkdpost_cli(tmp_path, launcher):
    """Run the real command in `tmp_path`, and check its exit code."""

    def run(*arguments, code=0, **options):
        arguments = list(map(str, arguments))
        if options:
            command = [sys.executable, "-m", "qkdpost_services", *arguments]
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        else:
            done = launcher.run(arguments, tmp_path)
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def few_price_lists(monkeypatch):
    """For tests of other things on many links: `renyi` applies only where it is quick to solve."""
    applies = renyi.applies
    monkeypatch.setattr(renyi, "applies", lambda mu: len(mu) == 2 and applies(mu))


@pytest.fixture
def trusted_dead_time(monkeypatch):
    """For tests that want every simulated click back, the first few close ones too."""
    monkeypatch.setattr("qkdpost.sifting.dead_time._ON_TRUST", 0)
