import contextlib
import io
import random
import struct
import zlib

import msgpack
import pytest

from qkdpost import Engine, InputError, logs, replay
from qkdpost.formats import qkdlog
from qkdpost.formats.qkdlog import Checkpoint, Close, LogReader
from support import make_config, rounds
from support.blocks import batch, batches, fed, records

CONFIG = make_config(block={"key_detections": 10})
BATCHES = batches("s", *records(CONFIG, 60), 20)


def log_of(*entries):
    """A log's bytes, and where each entry ends."""
    data, ends = qkdlog.start_log(CONFIG.link)[1], []
    for entry in entries:
        ends.append(len(data))
        data += b"".join(qkdlog.encode_entry(entry))
    return data, [*ends, len(data)]


def read(data):
    reader = LogReader(io.BytesIO(data), "a.qkdlog")
    return list(reader.entries()), reader.torn


def test_entries_come_back_as_they_were_written():
    extra = {"gaps": ((0, 3),), "warnings": ("w",)}
    entries, torn = read(log_of(batch("é", 4, [5, 2**64 - 1], [1, 2], **extra), Close("é", 9))[0])
    assert (entries[0].stream, entries[0].seq, entries[0].codes.tolist()) == ("é", 4, [1, 2])
    assert entries[0].pulses.tolist() == [5, 2**64 - 1]
    assert (entries[0].gaps, entries[0].warnings) == (((0, 3),), ("w",))
    assert (entries[1], torn) == (Close("é", 9), None)


def test_a_log_cut_anywhere_gives_up_its_whole_batches_and_says_what_was_cut():
    data, ends = log_of(*BATCHES)
    for size in range(ends[0], len(data) + 1):
        entries, torn = read(data[:size])
        whole = sum(end <= size for end in ends) - 1
        assert len(entries) == whole
        assert (f"last {size - ends[whole]} bytes" in torn) if size not in ends else torn is None


@pytest.mark.parametrize("kept", [0, 5, 100])
def test_zeros_that_a_power_cut_left_are_a_torn_end(kept):
    data, ends = log_of(*BATCHES)
    entries, torn = read(data[: ends[2] + kept] + bytes(4096))
    assert len(entries) == 2
    assert "torn end" in torn


def test_any_changed_byte_before_the_last_entry_is_an_error_and_none_is_ever_counted():
    data, ends = log_of(*BATCHES)
    for at in range(len(data)):
        damaged = data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]
        if ends[2] <= at < ends[2] + 16:  # without its head, the last entry looks like a torn end
            entries, torn = read(damaged)
            assert (len(entries), bool(torn)) == (2, True)
        else:
            with pytest.raises(InputError, match=r"a\.qkdlog: "):
                read(damaged)


def test_a_later_format_version_is_refused():
    data = log_of()[0]
    with pytest.raises(InputError, match="log format version 2"):
        read(data[:8] + struct.pack("<I", 2) + data[12:])


@pytest.mark.soak
def test_fuzzed_entries_with_sound_checksums_never_crash():
    counter = Engine(CONFIG)
    counter.feed(BATCHES[0])
    saved = Checkpoint("s", counter.position("s"), counter.open_block.to_map())
    rng, refused = random.Random(2), 0
    for _ in range(tries := rounds(1000)):
        *_, packed, _ = qkdlog.encode_entry(rng.choice([saved, Close("s", 1), batch("s", 0, [])]))
        header = msgpack.unpackb(packed)
        table = rng.choice([header, header.get("position"), header.get("open_block")]) or header
        table[rng.choice(list(table))] = rng.choice(
            [None, -1, 2**64 - 1, 0.5, "x", [], [1], [[1]], [[2, 1]], {}, [-1] * 256, [[1, "x"]]]
        )
        packed = msgpack.packb(header)
        head = struct.pack("<4sII", b"\xd1QKD", len(packed), 0)
        entry = b"".join(part + struct.pack("<I", zlib.crc32(part)) for part in (head, packed))
        counter, refused = Engine(CONFIG), refused + 1
        with contextlib.suppress(InputError):
            for found in [*read(log_of()[0] + entry)[0], BATCHES[1]]:
                logs.Replayer(counter, print).apply(found)
            counter.close()
            refused -= 1
    assert 1 / 3 < refused / tries < 1


def test_replay_gives_the_blocks_of_the_engine_and_skips_what_it_has_seen(tmp_path):
    short, longer = tmp_path / "short.qkdlog", tmp_path / "renamed"
    pulses, codes = records(CONFIG, 200)
    short.write_bytes(log_of(*batches("s", pulses[:90], codes[:90], 40))[0])
    longer.write_bytes(log_of(*batches("s", pulses, codes, 40))[0])
    with pytest.warns(UserWarning, match="skipped 90 records"):
        results = list(replay(short, longer, config=CONFIG))
    assert results == fed(Engine(CONFIG), batch("s", 0, pulses, codes))


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_losses_come_from_each_logs_own_numbering(tmp_path):
    def segments(*logs_entries):
        paths = [tmp_path / f"{index}.qkdlog" for index in range(len(logs_entries))]
        for path, entries in zip(paths, logs_entries, strict=True):
            path.write_bytes(log_of(*entries)[0])
        return next(replay(*paths, config=CONFIG, flush=True))["segments"]

    singly = [batch("s", seq, [seq]) for seq in range(6)]
    assert segments(singly, [batch("s", 0, [5, 10]), batch("s", 3, [40])]) == [[0, 10], [40, 40]]
    assert segments([batch("s", 0, range(4))], singly) == [[0, 5]]


def test_a_block_begun_before_the_log_takes_the_configs_tolerance(tmp_path):
    counter, path = Engine(CONFIG), tmp_path / "a.qkdlog"
    counter.feed(batch("s", 0, [1]))
    path.write_bytes(log_of(Checkpoint("s", counter.position("s"), counter.open_block.to_map()))[0])
    stricter = make_config(link={"intensity_tolerance": 0.05})
    with pytest.warns(UserWarning, match="keeps its own method"):
        [result] = replay(path, config=stricter, flush=True)
    assert result["counts"]["intensity_tolerance"] == 0.05


def test_a_recorded_close_applies_to_its_own_block_only(tmp_path):
    path = tmp_path / "a.qkdlog"
    path.write_bytes(log_of(batch("s", 0, [1, 2]), Close("s", 2), batch("s", 1, [3]))[0])
    with pytest.warns(UserWarning, match="skipped"):
        assert [result["segments"] for result in replay(path, path, config=CONFIG)] == [[[1, 2]]]


def test_a_log_with_other_settings_is_refused(tmp_path):
    path = tmp_path / "a.qkdlog"
    path.write_bytes(log_of(*BATCHES)[0])
    other = make_config(link={"probabilities": [0.45, 0.3, 0.25]})
    with pytest.raises(InputError, match=r"a\.qkdlog: link\.probabilities = .* differs"):
        list(replay(path, config=other))
