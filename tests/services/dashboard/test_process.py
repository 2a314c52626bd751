import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from qkdpost_services.dashboard import Dashboard
from support.dashboard import Rig, connect, fetch, fetch_until
from support.service import RunningService

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def children(pid):
    stats = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            stats.append((int(path.parent.name), path.read_text().rpartition(")")[2].split()))
        except OSError:
            continue
    return [child for child, fields in stats if int(fields[1]) == pid and fields[0] != "Z"]


@pytest.fixture
def service(config_path, tmp_path):
    with RunningService(config_path, ledger=tmp_path / "ledger", http="127.0.0.1:0") as service:
        service.url = service.serving["http"]
        assert fetch(service.url, "/healthz").text == "ok\n"
        yield service


def test_port_and_ledger_are_free_for_a_restart_after_sigkill(service):
    service.options["http"] = service.url.removeprefix("http://")
    service.kill()
    service.start()
    assert fetch(service.url, "/healthz").status == 200
    assert service.stop() == 0
    with pytest.raises(ConnectionRefusedError):
        connect(service.url)
    assert all(line.startswith("{") for line in service.lines)


@needs_proc
def test_the_server_yields_to_the_service_and_is_replaced_if_it_dies(service):
    [server] = children(service.process.pid)
    ours, theirs = (os.getpriority(os.PRIO_PROCESS, pid) for pid in (service.process.pid, server))
    assert theirs > ours or theirs == 19
    assert os.getpgid(server) != os.getpgid(service.process.pid)  # where Ctrl-C goes
    held = []
    for path in Path(f"/proc/{server}/fd").iterdir():
        with suppress(FileNotFoundError):  # it may close a connection meanwhile
            held.append(path.readlink().name)
    assert held
    assert "ledger.lock" not in held

    os.kill(server, signal.SIGKILL)
    assert fetch(service.url, "/healthz").status == 200
    assert children(service.process.pid) not in ([], [server])


def test_a_frozen_service_is_unhealthy_until_it_thaws(service):
    service.process.send_signal(signal.SIGSTOP)
    fetch_until(service.url, "/healthz", lambda response: response.status == 503)
    assert "No heartbeat for" in fetch(service.url).text
    service.process.send_signal(signal.SIGCONT)
    fetch_until(service.url, "/healthz", lambda response: response.status == 200)


def test_a_frozen_server_holds_up_neither_heartbeats_nor_the_end(tmp_path):
    with Rig(tmp_path / "ledger") as rig, Dashboard("127.0.0.1:0", rig.path, False) as dashboard:
        status = rig.status.to_map() | {"warnings": [{"time": 0, "text": "w" * 200_000}]}
        server = dashboard._server
        server.send_signal(signal.SIGSTOP)
        for _ in range(1000):  # each is more than a pipe holds
            dashboard.update(status)
        server.send_signal(signal.SIGCONT)
        dashboard.update(rig.status.to_map() | {"storage_error": "the latest"})
        fetch_until(dashboard.url, "/healthz", lambda response: "the latest" in response.text)
        server.send_signal(signal.SIGSTOP)
        dashboard.update(status)
    assert server.returncode == -signal.SIGKILL


def test_serve_refuses_a_public_dashboard_without_the_flag(qkdpost_cli, config_path):
    done = qkdpost_cli("serve", "--config", config_path, "--http", "0.0.0.0:0", code=2)
    assert "--insecure" in done.stderr
