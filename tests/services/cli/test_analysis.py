"""Analysing a run from the command line: --set, windows, CSV and export."""

import io
import json

import pandas as pd
import pytest

from qkdpost import Engine, figures, replay, to_dataframe
from qkdpost.formats.qkdlog import Checkpoint, encode_entry, write_log
from qkdpost_services import LedgerReader
from qkdpost_services.cli import main
from support import json_lines, make_config
from support.blocks import batch, batches, records

CONFIG = make_config()
PULSES, CODES = records(CONFIG, 300_000)
PARTS = batches("a", PULSES, CODES, 50_000)
THIRDS = "--set", "block.key_detections=4.5e4"


def write(path, *parts, link=CONFIG.link):
    with path.open("wb") as file:
        write_log(file, parts, link)
    return path


@pytest.fixture
def log(tmp_path):
    return write(tmp_path / "run.qkdlog", *PARTS)


def test_every_command_that_reads_a_config_or_counts_takes_changes():
    for name in main.list_commands(None):
        flags = {flag for option in main.get_command(None, name).params for flag in option.opts}
        assert "--set" in flags or not ("--config" in flags or name == "keylength")


def test_a_what_if_needs_no_config_and_its_lines_feed_keylength(log, qkdpost_cli, tmp_path):
    plain = qkdpost_cli("replay", log, *THIRDS, "--json")
    assert "The link is that of" in plain.stderr
    renyi = qkdpost_cli("replay", log, *THIRDS, "--set", "security.method=renyi", "--json").stdout
    assert [each["method"] for each in json_lines(renyi)] == ["renyi"] * 3
    (tmp_path / "lines").write_text(plain.stdout)
    same = qkdpost_cli("keylength", "lines", "--json").stdout
    assert json_lines(same) == json_lines(plain.stdout)
    again = qkdpost_cli("keylength", "lines", "--set", "security.method=renyi", "--json")
    assert json_lines(again.stdout) == json_lines(renyi)


def test_replay_blocks_and_python_give_one_table(log, qkdpost_cli):
    printed = qkdpost_cli("replay", log, *THIRDS, "--ledger", "l", "--csv").stdout
    assert qkdpost_cli("blocks", "--ledger", "l", "--csv").stdout == printed
    frame = to_dataframe(replay(log, changes={"block.key_detections": 45_000}))
    numbers = frame.select_dtypes("number")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed))[list(numbers)], numbers)
    assert numbers.shape > (2, 60)


def test_blocks_has_columns_for_its_link_with_the_most_intensities(log, qkdpost_cli, tmp_path):
    two = make_config(link={"intensities": [0.4, 0.1], "probabilities": [0.5, 0.5], "names": None})
    first = write(tmp_path / "two.qkdlog", batch("b", 0, *records(two, 1000, 2)), link=two.link)
    for each in first, log:
        qkdpost_cli("replay", each, "--ledger", "l")
    frame = pd.read_csv(io.StringIO(qkdpost_cli("blocks", "--ledger", "l", "--csv").stdout))
    assert (list(frame), frame["mu_2"].isna().tolist()) == (figures.columns(3), [True, False])


@pytest.mark.parametrize(
    "what_if", [("--from", "10ms"), ("--measured-intensities", "0.41,0.15,0.0002")]
)
@pytest.mark.parametrize("flush", [(), ("--flush",)])
def test_a_what_if_stays_out_of_the_originals_ledger(log, qkdpost_cli, tmp_path, what_if, flush):
    start = write(tmp_path / "start.qkdlog", *PARTS[:2])
    qkdpost_cli("replay", start, *THIRDS, "--ledger", "l", *flush)
    before = (tmp_path / "l").read_bytes()
    refusal = qkdpost_cli("replay", log, *what_if, "--ledger", "l", code=2).stderr
    assert "cannot enter a ledger that has the original" in refusal
    assert (tmp_path / "l").read_bytes() == before

    qkdpost_cli("replay", log, *what_if, "--ledger", "own")
    final = qkdpost_cli(
        "finalize", "--ledger", "own", "--block", 1, "--leak-bits", 30_000, "--json"
    )
    assert json.loads(final.stdout)["warnings"][0].startswith("What-if")


@pytest.mark.parametrize("window", [("--from", "10ms"), ("--from", "10ms", "--to", "20ms")])
@pytest.mark.parametrize("rule", [THIRDS, ("--set", "block.key_detections=1e9")])
def test_the_original_stays_out_of_a_what_ifs_ledger(log, qkdpost_cli, tmp_path, window, rule):
    other = write(tmp_path / "other.qkdlog", batch("b", 0, *records(CONFIG, 100_000, seed=2)))
    qkdpost_cli("replay", other, *THIRDS, "--ledger", "l")
    qkdpost_cli("replay", log, *window, *rule, "--ledger", "l")
    assert "holds a what-if" in qkdpost_cli("replay", log, "--ledger", "l", code=2).stderr
    assert "Nothing was added" in qkdpost_cli("replay", other, "--ledger", "l").stderr


