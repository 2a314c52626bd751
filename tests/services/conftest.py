import shutil
import tempfile
from pathlib import Path

import pytest
import zmq

from support import CONFIG_TEXT
from support.ledgers import write_ledger
from support.service import RunningService, raw_socket


@pytest.fixture
def small_config(tmp_path):
    """A config file with blocks of 100 key detections."""
    path = tmp_path / "small.toml"
    path.write_text(CONFIG_TEXT.replace("1_000_000", "100"))
    return path


@pytest.fixture
def context():
    made = zmq.Context()
    yield made
    made.destroy(linger=0)


@pytest.fixture
def service(small_config, tmp_path):
    with RunningService(small_config, ledger=tmp_path / "link.ledger") as running:
        yield running


@pytest.fixture
def dealer(service, context):
    socket = raw_socket(context, zmq.DEALER)
    socket.connect(service.options["ingest"])
    return socket


@pytest.fixture(scope="session")
def sample_ledger(tmp_path_factory):
    return write_ledger(tmp_path_factory.mktemp("sample") / "link.ledger")


@pytest.fixture
def four_blocks(sample_ledger, tmp_path):
    """A ledger of this test's own. Blocks 1 to 3 are final, 4 is provisional, and one is open."""
    return shutil.copy(sample_ledger, tmp_path / "link.ledger")


@pytest.fixture
def open_folder():
    """A folder that a second user can reach, as pytest's own are not."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o775)
        yield Path(name)
        Path(name).chmod(0o775)
