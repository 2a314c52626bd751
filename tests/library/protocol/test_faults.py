"""Kills at every moment, and a relay that has got inside CURVE."""

import copy
import itertools
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.protocol import messages as m
from qkdpost.protocol.caller import Refused
from qkdpost.protocol.pool import EmptyPool
from support import rounds
from support.sites import CONFIG, KINDS, Killed, Sites, light, opened, statuses

TWO_BLOCKS = light(2.05)
ONE_BLOCK = TWO_BLOCKS[:90_000]


@pytest.mark.parametrize("side", ["alice", "bob"])
def test_a_kill_before_or_after_any_write_costs_at_most_the_block_in_correction(side):
    outcomes, seen, config = (
        set(),
        TWO_BLOCKS[:63_000],
        CONFIG.replace(block={"key_detections": 15_000}),
    )
    for moment in itertools.count(1):
        sites = Sites(seen.pattern, config=config)
        sites.memories[side].dies_at = moment
        results = sites.run(seen)
        if sites.memories[side].moments < moment:
            break
        outcomes.add(tuple(statuses(results)))
        assert all("was stopped" in each["reason"] for each in results if not each["length_bits"])
        assert sites.bob.books.engine.progress.records == len(seen.pulses)
    assert moment > 30
    assert outcomes == {("final", "final"), ("discarded", "final"), ("final", "discarded")}


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(rounds(12)))
def test_any_order_of_kills_losses_and_repeats_leaves_equal_keys(seed):
    random, old = np.random.default_rng(seed), []

    def relay(message, deliver):
        rare = 0.004 if b"Turn" in message[:8] else 0.1
        while random.random() < rare:
            old.append(message)
            match random.integers(4):
                case 0:
                    sites.start_alice()
                case 1:
                    deliver(old[random.integers(len(old))])
                case 2:
                    deliver(message)
                case 3:
                    if random.integers(2):
                        deliver(message)
                    raise Killed
        return deliver(message)

    sites = Sites(TWO_BLOCKS.pattern, relay=relay)
    for memory in sites.memories.values():
        memory.dies_at = int(random.integers(80))
    assert len(sites.run(TWO_BLOCKS)) == 2


@pytest.mark.parametrize("detections", [30_000, 35_000, 90_000])
def test_an_alice_who_misses_the_last_message_knows_that_she_need_not_wait(detections):
    def relay(message, deliver):
        if isinstance(opened(m.decode(message, *KINDS)), m.End):
            sites.start_alice()
            assert sites.alice.ended
        return deliver(message)

    sites = Sites(TWO_BLOCKS.pattern, relay=relay)
    sites.run(TWO_BLOCKS[:detections])
    assert len(sites.sent("bob", m.End)) == 1


def test_bob_hands_nothing_out_before_he_knows_that_alice_has_stored_it():
    seen = []

    def relay(message, deliver):
        if isinstance(opened(m.decode(message, *KINDS)), m.Keep):
            seen.append([len(memory.keys) for memory in sites.memories.values()])
            answer = deliver(message)
            seen.append([len(memory.keys) for memory in sites.memories.values()])
            return answer
        return deliver(message)

    sites = Sites(ONE_BLOCK.pattern, relay=relay)
    sites.run(ONE_BLOCK)
    assert seen == [[0, 0], [1, 0]]


def changed(data):
    """The same message, with the last bit of its largest part flipped."""
    message = m.decode(data, *KINDS)
    if isinstance(message, m.Turn):
        [(block, part)] = message.parts
        part = part[:1] + bytes([part[1] ^ 1]) + part[2:] if len(part) > 1 else b"\x55"
        return m.encode(message.model_copy(update={"parts": ((block, part),)}))
    body = message.body
    return m.encode(message.model_copy(update={"body": body[:-1] + bytes([body[-1] ^ 1])}))


def changing(kind, number, side):
    """A relay that changes one message: Bob's step of this kind, or Alice's answer to it."""
    count = itertools.count()

    def relay(message, deliver):
        if isinstance(opened(m.decode(message, *KINDS)), kind) and next(count) == number:
            return deliver(changed(message)) if side == "bob" else changed(deliver(message))
        return deliver(message)

    return relay


@pytest.mark.parametrize("side", ["bob", "alice"])
@pytest.mark.parametrize(
    ("kind", "number"),
    [(m.Announce, 0), (m.Announce, 1), (m.Seal, 0), *((m.Turn, n) for n in (0, 3, 20, 40))],
)
def test_a_changed_message_leaves_its_block_without_a_key_and_the_sites_go_on(kind, number, side):
    seen = light(3.2)
    results = Sites(seen.pattern, relay=changing(kind, number, side)).run(seen)
    assert (results[0]["status"], results[-1]["status"]) == ("discarded", "final")


