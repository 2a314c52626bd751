"""The systemd unit, played through: its restart rule, and the modes that its files get."""

import configparser
import os
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from qkdpost_services.storage.bookkeeper import Bookkeeper
from qkdpost_simulators import LinkSimulator
from support import ROOT, make_config
from support.ledgers import LOAD_ALL
from support.service import RunningService

SERVICE, MEMBER = 61001, 61002  # user ids, each with a group of the same number


@pytest.fixture(scope="module")
def unit():
    parser = configparser.ConfigParser(interpolation=None)
    parser.read(ROOT / "services/qkdpost_services/qkdpost.service")
    return parser


def test_the_unit_restarts_after_a_busy_port(unit, config_path, qkdpost_cli):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        qkdpost_cli(
            "serve", "--config", config_path, "--control", f"tcp://127.0.0.1:{port}", code=2
        )
    service = unit["Service"]
    assert service["Restart"] == "on-failure"
    assert "RestartPreventExitStatus" not in service
    assert "SuccessExitStatus" not in service
    assert unit["Unit"]["StartLimitIntervalSec"] == "0"


@pytest.mark.parametrize(("umask", "mode"), [(None, 0o660), (0o022, 0o644), (0o077, 0o600)])
def test_the_umask_decides_who_may_write_a_ledger(umask, mode, unit, tmp_path):
    before = os.umask(umask or int(unit["Service"]["UMask"], 8))
    try:
        with Bookkeeper(make_config(), tmp_path / "l", None):
            modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}
    finally:
        os.umask(before)
    assert {"l", "l-wal", "l-shm"} <= modes.keys()
    assert set(modes.values()) == {mode}


def as_user(user, umask, code, ledger):
    """Run code as a user in the service's group. Our own files may be closed to that user."""
    script = f"""{LOAD_ALL}
ledger, draw = {str(ledger)!r}, random.Random(1).randbytes
os.umask({umask}); os.setgroups([{SERVICE}]); os.setgid({user}); os.setuid({user})
{code}
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can play two users")
def test_the_group_can_amplify_and_the_service_starts_after_it(unit, config_path):
    umask = int(unit["Service"]["UMask"], 8)
    with tempfile.TemporaryDirectory() as folder:  # pytest's own are closed to other users
        os.chown(folder, SERVICE, SERVICE)
        Path(folder).chmod(int(unit["Service"]["StateDirectoryMode"], 8))
        ledger = Path(folder) / "link.ledger"
        as_user(SERVICE, umask, "Ledger(ledger).close()", ledger)
        with RunningService(config_path, ledger=ledger) as service:
            drawn = LinkSimulator(make_config(), seed=1).draw(2_500_000)
            with service.producer("s") as producer, service.control() as control:
                producer.send(drawn.pulses, drawn.codes)
                producer.flush()
                control.finalize(1, 190_000)
            hashing = "assert amplify(draw(125_000), draw(250_000), ledger=ledger, block=1)"
            as_user(MEMBER, 0o022, hashing, ledger)
            assert service.stop() == 0
        as_user(MEMBER, 0o022, hashing, ledger)
        # A member's process that dies leaves its own -wal and -shm behind.
        as_user(
            MEMBER,
            0o022,
            "db = sqlite3.connect(ledger); db.execute('PRAGMA user_version'); os._exit(0)",
            ledger,
        )
        assert Path(f"{ledger}-shm").stat().st_uid == MEMBER
        as_user(SERVICE, umask, "Ledger(ledger).close()", ledger)
