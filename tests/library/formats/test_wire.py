import contextlib
import random
import tracemalloc

import msgpack
import pytest

from qkdpost import Engine, InputError
from qkdpost.formats import wire
from support import make_config, rounds
from support.blocks import batch
from support.service import batch_frames

CONFIG = make_config(block={"key_detections": 3})
ROW = {"pulse": 7, "intensity": "decoy", "alice_basis": "Z", "bob_basis": "Z", "error": True}


def decode(frames):
    return wire.decode(frames, CONFIG.link).batch


def slow_rig(rows, **extra):
    return [b"records", msgpack.packb({"v": 1, "stream": "s", "seq": 0, "records": rows} | extra)]


def with_header(**changes):
    header = {"v": 1, "stream": "s", "seq": 0} | changes
    return [b"records", msgpack.packb(header), bytes(8), bytes(1)]


def test_a_batch_survives_the_wire():
    extra = {"gaps": ((0, 4),), "warnings": ("é",)}
    sent = batch("run 1", 5, [7, 2**64 - 1], [0x80, 0x71], link=CONFIG.link, **extra)
    got = decode(wire.encode_batch(sent))
    assert (got.stream, got.seq, got.gaps, got.warnings) == ("run 1", 5, ((0, 4),), ("é",))
    assert (got.pulses.tolist(), got.codes.tolist()) == ([7, 2**64 - 1], [0x80, 0x71])


def test_a_slow_rig_sends_maps_but_never_bits():
    got = decode(slow_rig([ROW, ROW | {"pulse": 9, "error": None}]))
    assert (got.pulses.tolist(), got.codes.tolist()) == ([7, 9], [0x71, 0xB1])
    with pytest.raises(InputError, match="alice_bit"):
        decode(slow_rig([ROW | {"alice_bit": 1}]))


def test_a_producer_may_state_part_of_its_link_and_add_keys_of_its_own():
    assert len(decode(with_header(link={"intensities": [0.4, 0.15, 0.0002]}, host="bob"))) == 1


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ([b"records"], "one frame"),
        ([b"records", b"\xc1"], "not msgpack"),
        ([b"records", msgpack.packb([1])], "must be a msgpack map"),
        ([b"other", *with_header()[1:]], "the kind is b'other'"),
        (with_header(v=2), "v = 2: this release speaks version 1"),
        (with_header(v=True), "v = True"),
        (with_header(seq=-1), "seq = -1"),
        (with_header(seq=1.0), "seq = 1.0"),
        (with_header(seq=None), "seq is missing"),
        (with_header(stream=""), "stream = ''"),
        (with_header(stream="x" * 257), "1 to 256 bytes"),
        (with_header(stream="a\x1b[2Jb"), "printable"),
        (with_header(gap=[[1, 2]]), "did you mean 'gaps'"),
        (with_header(gaps=[[2, 1]]), "first ≤ last"),
        (with_header(gaps=[[1, 2]] * 4097), "the limit is 4096"),
        (with_header(warnings="text"), "must be a list"),
        (with_header(warnings=["x"] * 17), "the limit is 16"),
        (with_header(link={"intensities": [0.15, 0.4, 0.0002]}), "differs from the config's"),
        (with_header(link={"key_basis_probability": [0.7, 0.5]}), "key_basis_probability"),
        (with_header(padding=[0] * 20_000), "within the limits"),
        (with_header()[:3], "has 3 frames"),
        ([*with_header(), b""], "has over 4 frames"),
        ([*with_header()[:2], bytes(9), bytes(1)], "9 bytes of pulse numbers but 1"),
        ([*with_header()[:2], bytes(8 * 2**20 + 8), bytes(2**20 + 1)], "the limit is 1,048,576"),
        ([b"records", bytes(2**20 + 1)], "the limit is 1,048,576"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(frames, words):
    with pytest.raises(InputError, match=words):
        decode(frames)


def test_a_map_cannot_expand_into_much_memory():
    bomb = msgpack.packb({"x": [[{}] * 1000] * 1000})
    tracemalloc.start()
    with pytest.raises(InputError, match="lists and maps"):
        wire.unpack_map(bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(bomb)


def junk(rng, depth=0):
    simple = [None, True, -1, 0, 1, 2, 2**63, 2**64 - 1, 0.5, float("nan"), "", "s", "X", b"x"]
    if depth > 2 or rng.random() < 0.6:
        return rng.choice(simple)
    values = [junk(rng, depth + 1) for _ in range(rng.randrange(4))]
    keys = [*ROW, "mu", "intensities", "names", "key_basis_probability", b"raw"]
    return values if rng.random() < 0.6 else {rng.choice(keys): value for value in values}


def mutated(rng):
    extra = {"gaps": [[5, 6]], "warnings": ["w"], "link": CONFIG.link.to_map(), "session": "a"}
    frames = rng.choice(
        [batch_frames("s", 1, [7, 8, 9], [0x80, 0x30, 0x71], **extra), slow_rig([ROW], seq=1)]
    )
    if rng.random() < 0.5:
        header = msgpack.unpackb(frames[1])
        inner = [header, header.get("link", {"names": 0}), header.get("records", [header])[0]]
        table = rng.choice(inner)
        table[rng.choice(list(table))] = junk(rng)
        frames[1] = msgpack.packb(header)
    else:
        index = rng.randrange(len(frames))
        data = bytearray(frames[index])
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        frames[index] = bytes(data)
    return frames


@pytest.mark.soak
def test_fuzzed_messages_never_crash_and_a_refused_one_changes_no_count():
    rng, refused = random.Random(1), 0
    for _ in range(tries := rounds(3000)):
        counter = Engine(CONFIG)
        counter.feed(batch("s", 0, [1]))
        before = counter.open_block.to_map(), dict(counter.progress.positions), 1
        with contextlib.suppress(InputError):
            counter.feed(decode(mutated(rng)))
            continue
        refused += 1
        after = counter.open_block.to_map(), counter.progress.positions, counter.progress.records
        assert after == before
    assert 1 / 2 < refused / tries < 59 / 60