def test_a_parity_that_a_relay_asks_for_itself_is_noticed_though_bob_hears_the_usual():
    def relay(message, deliver):
        turn = m.decode(message, *KINDS)
        if not (isinstance(turn, m.Turn) and turn.number == 2):
            return deliver(message)
        [(block, part)] = turn.parts
        answer = deliver(m.encode(m.Turn(number=2, parts=((block, part), (block, b"\0\1\0\0\0")))))
        return m.encode(m.Turn(number=2, parts=m.decode(answer, m.Turn).parts[:1]))

    sites = Sites(ONE_BLOCK.pattern, relay=relay)
    results = sites.run(ONE_BLOCK)
    assert statuses(results) == ["discarded"] * 2  # the open one too
    assert "one-time tag failed" in results[0]["reason"]
    assert not any(reply.seeds for reply in sites.sent("alice", m.Reply))


@pytest.mark.parametrize(("side", "status"), [("bob", "discarded"), ("alice", "final")])
def test_a_changed_confirmation_leaves_both_with_the_key_or_neither(side, status):
    results = Sites(ONE_BLOCK.pattern, relay=changing(m.Keep, 0, side)).run(ONE_BLOCK)
    assert statuses(results) == [status, "discarded"]


def test_alice_reveals_nothing_for_a_forged_announcement_and_its_key_checks_no_other():
    def relay(message, deliver):
        if isinstance(tagged := m.decode(message, *KINDS), m.Tagged):
            ahead = tagged.model_copy(update={"signature": (100, tagged.signature[1])})
            answers = map(deliver, [m.encode(ahead), changed(message), message])
            assert set(answers) == {m.encode(m.Retag())}
            raise SystemExit
        return deliver(message)

    sites = Sites(ONE_BLOCK.pattern, relay=relay)
    with pytest.raises(SystemExit):
        sites.run(ONE_BLOCK)
    assert [pool.position for pool in sites.alice.pools] == [0, 0]


def test_a_relay_that_changes_everything_drains_the_pool_ever_more_slowly():
    def relay(message, deliver):
        return deliver(changed(message) if b"Tagged" in message[:9] else message)

    sites = Sites(ONE_BLOCK.pattern, relay=relay)
    with pytest.raises(EmptyPool, match="reserve"):
        sites.run(ONE_BLOCK)
    assert sites.paused[:3] == [0.5, 1, 2]
    assert sum(sites.paused) > 86_400


@pytest.mark.parametrize("side", ["alice", "bob"])
def test_a_folder_from_a_backup_is_refused_before_anything_is_tagged(side):
    sites = Sites(TWO_BLOCKS.pattern)
    sites.run(TWO_BLOCKS[:30_000])
    backup = copy.deepcopy(sites.memories[side])
    sites.run(ONE_BLOCK)
    again = Sites(TWO_BLOCKS.pattern, sites.memories | {side: backup})
    with pytest.raises(Refused, match=f"{side.title()}'s folder is older.*qkdpost pair"):
        again.run(TWO_BLOCKS)
    assert again.sent("bob", m.Tagged) == again.sent("alice", m.Tagged) == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"block": {"pulses": 10**6}}, "block.key_detections is 40000 at Alice's, but not set at"),
        ({"security": {"eps_sec": 1e-9}}, "security.eps_sec is 0.001 at Alice's, but 1e-09 at Bob"),
        ({"link": CONFIG.link.replace(intensity_tolerance=0.01)}, "link.intensity_tolerance"),
    ],
)
def test_different_configs_are_named_and_cost_no_key(changes, words):
    sites = Sites(ONE_BLOCK.pattern)
    sites.config = CONFIG.replace(**changes)
    with pytest.raises(Refused, match=words):
        sites.run(ONE_BLOCK)
    assert sites.bob.own_pool.position == 0


def test_names_and_errors_disclosed_may_differ():
    sites = Sites(ONE_BLOCK.pattern)
    link, security = CONFIG.link, CONFIG.security.replace(errors_disclosed=True)
    sites.config = CONFIG.replace(link=link.replace(names=None), security=security)
    with suppress(AssertionError):  # the results then differ in just those names
        sites.run(ONE_BLOCK)
    assert sites.memories["alice"].keys == sites.memories["bob"].keys != []


