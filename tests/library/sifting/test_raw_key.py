from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import Engine, InputError
from qkdpost.records import in_key_basis
from qkdpost.sifting import RawKeyWriter, cut_key
from qkdpost.sifting.states import BIT
from support.tags import records, simulate


def read_key(path):
    pulses = np.load(f"{path}.npy").astype(np.int64)
    bits = np.unpackbits(np.fromfile(path, np.uint8))
    assert not bits[len(pulses) :].any()
    assert 0 <= len(bits) - len(pulses) < 8
    return pulses, bits[: len(pulses)]


def sift_with_keys(run, folder):
    with RawKeyWriter(folder / "a.key") as alice, RawKeyWriter(folder / "b.key") as bob:
        return run.sift(folder, alice_key=alice, bob_key=bob)


def blocks_of(run, batches):
    engine = Engine(run.config.replace(block={"key_detections": 3001}))
    return [block for batch in batches for block in engine.feed(batch)] + [engine.close()]


@given(st.lists(st.lists(st.integers(0, 1), max_size=20), min_size=1, max_size=6))
def test_a_raw_key_is_whole_after_every_write(tmp_path_factory, pieces):
    path, bits = tmp_path_factory.mktemp("key") / "a.key", []
    with RawKeyWriter(path) as key:
        for piece in pieces:
            key.write(3 * (len(bits) + np.arange(len(piece))), np.array(piece, np.uint8))
            bits += piece
            pulses, written = read_key(path)
            assert (pulses.tolist(), written.tolist()) == (list(range(0, 3 * len(bits), 3)), bits)


def test_raw_keys_hold_each_sides_bits_of_the_key_basis(tmp_path):
    run = simulate()
    pulses, codes = records(sift_with_keys(run, tmp_path))
    pulses = pulses[in_key_basis(codes, run.config.link)]
    (alice_pulses, alice), (bob_pulses, bob) = (read_key(tmp_path / f"{n}.key") for n in "ab")
    assert alice_pulses.tolist() == bob_pulses.tolist() == pulses.tolist()
    assert np.array_equal(alice, run.pattern[pulses] // BIT)
    places = run.pulses.searchsorted(pulses)
    assert ((bob == run.bob[places] // BIT) | run.double[places]).all()
    assert 0.01 < (alice != bob).mean() < 0.04
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("*.key*")} == {0o600}


def test_segments_cut_out_exactly_the_counted_bits_across_a_gap(tmp_path):
    run = simulate()
    run = replace(run, tags=run.tags[np.abs(np.arange(len(run.tags)) - 12_000) > 1000])
    blocks = blocks_of(run, sift_with_keys(run, tmp_path))
    assert max(len(block["segments"]) for block in blocks) == 2
    cuts = []
    for block in blocks:
        count = cut_key(tmp_path / "a.key", block, tmp_path / "block")
        bits = np.unpackbits(np.fromfile(tmp_path / "block", np.uint8))
        assert count == sum(block["counts"]["key"]["detections"]) > len(bits) - 8
        assert not bits[count:].any()
        cuts.append(bits[:count])
    assert np.array_equal(np.concatenate(cuts), read_key(tmp_path / "a.key")[1])
    assert (tmp_path / "block").stat().st_mode & 0o777 == 0o600


def test_cut_refuses_another_runs_key_and_keeps_raw_keys_safe(tmp_path):
    sift_with_keys(simulate(), tmp_path)
    other = simulate(seed=2)
    block = blocks_of(other, other.sift(tmp_path))[0]
    with pytest.raises(InputError, match="which counted 3,001"):
        cut_key(tmp_path / "a.key", block, tmp_path / "block")
    assert not (tmp_path / "block").exists()
    for name in "a.key", "b.key", "a.key.npy", "b.key.npy":
        with pytest.raises(InputError, match="is part of a raw key"):
            cut_key(tmp_path / "a.key", block, tmp_path / name)


def test_a_second_run_continues_the_keys_and_repeats_their_draws(tmp_path):
    run = simulate(double_clicks=0.2)
    first = records(sift_with_keys(replace(run, tags=run.tags[:15_001]), tmp_path))
    before = read_key(tmp_path / "b.key")
    pulses, codes = records(sift_with_keys(run, tmp_path))
    after, in_key = read_key(tmp_path / "b.key"), in_key_basis(codes, run.config.link)
    assert np.array_equal(in_key[: len(first[1])], in_key_basis(first[1], run.config.link))
    assert np.array_equal(after[0], pulses[in_key])
    assert np.array_equal(after[1][: len(before[1])], before[1])
    assert np.array_equal(read_key(tmp_path / "a.key")[1], run.pattern[after[0]] // BIT)


def test_a_key_is_never_replaced(tmp_path):
    sift_with_keys(simulate(), tmp_path)
    before = (tmp_path / "a.key").read_bytes()
    with pytest.raises(InputError, match="holds the raw key of other tags"):
        sift_with_keys(simulate(seed=2), tmp_path)
    assert (tmp_path / "a.key").read_bytes() == before
    with pytest.raises(InputError, match="Keys are never replaced"):
        RawKeyWriter(tmp_path / "alice")