def test_a_replay_that_adds_nothing_says_why_and_closes_nothing(log, qkdpost_cli, tmp_path):
    qkdpost_cli("replay", log, *THIRDS, "--ledger", "l")
    said = qkdpost_cli("replay", log, "--set", "security.method=II", "--ledger", "l").stderr
    assert "Nothing was added" in said
    assert "method = 'guarded', not 'II'" in said
    with LedgerReader(tmp_path / "l") as ledger:
        assert len(list(ledger.blocks())) == 3


def test_workers_mark_a_what_if_too(log, qkdpost_cli, tmp_path):
    other = write(tmp_path / "other.qkdlog", batch("b", 0, *records(CONFIG, 200_000, seed=2)))
    asked = "replay", log, other, "--from", 0.01, "--to", 0.02, "--json", "--workers"
    alone, together = (json_lines(qkdpost_cli(*asked, workers).stdout) for workers in (1, 2))
    assert alone == together
    assert [each["warnings"][0][:7] for each in together] == ["What-if"] * 2


def test_an_exported_log_gives_the_same_counts(log, qkdpost_cli, tmp_path):
    qkdpost_cli("export", log, "--out", "run.csv")
    [original], [copy] = replay(log), replay(tmp_path / "run.csv", config={"link": CONFIG.link})
    assert copy | {"stream": "a"} == original
    part = pd.read_csv(io.StringIO(qkdpost_cli("export", log, "--to", "1ms").stdout))
    assert part["pulse"].tolist() == PULSES[PULSES < 10**6].tolist()


@pytest.mark.parametrize("own_batch", [True, False])
def test_an_export_keeps_a_misfit_from_its_key(qkdpost_cli, tmp_path, own_batch):
    last = batch("a", 6, [] if own_batch else [2**30], warnings=("Misfit: bad", "Look."))
    log = write(tmp_path / "run.qkdlog", *PARTS, last)
    assert "Look." in qkdpost_cli("export", log, "--out", "run.csv").stderr
    assert pd.read_csv(tmp_path / "run.csv")["misfit"].sum() == (50_000 if own_batch else 1)
    config = {"link": CONFIG.link, "block": {"key_detections": 70_000}}
    first, *_, spoilt = replay(tmp_path / "run.csv", config=config, flush=True)
    assert (first["length_bits"] > 0, "misfit" in spoilt) == (True, True)


def test_an_export_hands_a_misfit_between_batches_to_both_and_no_further(qkdpost_cli, tmp_path):
    parts = [batch("a", None, [pulse]) for pulse in range(4)]
    parts.insert(2, batch("a", None, [], warnings=("Misfit: bad",)))
    table = qkdpost_cli("export", write(tmp_path / "run.qkdlog", *parts)).stdout
    assert pd.read_csv(io.StringIO(table))["misfit"].tolist() == [0, 1, 1, 0]


def test_an_export_names_lost_batches_and_a_tolerance(log, qkdpost_cli, tmp_path):
    assert "cannot hold" not in qkdpost_cli("export", log, "--to", "1ms").stderr
    wide = CONFIG.link.replace(intensity_tolerance=0.05)
    holed = write(tmp_path / "holed.qkdlog", PARTS[0], PARTS[2], link=wide)
    said = " ".join(qkdpost_cli("export", holed, "--out", "run.csv").stderr.split())
    assert "has gaps" in said
    assert "intensity_tolerance = [0.05, 0.05, 0.05]" in said


def test_an_empty_window_replaces_no_export(log, qkdpost_cli, tmp_path):
    qkdpost_cli("export", log, "--to", "1ms", "--out", "run.csv")
    before = (tmp_path / "run.csv").read_bytes()
    refused = qkdpost_cli("export", log, "--from", "5", "--out", "run.csv", code=2)
    assert "no record from 5 s on" in refused.stderr
    assert (tmp_path / "run.csv").read_bytes() == before


def test_a_log_that_holds_only_the_block_it_began_with_gives_that_block(qkdpost_cli, tmp_path):
    engine, log = Engine(CONFIG), write(tmp_path / "day 2.qkdlog")
    engine.feed(PARTS[0])
    begun = Checkpoint("a", engine.position("a"), engine.open_block.to_map())
    with log.open("ab") as file:
        file.writelines(encode_entry(begun))
    shown = qkdpost_cli("replay", log, "--json")
    assert [each["records"] for each in json_lines(shown.stdout)] == [50_000]
    assert "no records" not in shown.stderr


def test_an_export_takes_one_stream(qkdpost_cli, tmp_path):
    log = write(tmp_path / "run.qkdlog", batch("a", 0, [1, 2]), batch("b", 0, [1]))
    assert "['a', 'b']" in qkdpost_cli("export", log, code=2).stderr
    assert qkdpost_cli("export", log, "--stream", "b").stdout.splitlines()[1:] == ["1,0,X,X,"]


def test_only_a_final_length_may_be_kept_and_best_of_four_explains_itself(log, qkdpost_cli):
    assert "to choose after seeing" in qkdpost_cli("replay", log, *THIRDS, "--ledger", "l").stdout
    closed = qkdpost_cli("close", "--ledger", "l").stdout
    assert "provisional" in closed
    assert "may keep" not in closed
    final = qkdpost_cli("finalize", "--ledger", "l", "--block", 1, "--leak-bits", 9000).stdout
    assert "may keep" in final
    assert "Make no key" not in final
