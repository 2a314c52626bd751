"""What the sites make when nothing goes wrong between them."""

from dataclasses import replace

import numpy as np
import pytest

from qkdpost import Batch, Counts, Engine, key_length, toeplitz_hash
from qkdpost.protocol import messages as m
from qkdpost.protocol import waves
from qkdpost.protocol.pool import EmptyPool
from qkdpost.protocol.sources import DetectionSource
from qkdpost.reconciliation.cascade import CASCADE
from qkdpost.sifting.detections import from_arrays
from qkdpost.sifting.pairing import pair
from qkdpost.sifting.states import BASIS, BIT
from support.sites import BLOCK, CONFIG, Sites, light, paired, raw_key, statuses


@pytest.fixture(scope="module")
def done():
    sites = Sites(light().pattern)
    sites.run(light())
    return sites


def disclosed_bits(sites, block):
    """Counted on the line: a parity for each place that Bob named, and the hashes."""
    parts = [part for turn in sites.sent("bob", m.Turn) for n, part in turn.parts if n == block]
    return sum(len(part) // 4 for part in parts), parts.count(b"")


def test_a_key_is_the_hash_of_alices_raw_key_to_the_length_that_the_leak_allows(done):
    results, seals = done.results(), [r for r in done.sent("alice", m.Reply) if r.seeds]
    assert statuses(results) == ["final"] * 2
    for index, (result, seal) in enumerate(zip(results, seals, strict=True)):
        counts, length = Counts(**result["counts"]), result["length_bits"]
        parities, tries = disclosed_bits(done, index + 1)
        assert (counts.leak, tries, counts.errors_disclosed) == (parities + 1, 1, True)
        assert 0 < length == key_length(counts)["length_bits"]
        raw = np.packbits(raw_key(light())[index * BLOCK :][:BLOCK]).tobytes()
        key = toeplitz_hash(raw, seal.seeds[0], key_bits=BLOCK, length=length)[: length // 8]
        assert done.memories["bob"].keys[index] == key[result["authentication_bits"] // 8 :]


def test_the_counts_are_those_of_one_engine_that_sees_both_sides(done):
    seen = light()
    alice = seen.pattern[seen.pulses]
    codes = pair(alice, seen.bases * np.uint8(BASIS) | seen.bits * np.uint8(BIT), CONFIG.link)
    direct = Engine(CONFIG).feed(Batch("s", 0, seen.pulses.astype(np.uint64), codes))
    wrong = ((alice & BIT > 0) != seen.bits)[seen.in_key]
    for index, (ours, theirs) in enumerate(zip(done.results(), direct, strict=True)):
        errors = (alice[seen.in_key] & 15)[wrong & (np.arange(len(wrong)) // BLOCK == index)]
        key = theirs["counts"]["key"] | {"errors": np.bincount(errors, minlength=3).tolist()}
        assert (ours["counts"]["key"], ours["counts"]["test"]) == (key, theirs["counts"]["test"])
        assert ours["segments"] == theirs["segments"]


def test_the_pools_are_refilled_and_the_chance_of_a_forgery_is_accounted(done):
    results = done.results()
    spent = 256 * sum(pool.position - (pool.full - pool.left) for pool in done.bob.pools)
    assert 0 < sum(result["authentication_bits"] for result in results) == spent
    last_keep = done.sent("bob", m.Keep)[-1].seq
    checked = [
        tagged.body
        for side, until in (("bob", last_keep + 1), ("alice", last_keep))
        for tagged in done.sent(side, m.Tagged)[:until]
    ]
    least = 8 * sum(len(body) / 16 for body in checked) / 2**106
    assert least < sum(result["eps_auth"] for result in results) < 3 * least


def test_the_whole_transcript_holds_no_run_of_key_bits(done):
    transcript = np.frombuffer(b"".join(data for _, data in done.said), np.uint8)
    said = np.lib.stride_tricks.sliding_window_view(transcript, 8).copy().view(np.uint64)
    seen, keys = light(), np.frombuffer(b"".join(done.memories["bob"].keys), np.uint8)
    secrets = raw_key(seen), seen.bits, seen.bits[seen.in_key], seen.bits[seen.bases == 0]
    public = seen.bits * seen.bases

    def found(bits):
        packed = [np.packbits(bits[n:], bitorder=o) for n in range(8) for o in ("big", "little")]
        words = np.concatenate([each[: len(each) // 8 * 8].view(np.uint64) for each in packed])
        return np.isin(words, said).sum()

    assert found(public) > 100
    assert [found(bits) for bits in (*secrets, np.unpackbits(keys))] == [0] * 5


def test_with_other_key_bits_only_alices_parities_and_hashes_differ(done):
    seen = light()
    flips = np.random.default_rng(5).integers(0, 2, len(seen.pulses), np.uint8) * (seen.bases == 0)
    pattern = seen.pattern.copy()
    pattern[seen.pulses] ^= flips * np.uint8(BIT)
    other = Sites(pattern)
    other.run(replace(seen, pattern=pattern, bits=seen.bits ^ flips))

    def public(sites):
        steps = sites.sent("bob", (m.Step, m.Turn)) + sites.sent("alice", m.Reply)
        return [step.model_dump(exclude={"transcript", "seeds"}) for step in steps]

    assert public(other) == public(done)
    assert other.memories["bob"].keys != done.memories["bob"].keys


def test_settled_blocks_and_spent_keys_leave_nothing_behind(done):
    for memory in done.memories.values():
        assert {name.split("/")[1] for name in memory.saved if name.startswith("raw/")} == {"3"}
        assert not {"pool/alice/0", "pool/bob/0", "step", "notes"} & memory.saved.keys()


def forgetful(tries):
    """Cascade, but it overlooks two errors in its first tries."""

    class Forgetful:
        def __init__(self, bits, rate):
            self._real, self._tries = CASCADE.corrector(bits, rate), 0
            self.correct = self._real.correct

        def errors(self):
            self._tries, self.leak = self._tries + 1, self._real.leak
            return self._real.errors()[2 * (self._tries <= tries) :]

    return CASCADE._replace(corrector=Forgetful)


def test_errors_that_are_left_are_repaired_and_the_extra_hashes_are_charged(monkeypatch):
    monkeypatch.setattr(waves, "CODE", forgetful(tries=2))
    sites = Sites(light().pattern)
    [result] = sites.run(light()[:100_000])
    parities, tries = disclosed_bits(sites, 1)
    assert (result["status"], tries) == ("final", 3)
    assert result["counts"]["leak_bits"] == parities + (51 + 52 + 53) - 50


def test_a_key_that_never_verifies_is_discarded(monkeypatch):
    monkeypatch.setattr(waves, "CODE", forgetful(tries=99))
    [result] = Sites(light().pattern).run(light()[:100_000])
    assert "failed 4 verifications" in result["reason"]


@pytest.mark.parametrize("side", ["alice", "bob"])
def test_the_smaller_length_counts(side, monkeypatch):
    finalized, calls = waves.Corrected.finalized, []

    def shorter(self):
        calls.append(result := finalized(self))
        return result | {"length_bits": 5000} if len(calls) == 1 + (side == "alice") else result

    monkeypatch.setattr(waves.Corrected, "finalized", shorter)
    sites = Sites(light().pattern)
    monkeypatch.setattr("support.sites.plain", lambda results: [r["length_bits"] for r in results])
    assert [result["length_bits"] for result in sites.run(light()[:100_000])] == [5000]


def test_blocks_that_wait_together_share_their_turns():
    sites = Sites(light().pattern, config=CONFIG.replace(block={"key_detections": 30_000}))
    results = sites.run(lambda: DetectionSource(from_arrays(light().chunks(10**6), "light")))
    assert statuses(results) == ["final"] * 2
    assert [block for block, _ in sites.sent("bob", m.Turn)[0].parts] == [1, 2]


def test_with_eve_there_is_no_key_and_no_parity_and_bob_rests_until_she_has_left():
    seen = light(22).with_errors(1, 14, 0.25)
    sites = Sites(seen.pattern)
    results = sites.run(seen)
    keyless = [result["block"] for result in results if not result["length_bits"]]
    assert keyless == list(range(2, 2 + len(keyless)))
    assert 4 < len(keyless) < 12
    assert statuses(results[-3:]) == ["final"] * 3
    assert not {block for turn in sites.sent("bob", m.Turn) for block, _ in turn.parts} & {*keyless}
    assert "save authentication key" in sites.told[0]
    assert all(pool.full - pool.left < 8 for pool in sites.bob.pools)


def test_an_alarm_costs_the_whole_open_block_and_not_just_the_bad_stretch():
    seen = light(3.2).with_errors(1.3, 1.4, 0.5)
    first, hit, *rest = Sites(seen.pattern).run(seen)
    assert statuses([first, hit, *rest]) == ["final", "discarded", "final"]
    assert "a clock has slipped" in hit["reason"]
    assert hit["segments"][0][0] == seen.pulses[seen.pulses > first["segments"][-1][1]][0]


def test_the_reserve_is_kept_until_it_is_asked_for_and_an_empty_pool_says_what_to_do():
    seen = light(22).with_errors(0, 22, 0.25)
    sites = Sites(seen.pattern, paired(16))
    with pytest.raises(EmptyPool, match=r"down to its reserve of 1 one-time keys.*--use-reserve"):
        sites.run(seen)
    with pytest.raises(EmptyPool, match=r"used up.*qkdpost pair"):
        sites.run(seen, use_reserve=True)


@pytest.mark.parametrize(
    "changes",
    [{"block": {"pulses": 1_200_000}}, {"block": {"seconds": 1.2e-3}}],
    ids=["pulses", "seconds"],
)
def test_blocks_of_a_width_and_a_flush_give_keys(changes):
    sites = Sites(light().pattern, config=CONFIG.replace(**changes))
    results = sites.run(light(), flush=True)
    assert [result["closed_by"] for result in results] == ["rule", "request"]
    assert sum(result["records"] for result in results) == len(light().pulses)
    assert all(result["length_bits"] for result in results)


def test_the_key_basis_may_be_z():
    seen = light()
    seen = replace(seen, pattern=seen.pattern ^ np.uint8(BASIS), bases=seen.bases ^ 1)
    sites = Sites(seen.pattern, config=CONFIG.replace(link=CONFIG.link.replace(key_basis="Z")))
    lengths = [result["length_bits"] for result in sites.run(seen)]
    assert lengths == [result["length_bits"] for result in Sites(light().pattern).run(light())]
    told = np.unpackbits(np.frombuffer(sites.sent("bob", m.Announce)[0].test_bits, np.uint8))
    assert np.array_equal(told[:30_000], (seen.bits * (seen.bases == 0))[:30_000])
