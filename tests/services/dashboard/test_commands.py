import json

import pytest

from qkdpost import figures, read_config
from qkdpost_services.dashboard import charts, report
from qkdpost_services.dashboard.text import print_status
from qkdpost_services.storage.ledger.history import History
from qkdpost_simulators import InterceptResend, LinkSimulator
from support.dashboard import Rig, small_blocks
from support.service import RunningService


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path / "ledger") as rig:
        yield rig


def render(rig):
    with History(rig.path) as history:
        totals = history.totals()
        return report.render(history, totals, list(history.stretches(totals.blocks, report.POINTS)))


def test_the_report_has_each_basis_counts_and_the_loss_by_the_links_clock(rig):
    for _ in range(3):
        rig.close_block()
    with History(rig.path) as history:
        last, losses = history.block(3), history.losses(1, 3, 100)
    page, row = render(rig), figures.row(last)
    key, test = page.split("Counts in the key basis, X")[1].split("Counts in the test basis, Z")[:2]
    for table, role in (key, "key"), (test, "test"):
        for name in f"{role}_detections_1", f"mismatched_{role}_0":
            assert f"<td>{row[name]:,}</td>" in table
    assert losses[-1].loss_db.mean == row["total_loss_db"] == pytest.approx(14.8, abs=0.1)
    assert row["start_s"] < losses[-1].link_s < row["end_s"]
    assert "Total loss (dB), latest 14.8" in page
    assert "clock, in seconds" in page
    restarted = [*losses[:-1], losses[-1]._replace(link_s=0.0)]
    assert charts.link_axis(restarted)[1] == "by block number"


def test_status_asks_a_running_service(qkdpost_cli, config_path, tmp_path):
    drawn = LinkSimulator(read_config(config_path), seed=1).draw(500_000)
    with RunningService(config_path, ledger=tmp_path / "ledger") as service:
        with service.producer("[bold]rig[/]") as producer:
            producer.send(drawn.pulses, drawn.codes)
        with service.control() as control:
            length = control.close_block()["length_bits"]
        asking = "status", "--control", service.options["control"]
        text, as_json = qkdpost_cli(*asking).stdout, qkdpost_cli(*asking, "--json").stdout
    assert "[bold]rig[/]" in text
    assert f"0 bits final, {length:,} provisional" in text
    assert json.loads(as_json)["last_block"]["length_bits"] == length > 0


def test_status_shows_the_dashboards_state_and_obeys_no_control_character(rig, capsys):
    print_status(rig.status.to_map())
    assert capsys.readouterr().out.startswith("! Waiting for records")
    rig.close_block(swap=True)
    rig.count(100_000)
    rig.journal.warn("refused", "\x1b[2J")
    print_status(rig.status.to_map() | {"storage_error": "\x1b]0;title\x07"})
    text = capsys.readouterr().out
    for words in (
        "cannot store",
        "do not fit",
        "Block 1 gives no key",
        "24% full",
        "decoy",
        r"\x1b[2J",
    ):
        assert words in text
    assert "\x1b" not in text


def test_the_report_has_exact_totals_and_names_the_trouble(rig):
    rig.close_block()
    final, provisional = rig.finalize(1), rig.close_block()
    rig.close_block(swap=True)
    rig.simulator.attack = InterceptResend()
    rig.close_block(), rig.close_block()
    rig.book.ledger.discard(5, "unwanted")
    page = render(rig)
    assert f"final key</dt><dd><bdi>{final['length_bits']:,} bits" in page
    assert f"provisional key</dt><dd><bdi>{provisional['length_bits']:,} bits" in page
    for words in (
        "In 1 block the detections do not fit what",
        "2 blocks gave no key",
        'Blocks with a key</h2><p class="value">2<',
        "5e-10, summed",
    ):
        assert words in page


def test_the_report_of_an_empty_ledger_says_so(rig):
    assert "no blocks yet" in render(rig)


def test_the_report_does_not_grow_with_the_ledger(tmp_path):
    with Rig(tmp_path / "ledger", small_blocks(block={"key_detections": 1})) as rig:
        rig.count(250)
        small = render(rig)
        rig.count(1000)
        assert len(render(rig)) < 1.1 * len(small)


@pytest.mark.parametrize(
    ("ledger", "out", "words"),
    [
        ("ledger", "ledger", "must end in .html"),
        ("ledger", "link.html", "named twice"),
        ("ledger", "nowhere/r.html", "does not exist"),
        ("missing", "old.html", "no such ledger"),
    ],
)
def test_the_report_refuses_and_changes_nothing(qkdpost_cli, rig, tmp_path, ledger, out, words):
    (tmp_path / "link.html").symlink_to(rig.path)
    (tmp_path / "old.html").write_text("old")
    before = rig.path.read_bytes()
    assert words in qkdpost_cli("report", "--ledger", ledger, "--out", out, code=2).stderr
    assert (rig.path.read_bytes(), (tmp_path / "old.html").read_text()) == (before, "old")
