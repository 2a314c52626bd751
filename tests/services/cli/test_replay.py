"""The commands that work on files: keylength, replay, blocks, init, and the demo."""

import csv
import io
import json
import os
import pty
import random
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from qkdpost import METHODS, Counts, Engine, InputError, key_length, read_config
from qkdpost.formats.qkdlog import write_log
from qkdpost.reading import Reading
from qkdpost_services import LedgerReader
from qkdpost_services.jobs import replaying
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import json_lines
from support.blocks import EXAMPLE, batch
from support.cluster import dask_cluster


def write(path, config, *parts):
    with path.open("wb") as file:
        write_log(file, parts, config.link)
    return path


def test_keylength_explains_renyi_as_a_sum_that_anyone_can_redo(qkdpost_cli, tmp_path):
    (tmp_path / "counts.json").write_text(json.dumps(EXAMPLE))
    assert "price_list" not in json.loads(qkdpost_cli("keylength", "counts.json", "--json").stdout)
    result = json.loads(qkdpost_cli("keylength", "counts.json", "--explain", "--json").stdout)
    length = result["methods"]["renyi"]["length_bits"]
    assert int(sum(result["price_list"]["terms"].values())) == length > result["length_bits"]

    shown = qkdpost_cli("keylength", "counts.json", "--explain").stdout
    *parts, whole = re.findall(r" ([+-][\d,]+\.\d) *$", shown, re.MULTILINE)
    assert sum(float(part.replace(",", "")) for part in parts) == pytest.approx(length, abs=2)
    assert float(whole.replace(",", "")) == pytest.approx(length, abs=1.05)
    assert "peer reviewed" in shown

    swapped = json.dumps(EXAMPLE | {"intensities": [0.15, 0.4, 0.0002]})
    assert "no price list" in qkdpost_cli("keylength", "-", "--explain", input=swapped).stdout


def test_keylength_prints_every_method_and_a_length_of_0_is_success(qkdpost_cli, tmp_path):
    (tmp_path / "counts.json").write_text(json.dumps(EXAMPLE))
    expected = key_length(Counts(**EXAMPLE), "IV")
    assert json_lines(
        qkdpost_cli("keylength", "counts.json", "--method", "iv", "--json").stdout
    ) == [expected]
    table = qkdpost_cli("keylength", "counts.json").stdout
    assert all(f"{entry['length_bits']:,}" in table for entry in expected["methods"].values())
    swapped = json.dumps(EXAMPLE | {"intensities": [0.15, 0.4, 0.0002]})
    assert "swapped" in qkdpost_cli("keylength", "-", input=swapped).stdout


def test_bad_input_exits_2_with_one_message(qkdpost_cli, tmp_path, config_path):
    (tmp_path / "counts.json").write_text(json.dumps(EXAMPLE | {"eps_sec": 2}))
    done = qkdpost_cli("keylength", "counts.json", code=2)
    assert (
        done.stderr == "Error: counts.json: eps_sec = 2: must be at least 1e-100 and less than 1\n"
    )
    assert "gone.csv" in qkdpost_cli("replay", "gone.csv", "--config", config_path, code=2).stderr


def test_a_csv_and_a_native_log_of_one_run_give_the_same_blocks_once(qkdpost_cli, small_config):
    with_config = "--config", small_config
    for name, count in ("a.qkdlog", 1500), ("a.csv", 1500), ("longer.csv", 2500):
        qkdpost_cli("simulate", *with_config, "--out", name, "--detections", count, "--seed", 1)

    def blocks(*arguments):
        return json_lines(qkdpost_cli("replay", *arguments, *with_config, "--json").stdout)

    assert blocks("a.qkdlog", "--flush") == blocks("a.csv", "--flush") != []
    first = blocks("a.qkdlog", "--ledger", "l")
    assert blocks("a.qkdlog", "a.csv", "--ledger", "l") == []
    whole = first + blocks("longer.csv", "--ledger", "l", "--flush")
    assert whole == blocks("longer.csv", "--flush")
    assert json_lines(qkdpost_cli("blocks", "--ledger", "l", "--json").stdout) == whole
    assert sum(result["records"] for result in whole) == 2500


def test_a_torn_log_is_replayed_with_a_note_and_a_damaged_one_is_an_error(
    qkdpost_cli, small_config, tmp_path
):
    parts = [batch("s", seq, range(100 * seq, 100 * seq + 100)) for seq in range(3)]
    data = write(tmp_path / "a.qkdlog", read_config(small_config), *parts).read_bytes()
    replay = "replay", "a.qkdlog", "--config", small_config, "--json"
    (tmp_path / "a.qkdlog").write_bytes(data[:-10])
    done = qkdpost_cli(*replay)
    assert len(json_lines(done.stdout)) == 2
    assert "torn end" in done.stderr
    (tmp_path / "a.qkdlog").write_bytes(data[:1600] + b"\xff" + data[1601:])
    assert "damaged at byte" in qkdpost_cli(*replay, "--ledger", "l", code=2).stderr
    with LedgerReader(tmp_path / "l") as ledger:
        assert ledger.totals().blocks == 1


