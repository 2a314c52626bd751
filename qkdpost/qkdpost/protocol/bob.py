"""Bob's site. His source calls `resume` and `locate`, and his process all the rest."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np

from qkdpost.authentication import KEY_BYTES
from qkdpost.blocks import Terms
from qkdpost.config import Config
from qkdpost.errors import InputError
from qkdpost.protocol import harvest, packing
from qkdpost.protocol import messages as m
from qkdpost.protocol.backlog import Backlog, Stretch
from qkdpost.protocol.backoff import Backoff
from qkdpost.protocol.books import Settled
from qkdpost.protocol.caller import Caller, Line, Refused
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.sender import REPEATS
from qkdpost.protocol.site import RESTARTED
from qkdpost.protocol.waves import WAVE_BITS, BobWave
from qkdpost.records import Codes
from qkdpost.results import Result, raw_bits
from qkdpost.sifting.clock import Clock
from qkdpost.sifting.offset import Match
from qkdpost.sifting.probe import ATTEMPTS, LockFault, NoMatch, Probe
from qkdpost.sifting.states import BIT, Slots, States
from qkdpost.sifting.tracker import Bookmark
from qkdpost.sifting.watch import Watch

_USUAL_COST_BITS = 4096
"""Of a block's tags, in both directions."""
_FAULTS = {"no match": NoMatch, "wiring": LockFault, "": Refused}


