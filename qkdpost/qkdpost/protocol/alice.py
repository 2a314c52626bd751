"""Alice's site: a message in, her answer out. What the answer depends on is on disk before it."""

import os
from typing import Any

from qkdpost.config import Config
from qkdpost.copies import Lookout
from qkdpost.errors import InputError
from qkdpost.protocol import harvest, packing
from qkdpost.protocol import messages as m
from qkdpost.protocol.atlas import RememberedAtlas
from qkdpost.protocol.books import Settled
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.pool import EmptyPool
from qkdpost.protocol.sender import Sender, doubt_bases
from qkdpost.protocol.site import FAILED_TAG, RESTARTED, Site
from qkdpost.protocol.terms import difference
from qkdpost.protocol.waves import WAVE_BITS, AliceWave
from qkdpost.records import Batch
from qkdpost.results import raw_bits
from qkdpost.sifting.pairing import pair
from qkdpost.sifting.pattern import Sent
from qkdpost.sifting.probe import LockFault, NoMatch
from qkdpost.sifting.states import States
from qkdpost.streams import admit

Fields = dict[str, Any]


class Alice(Site):
    """With `growing`, Bob is asked to wait for pulses that the pattern does not hold yet."""

    def __init__(self, memory: Memory, config: Config, pattern: Sent, *, growing: bool) -> None:
        super().__init__("alice", memory, config)
        self._sender, self._growing = Sender(memory, pattern, self.config.link), growing
        self._atlas = RememberedAtlas(memory)
        self._lookout = Lookout(self.books.engine, self._atlas)
        self._wave: AliceWave | None = None
        self._lost = RESTARTED
        self._agreed: list[harvest.Agreed] = []
        self._hashed: list[tuple[Settled, bytes]] = []
        self.farewell: m.Bye | None = None
        self.ended = memory.get("ending") == self._run() and not self.books.waiting
        """Whether Bob's input has ended, and nothing is unsettled."""

    def handle(self, data: bytes) -> bytes:
        try:
            match m.decode(data, m.Turn, m.Tagged, m.Hello, m.Bye):
                case m.Turn() as turn:
                    return self._turn(turn, data)
                case m.Tagged() as tagged:
                    return self._tagged(tagged)
                case m.Hello() as hello:
                    self._greet(hello.terms, hello.tagged, hello.checked)
                case m.Bye() as bye:
                    self.farewell = bye if bye.fault or self.ended else None
            return m.encode(m.Fine())
        except (InputError, EmptyPool) as error:
            return m.encode(m.Refusal(reason=m.line_of(error)))

    def work(self) -> None:
        """Hash what was agreed. Call it once an answer is sent, while Bob does the same."""
        while self._agreed:
            self._hashed.append(self._agreed.pop(0).hashed())

    def _greet(self, terms: bytes, tagged: int, checked: int) -> None:
        if tagged < self.peers_pool.position:
            raise InputError(_restored("Bob"))
        if checked > self.own_pool.position:
            raise InputError(_restored("Alice"))
        if why := difference(self.terms, terms):
            raise InputError(why)

    def _tagged(self, tagged: m.Tagged) -> bytes:
        if tagged.hello is None:
            raise InputError("a tagged message must begin with Bob's positions")
        self._greet(*tagged.hello)
        position = tagged.signature[0]
        if position + 1 != self.peers_pool.position:  # else it is a repeat
            if self._growing and not (tagged.given_up or self._sender.holds(tagged.needs_pulse)):
                name, pulse = self._sender.pattern.name, tagged.needs_pulse
                return m.encode(m.Wait(reason=m.line_of(f"pulse {pulse:,} is not in {name}")))
            if not self.own_pool.left:
                self.own_pool.take(1)
            if not self._check(tagged.body, tagged.signature):
                return m.encode(m.Retag())
            step = m.decode(tagged.body, *m.STEPS)
            if step.seq == self.books.seq:
                self.memory.put("reply", m.encode(self._do(step, tagged.given_up)))
            elif step.seq != self.books.seq - 1:
                raise InputError(_restored("Alice" if step.seq > self.books.seq else "Bob"))
            self.peers_pool.skip_to(position + 1)
            self.memory.put("reply tag", self.own_pool.tag(self.memory.get("reply")))
            self.memory.commit()
        if (signature := self.memory.get("reply tag")) is None:
            raise InputError("a message is malformed, at its tag")
        return m.encode(m.Tagged(body=self.memory.get("reply"), signature=tuple(signature)))

    def _do(self, step: m.Step, given_up: bool) -> m.Reply:
        books, batch, own = self.books, None, None
        pieces = self.peers_pool.pieces
        books.begin(step, pieces)
        fields: Fields = {}
        try:
            if given_up and isinstance(step, m.Locate | m.Announce):
                raise InputError("Bob went on to another stream before they reached her.")
            if isinstance(step, m.Keep):
                self._keep(step)
            elif isinstance(step, m.Seal):
                fields = self._seal(step)
            elif isinstance(step, m.Locate):
                offset = self._sender.locate(step.stream, packing.probe_of(step, self.peers_pool))
                fields = {"offset": offset, "warnings": self._sender.warnings}
            elif isinstance(step, m.Announce):
                fields, batch, own = self._answer(step)
            elif isinstance(step, m.End | m.Close):
                self._lookout.pause()
        except InputError as error:
            kind = "wiring" if isinstance(error, LockFault) else ""
            fields = {
                "fault": m.line_of(error),
                "fault_kind": "no match" if isinstance(error, NoMatch) else kind,
            }
        if not isinstance(step, m.Seal):
            self._wave, self._agreed, self._hashed = None, [], []
        reply = m.Reply(seq=step.seq, pieces=pieces, **fields)
        books.apply(step, reply, batch, own)
        if batch is not None:
            self._lookout.remember(batch)
        self._atlas.save()
        copied = self._lookout.spoilt and self._lookout.spoilt.pop().reason
        spoilt = self.memory.pop("spoilt") or m.line_of(copied or "")
        reply = reply.model_copy(update={"keyless": books.keyless(), "spoilt": spoilt})
        books.conclude(reply)
        if spoilt:
            self._wave, self._agreed, self._hashed = None, [], []
        self.ended = isinstance(step, m.End)
        self.memory.put("ending", self._run() if step.ending else None)
        return reply

    def _run(self) -> int:
        """A new pattern begins a new run, whose end is not the last one's."""
        number = self._sender.known_as()
        return self.memory.get("patterns", 0) if number is None else number

    def _answer(self, step: m.Announce) -> tuple[Fields, Batch, States]:
        books, sender = self.books, self._sender
        if step.terms != self.terms:
            raise InputError("the sites' settings changed while these pulses were announced")
        pulses, bob = packing.announced(step)
        own = sender.states(step.stream, pulses)
        short = len(own) < len(pulses) and sender.too_short(int(pulses[-1]))
        codes = pair(own, bob[: len(own)], self.config.link)
        warnings = sender.warnings + doubt_bases(own, bob[: len(own)], self.config.link)
        batch = books.batch(step, pulses, codes, warnings)
        admit(batch, books.engine.position(step.stream))
        self._lookout.check(batch)
        # Nothing below can fail.
        books.adopt(step.terms)
        self._lookout.engine = books.engine
        sender.use(step.stream, step.first_pulse, int(batch.pulses[-1]))
        fields = {"codes": codes.tobytes(), "warnings": warnings}
        return fields | {"fault": m.line_of(short or "")}, batch, own

    def _turn(self, turn: m.Turn, data: bytes) -> bytes:
        wave, numbers = self._wave, [number for number, _ in turn.parts]
        if wave and turn.number == wave.turns - 1 and wave.transcript[-2] == data:
            return wave.transcript[-1]
        if not turn.number and self._may_begin(numbers):
            self.books.mark(numbers)
            self.memory.commit()
            wave = self._wave = AliceWave(self.books, numbers)
        if wave is None:
            raise InputError(self._lost)
        if turn.number != wave.turns:
            raise InputError("a message of its correction came out of turn.")
        self._wave, self._lost = None, "a question of its correction made no sense."
        answer = m.encode(wave.answer(turn))
        wave.transcript += data, answer
        self._wave = wave
        return answer

    def _may_begin(self, numbers: list[int]) -> bool:
        books = self.books
        if len(set(numbers) & set(books.waiting) - set(books.marked)) != len(numbers):
            return False
        several = numbers[1:] and sum(raw_bits(books.result(n)) for n in numbers) <= WAVE_BITS
        return len(numbers) == 1 or bool(several)

    def _seal(self, step: m.Seal) -> Fields:
        wave, self._wave, self._agreed, self._hashed = self._wave, None, [], []
        if wave is None:
            raise InputError(self._lost)
        transcript = b"".join(wave.transcript)
        genuine = self._check(transcript, step.transcript)
        if not genuine or [report[0] for report in step.reports] != list(wave.blocks):
            raise InputError(FAILED_TAG)
        if self.own_pool.left < 2 or not all(block.tries for block in wave.blocks.values()):
            raise InputError("it could not be verified and sealed.")
        lengths = []
        for (_, key_errors, length), block in zip(step.reports, wave.blocks.values(), strict=True):
            block.key_errors = key_errors
            lengths.append((own := block.finalized())["length_bits"])
            result = harvest.no_longer_than(own, length)
            seed = os.urandom(harvest.seed_bytes(result))
            self._agreed.append(harvest.Agreed(result, block.bits, seed))
        return {
            "lengths": tuple(lengths),
            "seeds": tuple(each.seed for each in self._agreed),
            "transcript": self.own_pool.tag(transcript),
        }

    def _keep(self, step: m.Keep) -> None:
        self.work()
        if (spoilt := self.memory.get("spoilt")) or not self._hashed:
            raise InputError(spoilt or RESTARTED)
        blocks, secret = harvest.offer(self.memory, self._hashed, sum(step.refill))
        harvest.confirm(self.memory, self.books, blocks, secret, self.pools, step.refill)


def _restored(name: str) -> str:
    return (
        f"{name}'s folder is older than messages that it has tagged: it was restored from a "
        "backup, or copied. Going on would use one-time keys twice, and its stock may hold keys "
        "that were handed out. Make new folders with `qkdpost pair`"
    )