def test_replay_shows_a_progress_bar_on_a_terminal_and_keeps_it_out_of_the_data(
    small_config, tmp_path
):
    log = write(tmp_path / "a.qkdlog", read_config(small_config), batch("s", 0, range(100)))
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "qkdpost_services", "replay", log, "--config", small_config]
    options = {"stdout": subprocess.PIPE, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    done = subprocess.run([*command, "--json"], check=True, **options)
    assert b"Replaying" in os.read(screen, 65536)
    assert len(json_lines(done.stdout)) == 1
    os.close(screen)
    os.close(terminal)


def random_logs(folder, config, rng):
    """Logs that continue, repeat and mix a few streams."""
    reached, paths = dict.fromkeys("abcdef", 0), []
    for index in range(rng.randint(2, 7)):
        parts = []
        for stream in rng.sample(sorted(reached), rng.choice([0, 1, 1, 1, 2])):
            seq = max(0, reached[stream] - (rng.random() < 0.3))
            parts.append(batch(stream, seq, range(70 * seq, 70 * seq + 70)))
            reached[stream] = seq + 1
        paths.append(write(folder / f"{index}.qkdlog", config, *parts))
    return paths


def test_logs_counted_apart_and_joined_give_the_blocks_of_counting_in_turn(
    small_config, tmp_path, monkeypatch
):
    config, jobs_run = read_config(small_config), []

    def in_this_process(function, jobs, **options):
        jobs_run.append(len(jobs))
        return [function(job) for job in jobs]

    monkeypatch.setattr(replaying, "run_jobs", in_this_process)
    for seed in range(80):
        paths, found = random_logs(tmp_path, config, random.Random(seed)), []
        for workers in 1, 2:
            engine = Engine(config)
            engine.feed(batch("a", 0, range(70)))
            options = {"workers": workers, "scheduler": None}
            steps = replaying.replay_all(engine, Reading.of(paths, config), paths, **options)
            results = [result for closed in steps for result in closed]
            found.append((results, engine.close(), engine.progress))
        assert found[0] == found[1]
    assert len(jobs_run) > 30


def test_workers_and_a_dask_cluster_give_the_same_blocks(small_config, tmp_path, qkdpost_cli):
    config = read_config(small_config)
    logs = [write(tmp_path / f"{s}.qkdlog", config, batch(s, 0, range(250))) for s in "abc"]
    replay = "replay", *logs, "--config", small_config, "--json", "--flush"
    in_turn = qkdpost_cli(*replay, "--workers", 1).stdout
    assert len(json_lines(in_turn)) == 9
    assert qkdpost_cli(*replay, "--workers", 2, "--ledger", "l").stdout == in_turn
    with dask_cluster() as scheduler:
        assert qkdpost_cli(*replay, "--scheduler", scheduler).stdout == in_turn
    assert qkdpost_cli(*replay, "--workers", 2, "--ledger", "l").stdout == ""


def test_blocks_reads_a_running_service_and_keeps_text_from_a_spreadsheet(service, qkdpost_cli):
    with service.producer("=1+1") as producer:
        producer.send(range(300), [0x80] * 300, warnings=["@SUM(1), [bold]x"])
    blocks = "blocks", "--ledger", service.options["ledger"]
    assert json_lines(qkdpost_cli(*blocks, "--json", "--last", 2).stdout) == service.blocks()[1:]
    rows = list(csv.DictReader(io.StringIO(qkdpost_cli(*blocks, "--csv").stdout)))
    assert (rows[0]["stream"], rows[0]["warnings"]) == ("'=1+1", "'@SUM(1), [bold]x")
    assert [row["segments"] for row in rows] == ["[[0, 99]]", "[[100, 199]]", "[[200, 299]]"]
    assert "[bold]x" in qkdpost_cli(*blocks).stdout


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("PRAGMA user_version = 99", "format version 99"),
        ("PRAGMA application_id = 1", "not a qkdpost"),
    ],
)
def test_a_database_of_another_kind_or_version_is_refused(statement, words, config_path, tmp_path):
    config, path = read_config(config_path), tmp_path / "l"
    with Bookkeeper(config, path), closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        db.execute(statement)
    for open_it in LedgerReader, lambda path: Bookkeeper(config, path):
        with pytest.raises(InputError, match=words):
            open_it(path)


def test_a_damaged_row_of_a_ledger_is_named(service, qkdpost_cli):
    with service.producer("s") as producer:
        producer.send(range(100), [0x80] * 100)
    with closing(sqlite3.connect(service.options["ledger"], isolation_level=None)) as db:
        db.execute("UPDATE blocks SET result = '{'")
    assert "damaged" in qkdpost_cli("blocks", "--ledger", service.options["ledger"], code=2).stderr


def test_init_writes_a_config_that_is_valid_and_never_overwrites(qkdpost_cli, tmp_path):
    qkdpost_cli("init")
    assert read_config(tmp_path / "link.toml").method == "guarded"
    assert "already exists" in qkdpost_cli("init", code=2).stderr


def test_the_demo_gives_a_key_by_every_method_until_an_eavesdropper_comes(qkdpost_cli):
    done = qkdpost_cli("demo", "--blocks", 6, "--eavesdropper", "--json")
    results = json_lines(done.stdout)
    for name in set(METHODS) - {"one-decoy"}:
        assert [result["methods"][name]["length_bits"] > 0 for result in results[:3]] == [True] * 3
    assert results[5]["length_bits"] == 0
    assert "eavesdropper" in results[5]["reason"]
