import json
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.config.writer import config_text
from qkdpost.records import ERROR, INTENSITY
from qkdpost.sifting.pattern_checks import NOT_SECRET
from qkdpost_services.console.follow import live_tags
from support import json_lines
from support.clicks import bench as made_bench
from support.clicks import with_dead_time
from support.in_process import run
from support.service import PATIENCE, RunningService
from support.tags import simulate, swabian_bytes

SIFT = "sift", "--format", "swabian", "--pattern", "alice", "--config", "bench.toml", "--json"
KEYS = "--alice-key", "a.key", "--bob-key", "b.key"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lay_out(folder, bench):
    config = bench.config.replace(block={"key_detections": 4000})
    (folder / "bench.toml").write_text(config_text(config))
    (folder / "alice").write_bytes(bench.pattern.tobytes())
    (folder / "bob").write_bytes(data := swabian_bytes(bench.tags))
    return data


@contextmanager
def sifting(*arguments, **options):
    command = [sys.executable, "-m", "qkdpost_services", *SIFT, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def summary_of(process):
    assert process.wait(PATIENCE) == 0, process.stderr.read()
    return json.loads(process.stdout.read())


def test_from_simulated_files_to_a_blocks_raw_key(tmp_path, config_path):
    files = "--tags", "bob.ptu", "--pattern", "alice.npy", "--sift-config", "bench.toml"
    run("simulate", "--config", config_path, "--detections", "2e4", "--drift-ppm", "-20", *files)
    held = json.loads(run("tags", "bob.ptu", "--json").stdout)
    assert (list(held["clicks"]), held["sync"], held["overflows"]) == (list("1234"), 0, 0)
    assert f"{held['clicks']['3']:,}" in run("tags", "bob.ptu").stdout

    config = "--config", "bench.toml"
    sift = "sift", "bob.ptu", "--pattern", "alice.npy", *config, *KEYS, "--out"
    assert "counted twice" in run(*sift, "run.csv", code=2).stderr
    done = run(*sift, "run.qkdlog")
    assert "chance of a false lock is below 1e-" in done.stderr
    assert f"Of {sum(held['clicks'].values()):,} clicks" in done.stdout
    replayed = run("replay", "run.qkdlog", *config, "--flush", "--ledger", "ledger", "--json")
    (block,) = json_lines(replayed.stdout)
    cut = run("cut", "--key", "b.key", "--ledger", "ledger", "--block", 1, "--out", "b1", "--json")
    key_bits = sum(block["counts"]["key"]["detections"])
    assert json.loads(cut.stdout) == {"block": 1, "key_bits": key_bits}
    assert (tmp_path / "b1").read_bytes() == (tmp_path / "b.key").read_bytes()


@pytest.mark.usefixtures("trusted_dead_time")
def test_a_service_counts_what_the_simulator_knows_to_be_true(tmp_path):
    bench = simulate(double_clicks=0)
    lay_out(tmp_path, bench)
    with RunningService("bench.toml", ledger="ledger") as service:
        summary = json.loads(run(*SIFT, "bob", "--ingest", service.options["ingest"]).stdout)
        assert service.status()["records"] == summary["records"]
        blocks = service.blocks()
    assert len(blocks) == summary["key_bits"] // 4000 > 1
    for block in blocks:
        ((first, last),) = block["segments"]
        codes = bench.true_codes()[(bench.pulses >= first) & (bench.pulses <= last)]
        key, test = (codes[codes & 0x30 == bases] for bases in (0, 0x30))
        true = [
            np.bincount(c & INTENSITY, minlength=3) for c in (key, test, test[test & ERROR > 0])
        ]
        counts = block["counts"]
        counted = [counts["key"]["detections"], *counts["test"].values()]
        assert counted == np.array(true).tolist()


@pytest.mark.parametrize("added", [0, 501])
def test_a_pattern_that_is_a_little_longer_in_front_gives_no_second_key(tmp_path, added):
    bench = simulate(double_clicks=0)
    lay_out(tmp_path, bench)
    with RunningService("bench.toml", ledger="ledger") as service:
        for front in 0, added:
            pattern = np.append(bench.pattern[::-1][:front], bench.pattern)
            lay_out(tmp_path, replace(bench, pattern=pattern))
            run(*SIFT, "bob", "--ingest", service.options["ingest"])
        run("close", "--control", service.options["control"])
        *earlier, last = service.blocks()
    assert not any("misfit" in block for block in earlier)
    assert ("renumbered" in last.get("misfit", "")) == bool(added)


def test_following_a_growing_file_through_a_restart(tmp_path):
    data = lay_out(tmp_path, simulate(60_000, link=(("pulse_rate_hz", 1e6),), double_clicks=0.05))
    whole = json.loads(run(*SIFT, "bob", "--out", "whole.qkdlog").stdout)
    with RunningService("bench.toml", ledger="ledger") as service:
        live = "live", "--follow", "--ingest", service.options["ingest"], *KEYS
        with sifting(*live) as first:
            assert b"Waiting for live" in first.stderr.readline()
            (tmp_path / "live").write_bytes(data[:400_003])
            service.wait_until(lambda status: status["records"] > 9000)
            run("cut", "--key", "a.key", "--ledger", "ledger", "--block", 1, "--out", "a1")
        with sifting(*live) as second, (tmp_path / "live").open("ab", buffering=0) as file:
            assert b"Locked" in second.stderr.readline()
            file.write(data[400_003:])
            second.send_signal(signal.SIGINT)
            summary = summary_of(second)
        assert service.status()["records"] == summary["records"] == whole["records"]
        for block in service.blocks():
            run(
                "cut",
                "--key",
                "b.key",
                "--ledger",
                "ledger",
                "--block",
                block["block"],
                "--out",
                "b",
            )
    assert len(np.load("a.key.npy")) == summary["key_bits"]


@pytest.mark.parametrize("name", ["-", "pipe"])
def test_a_pipe_is_read_until_it_closes(tmp_path, name):
    data = lay_out(tmp_path, simulate())
    whole = json.loads(run(*SIFT, "bob", "--out", "whole.qkdlog").stdout)
    os.mkfifo("pipe")
    with sifting(name, "--follow", "--out", "run.qkdlog", stdin=subprocess.PIPE) as process:
        with process.stdin if name == "-" else (tmp_path / name).open("wb") as pipe:
            pipe.write(data)
        summary = summary_of(process)
    assert (summary["stream"], summary["records"]) == (whole["stream"], whole["records"])


@pytest.mark.parametrize("replaced", [False, True])
def test_a_followed_file_that_starts_again_is_refused(tmp_path, replaced):
    (path := tmp_path / "bob").write_bytes(bytes(32))
    with live_tags(path, "swabian", follow=True) as reader:
        if replaced:
            path.unlink()
        path.write_bytes(b"")
        with pytest.raises(InputError, match="cut short or replaced"):
            list(reader)


def test_a_run_that_ends_badly_keeps_its_good_records(tmp_path):
    bench = simulate()
    lay_out(tmp_path, bench)
    (tmp_path / "alice").write_bytes(bench.pattern[:1_000_000].tobytes())
    done = run(*SIFT, "bob", "--out", "run.qkdlog", code=2)
    assert "the pattern ends after 1,000,000 pulses" in done.stderr
    blocks = json_lines(
        run("replay", "run.qkdlog", "--config=bench.toml", "--flush", "--json").stdout
    )
    counted = sum(sum(block["counts"]["key"]["detections"]) for block in blocks)
    assert counted == json.loads(done.stdout)["key_bits"] > 4000


def test_without_a_lock_nothing_is_written(tmp_path):
    lay_out(tmp_path, simulate())
    (tmp_path / "alice").write_bytes(simulate(seed=2).pattern.tobytes())
    (tmp_path / "run.qkdlog").write_text("precious")
    assert "no lock" in run(*SIFT, "bob", "--out", "run.qkdlog", *KEYS, code=2).stderr
    assert (tmp_path / "run.qkdlog").read_text() == "precious"
    assert not list(tmp_path.glob("*.key*"))


def test_every_result_of_a_repeating_pattern_says_that_it_is_not_secret(tmp_path):
    lay_out(tmp_path, simulate())
    assert NOT_SECRET in run(*SIFT, "bob", "--repeating", "--out", "run.qkdlog").stderr
    blocks = json_lines(
        run("replay", "run.qkdlog", "--config=bench.toml", "--flush", "--json").stdout
    )
    assert {NOT_SECRET in block["warnings"] for block in blocks} == {True}
    assert len(blocks) > 1


def test_an_active_receiver_is_told_what_the_hold_off_cost(tmp_path):
    bench, bases = made_bench(8000, active=True)
    lay_out(tmp_path, with_dead_time(bench, 10))
    np.savetxt("bases.txt", bases, "%d")
    sift = *SIFT[:-1], "bob", "--out", "run.qkdlog"
    assert "pass --bob-bases" in run(*sift, code=2).stderr
    summary = json.loads(run(*sift, "--bob-bases", "bases.txt", "--json").stdout)
    done = run(*sift, "--bob-bases", "bases.txt")
    assert "sift.dead_time_ns is not set" in done.stderr
    assert f"as measured, dropped {summary['held_off']:,} clicks" in done.stdout


def test_a_hold_off_that_leaves_nothing_is_named(tmp_path):
    lay_out(tmp_path, made_bench(8000, dead_time_ns=1000)[0])
    message = run(*SIFT, "bob", "--out", "run.qkdlog", code=2).stderr
    assert "1,000.0 ns, as stated" in message
    assert "Less light" in message


def test_mistakes_get_one_message(tmp_path, config_path):
    lay_out(tmp_path, simulate())
    out = "--out", "run.qkdlog"
    simulate_tags = "simulate", "--config", config_path, "--tags", "t.ptu", "--detections"
    for arguments, message in [
        ((*SIFT, "bob"), "say where the records go"),
        ((*SIFT, "nobody", *out), "nobody: No such file"),
        ((*SIFT, "bob", *out, "--config", config_path), "no [sift] table"),
        ((*SIFT, "bob", *out, "--alice-key", "k", "--bob-key", "k.npy"), "is named twice"),
        (("tags", "bob"), "pass --format"),
        ((*simulate_tags, 9), "both --tags and --pattern"),
        ((*simulate_tags, 9, "--pattern", "p", "--jitter-ps", -1), "jitter_ps = "),
        ((*simulate_tags, 1e15, "--pattern", "p"), "GB free"),
        ((*simulate_tags, 9, "--pattern", "p", "--sift-config", config_path), "exists"),
    ]:
        assert message in run(*arguments, code=2).stderr


@pytest.mark.parametrize("room", [0, 60, 128, 1000])
def test_sift_goes_on_after_a_full_disk_at_its_first_key_write(room, tmp_path):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    lay_out(tmp_path, simulate())
    with sifting("bob", *KEYS, "--out", "run.qkdlog", preexec_fn=fill_the_disk) as process:
        assert process.wait(PATIENCE) == 1
        assert b"a.key: was not written" in process.stderr.read()
    summary = json.loads(run(*SIFT, "bob", *KEYS, "--out", "run.qkdlog").stdout)
    assert len(np.load("a.key.npy")) == len(np.load("b.key.npy")) == summary["key_bits"]


def as_text(bench):
    rows = zip(bench.tags.channels.tolist(), bench.tags.times.tolist(), strict=True)
    return "".join(f"{channel} 0 {time // 1000}.{time % 1000:03}\n" for channel, time in rows)


AS_TEXT = "--columns", "channel,skip,time", "--time-unit", "ns"


def test_text_in_nanoseconds_gives_the_same_run_from_a_file_and_a_pipe(tmp_path):
    lay_out(tmp_path, bench := simulate(double_clicks=0))
    (tmp_path / "bob.dat").write_text(as_text(bench))
    expected = json.loads(run(*SIFT, "bob", "--out", "a.qkdlog").stdout)
    sift = "sift", *SIFT[3:], *AS_TEXT
    assert json.loads(run(*sift, "bob.dat", "--out", "b.qkdlog").stdout) == expected
    held = json.loads(run("tags", "bob.dat", *AS_TEXT, "--json").stdout)
    assert held["last_ps"] == bench.tags.times[-1]
    piped = "-", "--format", "csv", *AS_TEXT, "--out", "c.qkdlog"
    with sifting(*piped, stdin=subprocess.PIPE) as process:
        process.stdin.write(as_text(bench).encode())
        process.stdin.close()
        assert summary_of(process) == expected


def test_text_can_be_followed_but_an_array_file_cannot(tmp_path):
    (path := tmp_path / "live").write_text("1.5 1\n" * 20)
    stop = iter([False] * 3)
    options = {"follow": True, "stopped": lambda: next(stop, True)}
    with live_tags(path, None, time_unit="ns", columns="time,channel", **options) as reader:
        assert [time for tags in reader for time in tags.times] == [1500] * 20
    np.save("live.npy", np.ones((3, 2), int))
    with (
        pytest.raises(InputError, match="cannot be followed"),
        live_tags(tmp_path / "live.npy", None, **options),
    ):
        pass


@pytest.mark.parametrize(
    "command",
    [
        ("distill", "bob.txt", "--pattern", "alice", "--out", "keys"),
        ("bob", "--tags", "bob.txt", "--site", "link/bob", "--connect", "ipc://alice.sock"),
    ],
    ids=["distill", "bob"],
)
def test_the_commands_that_make_keys_heed_the_unit_and_the_columns(tmp_path, command):
    lay_out(tmp_path, simulate(double_clicks=0))
    (tmp_path / "bob.txt").write_text("det,x,when (ps)\n1,0,5\n")
    run("pair", "--out", "link")
    refusal = run(*command, "--config", "bench.toml", *AS_TEXT, code=2).stderr
    assert "--time-unit says 1,000 ps, but the heading 'when (ps)'" in refusal


def test_the_help_offers_only_the_log_that_sift_writes():
    assert "Write a .qkdlog.\n" in run("sift", "--help").stdout
    assert ".qkdlog or .csv" in run("simulate", "--help").stdout