class Bob(Caller):
    """One that is not `frugal` neither refills the pools nor rests: something else fills them."""

    def __init__(
        self,
        memory: Memory,
        config: Config,
        line: Line,
        *,
        tell: Callable[[str], object],
        frugal: bool = True,
        use_reserve: bool = False,
    ) -> None:
        super().__init__(memory, config, line, self._apply_reply, use_reserve=use_reserve)
        self.tell, self._frugal = tell, frugal
        self.backoff = Backoff(self.own_pool, config.link.pulse_rate_hz, tell)
        self.random = True
        """False once Alice has said that her pattern repeats."""
        self.bad_lock: int | None = None
        """The lock whose outcomes raised an alarm."""
        self._backlog = Backlog(Terms.of(self.config))
        self._lock: int | None = None
        self._watch = Watch(config.link, random=True)
        self._after_gap = True
        self._codes: Codes = np.empty(0, np.uint8)

    @property
    def wave_is_full(self) -> bool:
        return len(self._next_wave()) < len(self.books.waiting)

    def resume(self, stream: str) -> None:
        """Finish what a stop has interrupted. If that is nothing, Alice need not be there."""
        self.stream, step = stream, self.pending()
        if (step and not isinstance(step, m.End)) or self.books.marked:
            self.catch_up()
            self._clear_up(RESTARTED)
        self.books.on_settled = self._note

    def bookmark(self) -> Bookmark | None:
        saved = self.memory.get(f"bookmark/{self.stream}")
        return saved and Bookmark(saved[0], saved[1], Clock(*saved[2]))

    def locate(self, probe: Probe, mark: Bookmark) -> Match:
        """`mark` lies beyond the probe's clicks, and counts pulses as the probe does."""
        self._announce()
        self.catch_up()
        self.check_reserve(packing.pad_keys(len(probe.which), len(probe.detectors)) + 1)
        fields = packing.locating(probe, self.own_pool)
        last = max(0, probe.expected + int(probe.slots.max()))
        reply = self.do(m.Locate, _packed(mark), last, stream=self.stream, **fields)
        self._clear_up()
        if not reply.fault:
            self.random = REPEATS not in reply.warnings
            self.backoff.locked(last)
            return Match(reply.offset, 0, 0)
        if self._frugal and (probe.attempt == ATTEMPTS - 1 or reply.fault_kind == "wiring"):
            self.backoff.failed(last, "Locks keep failing")
        raise _FAULTS[reply.fault_kind](reply.fault)

    def add(self, stretch: Stretch) -> None:
        pulses = stretch.outcomes.pulses
        if stretch.lock != self._lock:
            self._announce()
            self._lock, self._after_gap = stretch.lock, True
            self._watch = Watch(self.config.link, random=self.random)
        if not len(pulses) or stretch.lock == self.bad_lock:
            return
        if pulses[-1] < self.backoff.announce_from:
            self._announce()
            self._after_gap = True
        elif stretch.outcomes.dead and self.random:
            self._alarm(stretch.outcomes.dead, stretch)
        else:
            self._backlog.add(stretch)
            if self._backlog.is_due(self.books.engine.open_block):
                self._announce()

    def correct(self) -> None:
        """Settle one wave of the waiting blocks."""
        self.catch_up()
        self._clear_up()
        if not (numbers := self._next_wave()):
            return
        self.books.mark(numbers)
        self.memory.commit()
        try:
            wave = self._reconcile(numbers)
        except InputError as error:
            self._clear_up(str(error))
        else:
            self._clear_up(self._seal(wave))

    def finish(self, *, flush: bool, for_good: bool = True) -> None:
        """Announce the rest, and settle every closed block. After a fault it is not `for_good`."""
        self._announce(last=for_good and not flush)
        self.ending = for_good
        if flush and self.books.engine.open_block:
            self.do(m.Close)
        while self.books.waiting:
            self.correct()
        if for_good and not self.memory.get("ending"):  # so that she may stop waiting, as he may
            self.do(m.Drop, reason="")

    def end(self, mark: Bookmark | None) -> None:
        """Tell Alice that all is settled. What is left of the stream before `mark` is not used."""
        if mark:
            self.memory.put(f"bookmark/{self.stream}", _packed(mark))
            self.memory.commit()
        self.catch_up()
        self._clear_up()
        self.do(m.End)

    def say_bye(self, fault: object = "") -> None:
        self.call(m.encode(m.Bye(fault=m.line_of(fault))), m.Fine)

    def _announce(self, *, last: bool = False) -> None:
        if not self._backlog.detections:
            return
        parts, warnings, stretch = self._backlog.take()
        for index, (pulses, bob) in enumerate(parts, 1):
            self.ending = last and index == len(parts)
            self._announce_part(pulses, bob, warnings, stretch)
            self._watch.add(self._codes)
            if self._watch.alarm:
                self._alarm(self._watch.alarm, stretch)
                return

    def _announce_part(
        self, pulses: Slots, bob: States, warnings: tuple[str, ...], stretch: Stretch
    ) -> None:
        self.catch_up()
        self.check_reserve()
        notes = [packing.pack_bits(bob & BIT), stretch.bookmark and _packed(stretch.bookmark)]
        reply = self.do(
            m.Announce,
            notes,
            int(pulses[-1]),
            stream=self.stream,
            after_gap=self._after_gap,
            warnings=warnings,
            **packing.announcement(pulses, bob, self.config.link),
        )
        self._after_gap = False
        if REPEATS in reply.warnings and self.random:
            self.random, self._watch = False, Watch(self.config.link, random=False)
        self._clear_up()
        if reply.fault:
            raise Refused(reply.fault)

    def _alarm(self, why: str, stretch: Stretch) -> None:
        """Leaving out only the bad stretch would make the test basis look better than the key."""
        self.tell(f"Alarm by pulse {stretch.outcomes.pulses[-1]:,}: {why}.")
        self._backlog, self._after_gap = Backlog(self._backlog.terms), True
        self._watch = Watch(self.config.link, random=self.random)
        if stretch.bookmark:  # else there is no lock that could be found again
            self.bad_lock = stretch.lock
        if self.books.engine.open_block:
            self.do(m.Drop, reason=m.line_of(f"{why}."), open_block=True)

    def _next_wave(self) -> list[int]:
        numbers = self.books.waiting[: m.MAX_WAVE_BLOCKS]
        sizes = np.cumsum([raw_bits(self.books.result(number)) for number in numbers])
        return numbers[: max(1, int(sizes.searchsorted(WAVE_BITS, side="right")))]

    def _reconcile(self, numbers: list[int]) -> BobWave:
        wave = BobWave(self.books, numbers)
        while turn := wave.question():
            answer, data = self.call(question := m.encode(turn), m.Turn)
            wave.transcript += question, data
            wave.hear(answer)
        return wave

    def _seal(self, wave: BobWave) -> str:
        """Returns why the wave gives no key, if it gives none."""
        blocks = wave.blocks.values()
        finals = [block.finalized() for block in blocks]
        lengths = (result["length_bits"] for result in finals)
        reports = tuple(zip(wave.blocks, (b.key_errors for b in blocks), lengths, strict=True))
        self.transcript = b"".join(wave.transcript)
        reply = self.do(m.Seal, reports=reports, transcript=self.own_pool.tag(self.transcript))
        self.transcript = None
        if fault := reply.fault or reply.spoilt or self.memory.get("spoilt"):
            return str(fault)
        if not (reply.transcript and len(reply.lengths) == len(reply.seeds) == len(finals)):
            return "Alice's answer is malformed."
        agreed = zip(finals, blocks, reply.lengths, reply.seeds, strict=True)
        hashed = [
            harvest.Agreed(harvest.no_longer_than(result, length), block.bits, seed).hashed()
            for result, block, length, seed in agreed
        ]
        refill = self._refill(sum(len(key) // KEY_BYTES for _, key in hashed))
        return self.do(m.Keep, harvest.offer(self.memory, hashed, sum(refill)), refill=refill).fault

    def _refill(self, keys: int) -> tuple[int, int]:
        """For each pool, what makes it full after the next step, as far as `keys` go."""
        alice, bob = (max(0, pool.full + 1 - pool.left) * self._frugal for pool in self.pools)
        alice = min(alice, max(keys // 2, keys - bob))
        return alice, min(bob, keys - alice)

    def _clear_up(self, reason: str = RESTARTED) -> None:
        """Discard the blocks that are still marked, and after a failed tag all unsettled ones."""
        while (spoilt := self.memory.pop("spoilt")) or self.books.marked:
            blocks, why = tuple(self.books.marked), m.line_of(spoilt or reason)
            self.do(m.Drop, reason=why, blocks=blocks, everything=bool(spoilt))

    def _apply_reply(self, step: m.Step, reply: m.Reply, notes: Any) -> None:
        books, memory, batch, own = self.books, self.memory, None, None
        books.begin(step, reply.pieces)
        if isinstance(step, m.Announce) and reply.codes:
            pulses, _ = packing.announced(step)
            self._codes = np.frombuffer(reply.codes, np.uint8)
            batch = books.batch(step, pulses, self._codes, reply.warnings)
            own = packing.unpack_bits(notes[0], step.count)[: len(batch)] * np.uint8(BIT)
            books.adopt(step.terms)
            if notes[1]:
                memory.put(f"bookmark/{step.stream}", notes[1])
        elif isinstance(step, m.Locate) and not reply.fault:
            time, last_pulse, clock = notes
            clock = [clock[0], clock[1] + reply.offset, *clock[2:]]
            memory.put(f"bookmark/{step.stream}", [time, last_pulse + reply.offset, clock])
        elif isinstance(step, m.Keep) and reply.fault:
            memory.stock(("withdraw", b""))
        elif isinstance(step, m.Keep):
            blocks = [Settled(*block) for block in notes[0]]
            harvest.confirm(memory, books, blocks, notes[1], self.pools, step.refill)
        memory.put("ending", step.ending)
        books.apply(step, reply, batch, own)
        books.conclude(reply)

    def _note(self, result: Result) -> None:
        pulse, pool = result["segments"][-1][1], self.own_pool
        if result["length_bits"] >= (1 if 2 * pool.left > pool.full else _USUAL_COST_BITS):
            self.backoff.succeeded(pulse)
        elif self._frugal:
            self.backoff.failed(pulse, "Blocks keep giving no key")


def _packed(mark: Bookmark) -> list[Any]:
    return [mark.time, mark.last_pulse, list(astuple(mark.clock))]
