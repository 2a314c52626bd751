"""A small link, and both sites' state machines with a line that a test controls."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from qkdpost.protocol import messages as m
from qkdpost.protocol.alice import Alice
from qkdpost.protocol.bob import Bob
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.pool import SIDES, Pool
from qkdpost.protocol.sources import DetectionSource
from qkdpost.sifting.asked_pattern import AskedPattern
from qkdpost.sifting.detections import from_arrays
from qkdpost.sifting.states import BASIS, BIT, pack
from support import make_config

BLOCK = 40_000
CONFIG = make_config(block={"key_detections": BLOCK}, security={"eps_sec": 1e-3})
CLICKS = 1 - np.exp(-0.5 * np.array(CONFIG.link.intensities))
KINDS = m.Hello, m.Tagged, m.Turn, m.Bye, m.Fine, m.Retag, m.Wait, m.Refusal


@dataclass(frozen=True)
class Light:
    pattern: np.ndarray
    pulses: np.ndarray
    bases: np.ndarray
    bits: np.ndarray

    def __getitem__(self, part):
        return Light(self.pattern, self.pulses[part], self.bases[part], self.bits[part])

    @property
    def in_key(self):
        return (self.pattern[self.pulses] & BASIS == 0) & (self.bases == 0)

    def chunks(self, size=30_000):
        parts = (self[at : at + size] for at in range(0, len(self.pulses), size))
        return [(part.pulses, part.bases, part.bits) for part in parts]

    def with_errors(self, first, last, rate):
        """Between two places, counted in blocks."""
        place = self.in_key.cumsum() / BLOCK
        hit = np.random.default_rng(0).random(len(place)) < rate
        return replace(self, bits=self.bits ^ (hit & (first < place) & (place <= last)))

    def save(self, folder):
        self.pattern.tofile(folder / "pattern")
        np.save(folder / "detections.npy", np.column_stack([self.pulses, self.bases, self.bits]))


@cache
def light(blocks=2.2, seed=1):
    random, link = np.random.default_rng(seed), CONFIG.link
    count = int(blocks * BLOCK / 0.49 / (CLICKS @ link.probabilities))
    intensity = random.choice(3, count, p=link.probabilities).astype(np.uint8)
    basis, bit = (random.random((2, count), np.float32) < [[0.3], [0.5]]).view(np.uint8)
    return detect(pack(intensity, basis, bit), random)


def detect(pattern, random):
    """Half of the photons arrive, and 1% of the bits are wrong."""
    pulses = np.flatnonzero(random.random(len(pattern), np.float32) < CLICKS[pattern & 15])
    bases, noise, coins = (random.random((3, len(pulses))) < [[0.3], [0.01], [0.5]]).view(np.uint8)
    sent = pattern[pulses]
    return Light(pattern, pulses, bases, sent >> 5 ^ np.where(bases == sent >> 4 & 1, noise, coins))


def raw_key(light):
    return (light.pattern[light.pulses[light.in_key]] & BIT > 0).view(np.uint8)


class Killed(BaseException):
    pass


class Mortal(Memory):
    """Its site dies at the moment number `dies_at`. One comes before and one after each write."""

    dies_at, moments = None, 0

    def _write(self, changes, deeds):
        self._live()
        super()._write(changes, deeds)
        self._live()

    def _live(self):
        self.moments += 1
        if self.moments == self.dies_at:
            self.forget_uncommitted()
            raise Killed

    def forget_uncommitted(self):
        self._changes, self._deeds = {}, []


def paired(keys=256):
    memories, random = {side: Mortal() for side in SIDES}, np.random.default_rng(7)
    for side in SIDES:
        secret = random.bytes(32 * keys)
        for memory in memories.values():
            Pool(memory, side).fill(secret)
            memory.commit()
            memory.moments = 0
    return memories


@dataclass
class Sites:
    """`relay(message, deliver)` stands between them, and returns what Bob hears."""

    pattern: object
    memories: dict = field(default_factory=paired)
    config: object = CONFIG
    relay: object = lambda message, deliver: deliver(message)
    said: list = field(default_factory=list)
    """(side, message), as each was sent."""
    told: list = field(default_factory=list)
    paused: list = field(default_factory=list)

    def __post_init__(self):
        self.start_alice()

    def start_alice(self, config=None):
        config, pattern = config or self.config, self.pattern
        sent = pattern if hasattr(pattern, "holds") else AskedPattern(pattern, config.link)
        self.alice = Alice(self.memories["alice"], config, sent, growing=False)

    def start_bob(self, **options):
        self.memories["bob"].forget_uncommitted()
        self.bob = Bob(self.memories["bob"], self.config, self, tell=self.told.append, **options)
        return self.bob

    def ask(self, message):
        self.said.append(("bob", message))
        return self.relay(message, self.deliver)

    def deliver(self, message):
        try:
            answer = self.alice.handle(message)
        except Killed:
            self.start_alice()
            return self.deliver(message)
        self.said.append(("alice", answer))
        self.alice.work()
        return answer

    def pause(self, seconds, reason):
        self.paused.append(seconds)

    def run(self, given, *, flush=False, stream=None, **options):
        """To the end of Bob's input, which is a `Light` or makes a source. Killed, he restarts."""
        while True:
            bob = self.start_bob(**options)
            if isinstance(given, Light):
                source = DetectionSource(from_arrays(given.chunks(), "light"), stream)
            else:
                source = given()
            try:
                for stretch in source.stretches(bob, lambda function, *given: function(*given)):
                    bob.add(stretch)
                    while bob.books.waiting:
                        bob.correct()
                bob.finish(flush=flush)
                bob.end(source.bookmark())
            except Killed:
                continue
            return self.results()

    def results(self):
        """Once it has checked all that must always hold."""
        alice, bob = ([r for r, _ in s.books.settled_after(0)] for s in (self.alice, self.bob))
        assert plain(alice) == plain(bob)
        keys = self.memories["alice"].keys
        assert keys == self.memories["bob"].keys
        made = sum(r["length_bits"] // 8 - r.get("authentication_bits", 0) // 8 for r in bob)
        assert sum(map(len, keys)) == made
        for ours, theirs in zip(self.alice.pools, self.bob.pools, strict=True):
            assert ours.read(ours.position + 1, 20) == theirs.read(ours.position + 1, 20)
        self._check_nothing_is_used_twice()
        return bob

    def sent(self, side, kind):
        """Each once, in order."""
        found = (m.decode(data, *KINDS) for who, data in dict.fromkeys(self.said) if who == side)
        found = [opened(each) if kind is not m.Tagged else each for each in found]
        return list(dict.fromkeys(each for each in found if isinstance(each, kind)))

    def _check_nothing_is_used_twice(self):
        for side in SIDES:
            uses = {(each.signature[0], each.body) for each in self.sent(side, m.Tagged)}
            uses |= {
                (each.transcript[0], each.transcript[1])
                for each in self.sent(side, (m.Seal, m.Reply))
                if each.transcript
            }
            assert len(dict(uses)) == len(uses)
        replies = self.sent("alice", m.Reply)
        assert [reply.seq for reply in replies] == sorted({reply.seq for reply in replies})
        turns = self.sent("alice", m.Turn)
        corrected = [block for turn in turns if not turn.number for block, _ in turn.parts]
        assert len(corrected) == len(set(corrected))


def opened(message):
    """The step or the reply in a tagged message, and any other message itself."""
    return m.decode(message.body, *m.STEPS, m.Reply) if isinstance(message, m.Tagged) else message


def plain(results):
    """A site's own name for why a block was discarded may differ from the other's."""
    return [{k: v for k, v in r.items() if k not in ("reason", "methods")} for r in results]


def statuses(results):
    return [result["status"] for result in results]
