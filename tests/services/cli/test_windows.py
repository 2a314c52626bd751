"""The commands without POSIX's own names, and with cp1252 output. Real Windows is not run."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost_services.cli import COMMANDS
from qkdpost_services.storage.ledger.writer import Ledger
from support import ROOT
from support.service import PATIENCE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-in needs /proc")

WINDOWS = [sys.executable, "-P", "-X", "warn_default_encoding"]
# One process for many commands, which would otherwise spend their time starting Python.
SHELL = f"""
import runpy, shlex, sys
runpy.run_path({str(ROOT / "tests/support/windows.py")!r})["pretend"]()
from qkdpost_services.cli import main
for line in sys.argv[1:]:
    try:
        main(shlex.split(line), prog_name="qkdpost")
    except SystemExit as end:
        if end.code:
            raise
"""


def on_windows(folder, *lines, code=0, **options):
    done = subprocess.run(
        [*WINDOWS, "-c", SHELL, *lines], cwd=folder, capture_output=True, **options
    )
    assert done.returncode == code, done.stderr.decode("cp1252")
    assert b"Traceback" not in done.stderr
    return done


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    on_windows(
        folder,
        "init",
        "simulate --config link.toml --detections 2e4 --seed 1 --tags bob.ptu --pattern alice "
        "--sift-config bench.toml",
    )
    return folder


def test_every_offline_command_runs(bench):
    random = np.random.default_rng(1)
    (bench / "key").write_bytes(random.bytes(125_000))
    (bench / "seed").write_bytes(random.bytes(250_000))
    sift = "sift bob.ptu --pattern alice --config bench.toml --out run.qkdlog --bob-key b.key"
    plan = "--config link.toml --method lim2014 --fix all"
    lines = [
        *["tags bob.ptu", sift, sift],
        "replay run.qkdlog --config bench.toml --ledger sifted",
        "close --ledger sifted",
        "cut --key b.key --ledger sifted --block 1 --out block",
        "discard --ledger sifted --block 1 --reason 'ошибка ε'",
        *["simulate --config link.toml --detections 2.2e6 --seed 1 --out big.qkdlog"] * 2,
        *["simulate --config link.toml --detections 100 --out run.csv"] * 2,
        "replay big.qkdlog run.csv --config link.toml --ledger ledger --workers 1",
        "finalize --ledger ledger --block 1 --leak-bits 200000",
        "amplify --ledger ledger --block 1 --key key --seed seed --out secret",
        "blocks --ledger ledger",
        *["report --ledger ledger --out report.html"] * 2,
        f"keylength {ROOT / 'docs/examples/counts.json'}",
        "keygen pair",
        f"optimize {plan} --out best.toml",
        f"sweep {plan} --points 2 --workers 1",
        "demo --blocks 1",
        *[f"{name} --help" for section in COMMANDS.values() for name in section],
    ]
    done = on_windows(bench, *lines)
    assert b"epsilon_sec" in done.stdout
    assert b"simulator -> tcp" in done.stderr
    assert (bench / "secret").stat().st_size > 1000
    assert "ошибка ε" in on_windows(bench, "blocks --ledger sifted --csv").stdout.decode()


def test_tags_are_the_same_bytes_from_a_file_or_a_pipe(bench, qkdpost_cli):
    expected = json.loads(qkdpost_cli("tags", bench / "bob.ptu", "--json").stdout)
    data = (bench / "bob.ptu").read_bytes()
    done = on_windows(bench, "tags bob.ptu --json", "tags - --json", input=data)
    assert list(map(json.loads, done.stdout.splitlines())) == [expected] * 2


def test_ctrl_c_ends_the_wait_for_a_silent_pipe(bench):
    line = "sift - --pattern alice --config bench.toml --out piped.qkdlog"
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*WINDOWS, "-c", SHELL, line], cwd=bench, **pipes) as process:
        try:
            process.stdin.write((bench / "bob.ptu").read_bytes())
            process.stdin.flush()
            assert b"Locked" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()
    assert (bench / "piped.qkdlog").exists()


@pytest.mark.parametrize(
    ("option", "message"),
    [("--control ipc://control", b"has no ipc://"), ("--http 127.0.0.1:0", b"needs a POSIX")],
)
def test_what_cannot_work_there_says_so(option, message, bench):
    line = f"serve --config link.toml --record served.qkdlog {option}"
    assert message in on_windows(bench, line, code=2).stderr


def test_the_lock_is_the_flock_of_earlier_releases_and_leaves_its_file_alone(tmp_path):
    import fcntl

    (lock := tmp_path / "ledger.lock").write_text("kept")
    with lock.open() as theirs:
        with Ledger(tmp_path / "ledger"), pytest.raises(BlockingIOError):
            fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(InputError, match="is in use"):
            Ledger(tmp_path / "ledger")
    assert lock.read_text() == "kept"
