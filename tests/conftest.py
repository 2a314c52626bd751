import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

from support import CONFIG_TEXT, ROOT, rounds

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


@pytest.fixture
def qkdpost_cli(tmp_path):
    """Run the real command in `tmp_path`, and check its exit code."""

    def run(*arguments, code=0, **options):
        done = subprocess.run(
            [sys.executable, "-m", "qkdpost_services", *map(str, arguments)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            **options,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def trusted_dead_time(monkeypatch):
    """For tests that want every simulated click back, the first few close ones too."""
    monkeypatch.setattr("qkdpost.sifting.dead_time._ON_TRUST", 0)
