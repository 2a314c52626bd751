"""The power fails at each step in turn: nothing acknowledged is lost, and nothing counts twice."""

import shutil
import sys
from contextlib import closing

import numpy as np
import pytest

from qkdpost import Engine, InputError, replay
from qkdpost.sifting import RawKeyWriter
from qkdpost.sifting.raw_key import RawKey
from qkdpost_services import amplify
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import ROOT, make_config
from support.blocks import batch, fed
from support.power import Disk, build_shim

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler"
)

CONFIG = make_config(block={"key_detections": 5}, security={"method": "lim2014"})
PARTS = [batch("s", seq, range(3 * seq, 3 * seq + 3)) for seq in range(4)]
IMPORTS = f"""
import sys; sys.path.insert(0, {str(ROOT / "tests")!r})
from pathlib import Path
from qkdpost_services.storage.bookkeeper import Bookkeeper
from support import make_config
"""
SERVE = """
from support.blocks import batch
config = make_config(block={{"key_detections": 5}}, security={{"method": "lim2014"}})
with Bookkeeper(config, Path("ledger"), {log}) as book:
    for seq in range(book.engine.position("s").next_seq, {batches}):
        print("acknowledged", seq)
        book.accept(batch("s", seq, range(3 * seq, 3 * seq + 3)))
        book.commit()
    print("acknowledged", {batches})
"""


@pytest.fixture(scope="module")
def shim(tmp_path_factory):
    return build_shim(tmp_path_factory.mktemp("shim"))


@pytest.fixture
def disk(shim, tmp_path):
    with closing(Disk(shim, tmp_path / "disk")) as made:
        yield made


def after_each_cut(disk, tmp_path):
    for number, cut in enumerate(disk.cuts):
        yield cut.restore(tmp_path / str(number)), cut.said


def acknowledged(said):
    return int(said[-1].split()[1]) if said else 0


def assert_counting_goes_on(disk, tmp_path, *, logged):
    undisturbed = fed(Engine(CONFIG), *PARTS)
    for folder, said in after_each_cut(disk, tmp_path):
        log = folder / "log" if logged else None
        with Bookkeeper(CONFIG, folder / "ledger", log) as book:
            counted = book.engine.position("s").next_seq
            assert counted >= acknowledged(said)
            for part in PARTS[counted:]:
                book.accept(part)
            book.commit()
            assert list(book.ledger.blocks()) == undisturbed
            assert book.engine.progress.records == 12
        assert not logged or list(replay(log, config=CONFIG)) == undisturbed


@pytest.mark.parametrize("log", ["Path('log')", None])
def test_a_power_cut_loses_no_acknowledged_batch(log, disk, tmp_path):
    disk.run(IMPORTS + SERVE.format(log=log, batches=len(PARTS)))
    assert any(cut.files.get("ledger-wal") for cut in disk.cuts)
    assert_counting_goes_on(disk, tmp_path, logged=bool(log))


def test_a_power_cut_loses_no_acknowledged_batch_that_was_written_ahead(disk, tmp_path):
    at_once = """
from qkdpost_services.storage import recorder
assert recorder._WRITE_AHEAD_BYTES
recorder._WRITE_AHEAD_BYTES = 1
"""
    disk.run(IMPORTS + at_once + SERVE.format(log="Path('log')", batches=len(PARTS)))
    assert_counting_goes_on(disk, tmp_path, logged=True)


def test_a_power_cut_after_a_kill_loses_nothing_that_the_restart_counted(disk, tmp_path):
    disk.run(IMPORTS + SERVE.format(log="Path('log')", batches=1))
    unsynced = """
from qkdpost.formats.qkdlog import encode_entry
from support.blocks import batch
with open("log", "ab") as log:
    log.writelines(encode_entry(batch("s", 1, range(3, 6))))
"""
    disk.run(IMPORTS + unsynced + SERVE.format(log="Path('log')", batches=2))
    assert_counting_goes_on(disk, tmp_path, logged=True)


MAKE_KEYS = """
import numpy as np
from qkdpost import Batch
from qkdpost.formats.key_file import private_file
from qkdpost_services import amplify
from support.blocks import records
config = make_config(
    block={"key_detections": 200_000}, security={"method": "lim2014"}, channel={"distance_km": 0}
)
with Bookkeeper(config, Path("ledger")) as book:
    book.accept(Batch("s", 0, *records(config, 850_000)))
    book.commit()
    book.ledger.finalize(1, 30_000)
    print("final")
    book.ledger.discard(2, "it failed")
    print("discarded")
    random = np.random.default_rng(1)
    with private_file("secret") as file:
        file.write(amplify(random.bytes(25_000), random.bytes(50_000), ledger="ledger", block=1))
    print("hashed")
"""


def test_a_power_cut_forgets_no_leak_discard_or_seed(disk, tmp_path):
    disk.run(IMPORTS + MAKE_KEYS)
    key, secret = np.random.default_rng(1).bytes(25_000), (tmp_path / "disk/secret").read_bytes()
    for folder, said in after_each_cut(disk, tmp_path):
        if "final" in said:
            with Bookkeeper(CONFIG, folder / "ledger") as book:
                assert book.ledger.block(1)["status"] == "final"
                assert "discarded" not in said or book.ledger.block(2)["status"] == "discarded"
        if "hashed" in said or (folder / "secret").exists():
            assert (folder / "secret").read_bytes() == secret
            with pytest.raises(InputError, match="another seed"):
                amplify(key, 2 * key, ledger=folder / "ledger", block=1)
    assert any("hashed" in cut.said for cut in disk.cuts)


SIFT = """
import numpy as np
from qkdpost.sifting import RawKeyWriter
bits = np.random.default_rng(1).integers(0, 2, 303, np.uint8)
with RawKeyWriter("a.key") as key:
    for start in 0, 101, 202:
        key.write(7 * np.arange(start, start + 101), bits[start : start + 101])
        print("acknowledged", start + 101)
"""


def test_a_power_cut_loses_no_raw_key_bit_of_records_that_were_sent(disk, tmp_path):
    disk.run(SIFT)
    bits, pulses = np.random.default_rng(1).integers(0, 2, 303, np.uint8), 7 * np.arange(303)
    for folder, said in after_each_cut(disk, tmp_path):
        if count := acknowledged(said):
            with closing(RawKey(folder / "a.key")) as key:
                assert np.array_equal(key.bits(0, count), bits[:count])
                assert np.array_equal(key.pulses(0, count), pulses[:count])
        with RawKeyWriter(folder / "a.key") as again:
            again.write(pulses, bits)
        assert (folder / "a.key").read_bytes() == np.packbits(bits).tobytes()
        assert np.array_equal(np.load(folder / "a.key.npy"), pulses)
    assert max(acknowledged(cut.said) for cut in disk.cuts) == 303