@pytest.mark.parametrize("moment", [None, 3, 5, 7, 9])
def test_new_settings_at_both_sites_discard_the_open_block_even_in_mid_step(moment):
    seen = light(3.2)
    sites = Sites(seen.pattern)
    sites.run(seen[:30_000])

    def relay(message, deliver):
        if moment and len(sites.said) >= moment + said:
            raise SystemExit
        return deliver(message)

    said, sites.relay = len(sites.said), relay
    with suppress(SystemExit):
        sites.run(seen[:70_000])
    sites.config = CONFIG.replace(security={"eps_sec": 1e-4})
    sites.relay = Sites.relay
    sites.start_alice()
    first, *rest = sites.run(seen)
    assert (first["status"], first["counts"]["eps_sec"]) == ("discarded", 1e-3)
    assert {(r["status"], r["counts"]["eps_sec"]) for r in rest} == {("final", 1e-4)}


VALUES = st.recursive(
    st.none() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.binary() | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def midway():
    """Alice with a block in correction, and Bob's messages up to there."""

    def relay(message, deliver):
        if b"Turn" in message[:8] and m.decode(message, m.Turn).number == 2:
            raise SystemExit
        return deliver(message)

    sites = Sites(ONE_BLOCK.pattern, relay=relay)
    with suppress(SystemExit):
        sites.run(ONE_BLOCK)
    return sites, [data for side, data in sites.said if side == "bob"]


def test_after_a_restart_alice_tells_no_parity_of_a_block_whose_count_she_has_lost(midway):
    sites, _ = midway
    again = Sites(ONE_BLOCK.pattern, copy.deepcopy(sites.memories))
    first = m.encode(sites.sent("bob", m.Turn)[0])
    assert "was stopped" in m.decode(again.alice.handle(first), m.Refusal).reason


@given(st.data())
def test_whatever_alice_is_sent_she_answers_and_tags_nothing_new(midway, data):
    sites, messages = midway
    version, kind, fields = msgpack.unpackb(whole := data.draw(st.sampled_from(messages)))
    fields[data.draw(st.sampled_from([*fields, "extra"]))] = data.draw(VALUES)
    cut, tagged = data.draw(st.integers(0, 200)), sites.alice.own_pool.position
    for message in (
        msgpack.packb([version, kind, fields]),
        whole[:cut] + data.draw(st.binary(max_size=3)) + whole[cut + 1 :],
        whole[:cut],
        msgpack.packb(data.draw(VALUES)),
    ):
        m.decode(sites.alice.handle(message), *KINDS)
    assert sites.alice.own_pool.position == tagged


@given(st.data())
def test_a_step_with_a_true_tag_and_any_content_does_not_break_alice(midway, data):
    sites, _ = midway
    memories = copy.deepcopy(sites.memories)
    again = Sites(ONE_BLOCK.pattern, memories)
    bob, step = again.start_bob(), sites.sent("bob", m.Announce)[-1]
    fields = vars(step) | {"seq": bob.books.seq, "first_pulse": int(ONE_BLOCK.pulses[-1]) + 1}
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(VALUES | st.integers(0, 10**7))
    body = msgpack.packb([1, "Announce", fields])
    signature = bob.own_pool.tag(body)
    hello = bob.terms, bob.own_pool.position, bob.peers_pool.position
    message = m.Tagged(body=body, signature=signature, hello=hello)
    answer = opened(m.decode(again.alice.handle(m.encode(message)), *KINDS))
    assert isinstance(answer, m.Refusal | m.Reply)


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (bytes(m.MAX_MESSAGE_BYTES + 1), "the limit is 67,108,864"),
        (b"\xdd\xff\xff\xff\xff", "within the protocol's limits"),
        (msgpack.packb([[[]] * 500] * 500), "within the protocol's limits"),
        (b"\x91" * 100_000, "within the protocol's limits"),
        (msgpack.packb([2, "Hello", {}]), "install the same release"),
        (msgpack.packb([1, "Bye", {"fault": "\x1b[2J"}]), "malformed, at fault"),
    ],
    ids=["large", "long list", "many lists", "deep", "version", "control codes"],
)
def test_a_message_beyond_the_limits_is_refused(message, words):
    with pytest.raises(InputError, match=words):
        m.decode(message, *KINDS)


def test_bob_gives_up_on_answers_that_make_no_sense():
    with pytest.raises(Refused, match="Alice's answers make no sense"):
        Sites(ONE_BLOCK.pattern, relay=lambda message, deliver: b"HTTP/1.1").run(ONE_BLOCK)
