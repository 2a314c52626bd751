import signal
import subprocess
import sys
import time

import pytest
import zmq

from qkdpost import Engine, read_config, replay
from qkdpost_services.console import pacing
from qkdpost_simulators import InterceptResend, LinkSimulator
from support import CONFIG_TEXT
from support.service import RunningService

SMALL_BLOCKS = CONFIG_TEXT.replace("1_000_000", "40_000")


@pytest.fixture
def simulate(qkdpost_cli, config_path):
    config_path.write_text(SMALL_BLOCKS)
    return lambda *flags, code=0: qkdpost_cli(
        "simulate", "--config", config_path, *flags, code=code
    )


def expected_blocks(config_path, detections, **options):
    config = read_config(config_path)
    engine, batches = Engine(config), LinkSimulator(config, **options).batches(detections)
    return [result for batch in batches for result in engine.feed(batch)]


@pytest.mark.parametrize("name", ["run.qkdlog", "run.csv"])
def test_a_log_replays_to_the_simulators_blocks(simulate, config_path, tmp_path, name):
    done = simulate("--out", name, "--detections", "2e5", "--seed", 7)
    blocks = list(replay(tmp_path / name, config=read_config(config_path)))
    assert blocks == expected_blocks(config_path, 200_000, seed=7)
    assert len(blocks) == 2
    assert "errors" not in blocks[0]["counts"]["key"]
    assert (done.stdout, (tmp_path / name).stat().st_mode & 0o777) == ("", 0o600)
    assert f"200,000 records of stream {blocks[0]['stream']}, with --seed 7" in done.stderr


def test_the_options_reach_the_simulator(simulate, config_path, tmp_path):
    flags = "--attack intercept-resend:0.5,start=5e4 --key-errors --true-intensities 0.41,0.14,0"
    done = simulate("--out", "run.qkdlog", "--detections", "1e5", *flags.split())
    assert list(
        replay(tmp_path / "run.qkdlog", config=read_config(config_path))
    ) == expected_blocks(
        config_path,
        100_000,
        seed=int(done.stderr.split("--seed ")[1].strip(".\n")),
        attack=InterceptResend(0.5, start=50_000),
        key_errors=True,
        true_intensities=[0.41, 0.14, 0],
    )


def test_a_longer_run_into_a_service_continues_the_shorter_one(simulate, config_path, tmp_path):
    with RunningService(config_path, ledger=tmp_path / "ledger.db") as service:
        for detections in 100_000, 250_000:
            simulate("--ingest", service.options["ingest"], "--detections", detections, "--seed", 1)
        assert service.status()["records"] == 250_000
        served = [block["counts"] for block in service.blocks()]
    assert served == [block["counts"] for block in expected_blocks(config_path, 250_000, seed=1)]


def test_real_time_takes_as_long_as_the_links_clock_says(simulate, config_path):
    config_path.write_text(SMALL_BLOCKS.replace("1e9", "1e6"))
    drawn = LinkSimulator(read_config(config_path), seed=1).draw(12_000)
    start = time.monotonic()
    simulate("--out", "run.qkdlog", "--detections", 12_000, "--seed", 1, "--realtime")
    assert time.monotonic() - start > drawn.pulses[-1] / 1e6 - 0.06 > 1.5


def test_pacing_counts_from_the_first_batch_and_does_not_drift(config_path, monkeypatch):
    class Clock:
        now = 100.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.001

    monkeypatch.setattr(pacing, "time", clock := Clock())
    batches = LinkSimulator(read_config(config_path), seed=1).batches(3_000, size=100)
    offsets = []
    for batch in pacing.paced(batches, 1e5, stopped=lambda: False):
        clock.now += 0 if offsets else 30  # the service is late
        offsets.append(clock.now - batch.pulses[-1] / 1e5)
    assert offsets == pytest.approx([offsets[0]] * 30, abs=0.002)


def start(config_path, *flags):
    command = [sys.executable, "-m", "qkdpost_services", "simulate", f"--config={config_path}"]
    return subprocess.Popen([*command, *flags], stderr=subprocess.PIPE, text=True)


def test_an_endless_run_publishes_until_it_is_interrupted(config_path):
    with start(config_path, "--publish=tcp://127.0.0.1:*", "--realtime") as process:
        try:
            address = process.stderr.readline().split()[-1].rstrip(".")
            with zmq.Context() as context, context.socket(zmq.SUB) as socket:
                socket.linger, socket.rcvtimeo = 0, 60_000
                socket.subscribe(b"")
                socket.connect(address)
                assert [socket.recv_multipart()[0] for _ in range(3)] == [b"records"] * 3
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()
        assert "Made " in process.stderr.read()


def terminate_while_writing(config_path, out, *flags):
    config_path.write_text(SMALL_BLOCKS.replace("1e9", "1e7"))
    out.write_text("earlier")
    with start(config_path, f"--out={out}", "--realtime", *flags) as process:
        while process.poll() is None:
            if any(draft.stat().st_size > 10_000 for draft in out.parent.glob(".*.part")):
                break
        process.terminate()
        return process.communicate(timeout=60)[1], process.returncode


def test_an_endless_run_keeps_its_log_when_it_is_ended(config_path, tmp_path):
    message, code = terminate_while_writing(config_path, tmp_path / "run.qkdlog")
    blocks = replay(tmp_path / "run.qkdlog", config=read_config(config_path), flush=True)
    assert f"Made {sum(block['records'] for block in blocks):,} records" in message
    assert code == 0


def test_a_run_that_is_cut_short_leaves_the_earlier_file(config_path, tmp_path):
    _, code = terminate_while_writing(config_path, tmp_path / "run.qkdlog", "--detections=1e7")
    assert (code, (tmp_path / "run.qkdlog").read_text()) == (1, "earlier")
    assert {path.name for path in tmp_path.iterdir()} == {"link.toml", "run.qkdlog"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--detections 5", "say where the records go"),
        ("--out run.csv", "say how many records"),
        ("--out run.csv --detections 1e17", "needs at least 900,000,000.0 GB"),
        ("--out run.csv --detections 5 --attack psn", "did you mean 'pns'"),
        ("--out run.csv --detections 5 --tags a.ptu --pattern a.bin", "--tags goes without --out"),
        ("--out run.csv --detections 5 --true-intensities 0.4,x", "must be numbers"),
    ],
)
def test_bad_input_leaves_an_earlier_file_as_it_was(simulate, tmp_path, flags, message):
    (tmp_path / "run.csv").write_text("earlier")
    assert message in simulate(*flags.split(), code=2).stderr
    assert (tmp_path / "run.csv").read_text() == "earlier"


def test_real_time_needs_the_pulse_rate(simulate, config_path):
    config_path.write_text(SMALL_BLOCKS.replace("pulse_rate_hz = 1e9", ""))
    assert "needs link.pulse_rate_hz" in simulate("--out=a.csv", "--realtime", code=2).stderr
