"""What the hardware guide says of raw keys and streams is so."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from qkdpost import Config
from qkdpost.timetags import open_tags
from qkdpost.timetags.tags import join
from qkdpost_services.cli import main
from support import ROOT, json_lines
from support.tags import swabian_bytes

GUIDE = (ROOT / "docs" / "hardware.md").read_text(encoding="utf-8")


def first_example(language):
    return re.search(rf"^```{language}\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL)[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command line in this process, which saves a start-up for each."""
    monkeypatch.chdir(tmp_path)

    def run_line(line):
        program, *arguments = shlex.split(line)
        done = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert (program, done.exit_code) == ("qkdpost", 0), done.output
        return done.stdout

    yield run_line
    Path("alice.npy").unlink(missing_ok=True)  # 50 MB


def test_sift_and_cut_end_in_a_key_length_and_the_bits_that_it_counted(run):
    run("qkdpost init")
    run(
        "qkdpost simulate --config link.toml --detections 3e5 --seed 1 "
        "--tags bench.ptu --pattern alice.npy --sift-config bench.toml"
    )
    lines = re.findall(r"^```sh\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL)[1]
    for line in lines.replace("\\\n", "").replace("bench.npy", "alice.npy").splitlines():
        run(line + " --flush" * ("replay" in line))
    [block] = json_lines(run("qkdpost blocks --ledger bench.ledger --json"))
    key_bits = sum(block["counts"]["key"]["detections"])
    alice, bob = (np.unpackbits(np.fromfile(f"{side}-1.raw", "u1")) for side in ("alice", "bob"))
    assert 20_000 < block["length_bits"] < key_bits
    assert len(alice) == len(bob) == -(-key_bits // 8) * 8
    assert 0.02 < np.mean(alice != bob) < 0.03


def test_a_trimmed_copy_is_refused_unless_it_is_given_the_old_stream(run):
    run("qkdpost init")
    run(
        "qkdpost simulate --config link.toml --detections 3e4 --seed 1 "
        "--tags bob.ptu --pattern alice.npy --sift-config bench.toml"
    )
    with open_tags("bob.ptu") as reader:
        Path("trimmed").write_bytes(swabian_bytes(join(list(reader))[5000:]))

    def new_blocks(tags):
        Path("run.qkdlog").unlink(missing_ok=True)  # no output replaces a log of other tags
        run(f"qkdpost sift {tags} --pattern alice.npy --config bench.toml --out run.qkdlog")
        replay = "qkdpost replay run.qkdlog --config bench.toml --ledger bench.db --flush --json"
        return json_lines(run(replay))

    [whole] = new_blocks("bob.ptu")
    assert new_blocks(f"trimmed --format swabian --stream {whole['stream']}") == []
    with pytest.raises(AssertionError, match=f"counted before, in stream '{whole['stream']}'"):
        new_blocks("trimmed --format swabian")


def test_the_sift_table_that_init_writes_as_a_comment_is_the_guides(run):
    run("qkdpost init")
    tables, sift = Path("link.toml").read_text(encoding="utf-8").split("# [sift]")
    uncommented = Config(**tomllib.loads(tables + "[sift]" + sift.replace("\n# ", "\n")))
    assert uncommented == Config(**tomllib.loads(tables + first_example("toml")))
