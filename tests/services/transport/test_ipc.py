"""libzmq removes whatever is at an ipc path before it binds there."""

import socket
from pathlib import Path

import pytest

from qkdpost import InputError
from qkdpost_services import LedgerReader, Publisher
from support.service import RunningService


@pytest.fixture(autouse=True)
def short_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["notes", "@notes", "n" * 200], ids=["plain", "abstract", "long"])
def test_an_ipc_address_never_replaces_a_file(name):
    Path(name).write_text("kept")
    with pytest.raises(InputError, match="is not a socket"):
        Publisher(f"ipc://{name}", "s")
    assert Path(name).read_text() == "kept"


def test_a_path_is_not_cut_short_at_a_null():
    Path("notes").write_text("kept")
    with pytest.raises(InputError, match="an address must be"):
        Publisher("ipc://notes\0.socket", "s")
    assert Path("notes").read_text() == "kept"


@pytest.mark.parametrize("target", ["notes", "nothing", "stale"])
def test_an_ipc_address_never_replaces_a_link(target):
    Path("notes").touch()
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("stale")
    Path("link").symlink_to(target)
    with pytest.raises(InputError, match="is not a socket"):
        Publisher("ipc://link", "s")
    assert Path("link").readlink() == Path(target)


@pytest.mark.parametrize("kind", ["listening", "overrun", "datagram"])
def test_another_programs_socket_is_left_to_it(kind):
    style = socket.SOCK_DGRAM if kind == "datagram" else socket.SOCK_STREAM
    with socket.socket(socket.AF_UNIX, style) as theirs, socket.socket(socket.AF_UNIX) as caller:
        theirs.bind("theirs")
        if kind != "datagram":
            theirs.listen(0)
        if kind == "overrun":
            caller.connect("theirs")
        Path("same").hardlink_to("theirs")
        with pytest.raises(InputError, match="already in use"):
            Publisher("ipc://theirs", "s")
        assert Path("theirs").samefile("same")


def test_closing_leaves_a_file_that_has_taken_the_path():
    with Publisher("ipc://path", "s"):
        Path("path").unlink()
        Path("path").write_text("kept")
    assert Path("path").read_text() == "kept"


def test_no_command_binds_over_a_ledger(small_config, qkdpost_cli):
    serve = "serve", "--config", small_config, "--ledger", "l", "--subscribe", "ipc://in"
    for command in (
        *[(*serve, option) for option in ("--ingest", "--publish", "--control")],
        ("simulate", "--config", small_config, "--detections", 10, "--timeout", 0, "--publish"),
    ):
        assert "l is not a socket" in qkdpost_cli(*command, "ipc://l", code=2, timeout=30).stderr
        with LedgerReader("l") as ledger:
            assert list(ledger.blocks()) == []


def test_the_sockets_of_a_killed_service_are_bound_again(small_config):
    paths = {name: f"ipc://{name}" for name in ("ingest", "publish", "control")}
    with RunningService(small_config, ledger="l", **paths) as service:
        service.kill()
        assert all(Path(name).is_socket() for name in paths)
        service.start()
        with service.producer("s") as producer:
            producer.send([1], [0x80])
        assert service.status()["records"] == 1
