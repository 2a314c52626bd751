import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

from support import CONFIG_TEXT, ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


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
