import pytest
import zmq

from support import CONFIG_TEXT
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
