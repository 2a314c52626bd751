"""A site's account of the blocks. Both sites apply the same steps and replies, and so agree.

A block is open, then waiting, then marked once its correction begins, and at last settled.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qkdpost import settlement
from qkdpost.authentication import FORGERY_CHANCE
from qkdpost.blocks import OpenBlock
from qkdpost.config import Config
from qkdpost.engine import Engine, Progress
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.messages import Announce, Close, Drop, Reply, Step, line_of, unpack
from qkdpost.protocol.packing import pack_bits, unpack_bits
from qkdpost.protocol.terms import MAX_BLOCK_BITS, pack_terms
from qkdpost.records import INTENSITY, Batch, Codes, in_key_basis
from qkdpost.results import Result, raw_bits
from qkdpost.sifting.states import BIT, Slots, States
from qkdpost.streams import Position


class Settled(NamedTuple):
    result: Result
    seed: str | None = None
    """The digest of the seed under which it was hashed."""


class Books:
    """`with_intensities` keeps each raw bit's intensity too. Nothing here commits."""

    def __init__(self, memory: Memory, config: Config, *, with_intensities: bool) -> None:
        self._memory, self._with_intensities = memory, with_intensities
        self._config, self._own_terms = config, pack_terms(config)
        self.on_settled: Callable[[Result], object] = lambda result: None
        saved = memory.get("books", {})
        self.seq: int = saved.get("seq", 0)
        self.waiting: list[int] = saved.get("waiting", [])
        self.marked: list[int] = saved.get("marked", [])
        self._charged: int = saved.get("charged", 0)
        self._pieces = self._charged
        block = saved.get("open_block") and OpenBlock.from_map(saved["open_block"])
        positions = _Positions(memory)
        self._use(
            saved.get("terms", self._own_terms),
            Progress(saved.get("records", 0), saved.get("blocks", 0), block, positions),
        )

    def begin(self, step: Step, pieces: int) -> None:
        """`pieces` are Alice's. Call it before anything else of a step that she accepts."""
        self._pieces = max(self._pieces, step.pieces + pieces)

    def adopt(self, terms: bytes) -> None:
        if terms != self.terms:
            self.discard_all("the sites' settings changed before it was settled.")
            self._use(terms, self.engine.progress)

    def apply(self, step: Step, reply: Reply, batch: Batch | None, own: States | None) -> None:
        """What a step does to open and waiting blocks. `own` are this site's states in `batch`."""
        if batch is not None and own is not None:
            self._count(batch, own)
        if isinstance(step, Announce) and reply.fault:
            if (block := self.engine.open_block) and block.stream == step.stream:
                self._discard_open(f"Alice did not answer all of its pulses: {reply.fault}")
        elif isinstance(step, Close):
            self._close("request")
        elif isinstance(step, Drop):
            self.discard(step.blocks, step.reason)
            if step.open_block:
                self._discard_open(step.reason)
            if step.everything:
                self.discard_all(step.reason)

    def keyless(self) -> tuple[int, ...]:
        return tuple(block for block in self.waiting if self._obstacle(block))

    def conclude(self, reply: Reply) -> None:
        for block in reply.keyless:
            if block in self.waiting:
                self.discard([block], self._obstacle(block) or "Alice's site expects no key.")
        if reply.spoilt:
            self.discard_all(reply.spoilt)
        self.seq += 1
        self.save()

    def batch(self, step: Announce, pulses: Slots, codes: Codes, warnings: Iterable[str]) -> Batch:
        last = self.engine.position(step.stream).last_pulse
        has_gap = step.after_gap and last is not None and last + 1 < step.first_pulse
        gaps = ((last + 1, step.first_pulse - 1),) if has_gap and last is not None else ()
        told = *warnings, *step.warnings
        return Batch(step.stream, None, pulses[: len(codes)].view(np.uint64), codes, gaps, told)

    def result(self, block: int) -> Result:
        result: Result = self._memory.get(f"block/{block}")
        return result

    def mark(self, blocks: Iterable[int]) -> None:
        self.marked += blocks
        self.save()

    def raw_key(self, block: int) -> tuple[States, States]:
        """Its bits, and their intensities."""
        parts = [self._memory.get(name) for name in self._part_names(block)]
        bits = np.concatenate([unpack_bits(packed, count) for count, packed, _ in parts])
        return bits, np.frombuffer(b"".join(part[2] for part in parts), np.uint8)

    def discard(self, blocks: Iterable[int], reason: str) -> None:
        for block in sorted(set(blocks) & set(self.waiting)):
            self.settle(Settled(settlement.discard(self.result(block), line_of(reason))))

    def discard_all(self, reason: str) -> None:
        self._discard_open(reason)
        self.discard(self.waiting, reason)

    def settle(self, settled: Settled) -> None:
        block = settled.result["block"] or 0
        result = settled.result | {"eps_auth": (self._pieces - self._charged) * FORGERY_CHANCE}
        self._charged = self._pieces
        for name in *self._part_names(block), f"raw/{block}", f"block/{block}":
            self._memory.drop(name)
        self.waiting.remove(block)
        self.marked = [other for other in self.marked if other != block]
        self._memory.put(f"settled/{block}", [result, settled.seed])
        self.on_settled(result)

    def settled_after(self, block: int) -> Iterator[Settled]:
        """In order, as far as there is no gap. They stay until they are forgotten."""
        while saved := self._memory.get(f"settled/{(block := block + 1)}"):
            yield Settled(*saved)

    def forget(self, last: int) -> None:
        """The settled blocks up to this one."""
        while self._memory.get(f"settled/{last}"):
            self._memory.drop(f"settled/{last}")
            last -= 1

    def save(self) -> None:
        progress, block = self.engine.progress, self.engine.progress.open_block
        saved: dict[str, Any] = {
            "seq": self.seq,
            "terms": self.terms,
            "waiting": self.waiting,
            "marked": self.marked,
            "charged": self._charged,
            "records": progress.records,
            "blocks": progress.blocks,
            "open_block": block and block.to_map(),
        }
        self._memory.put("books", saved)

    def _use(self, terms: bytes, progress: Progress) -> None:
        own = terms == self._own_terms
        self.terms = terms
        self.engine = Engine(self._config if own else Config(**unpack(terms)), progress)

    def _count(self, batch: Batch, own: States) -> None:
        engine = self.engine
        if engine.open_block and engine.open_block.stream != batch.stream:
            self._close("new stream")
        held = engine.open_block.key_detections if engine.open_block else 0
        states = own
        if self._with_intensities:
            states = own & np.uint8(BIT) | batch.codes & np.uint8(INTENSITY)
        states = states.compress(in_key_basis(batch.codes, engine.terms.link))
        for result in engine.feed(batch):
            self._wait(result)
            self._add_raw(result["block"] or 0, states[: raw_bits(result) - held], held)
            states, held = states[raw_bits(result) - held :], 0
        self._add_raw(engine.progress.blocks + 1, states, held)

    def _add_raw(self, block: int, states: States, held: int) -> None:
        if len(states) and held + len(states) <= MAX_BLOCK_BITS:
            parts = self._memory.get(f"raw/{block}", 0)
            intensities = (states & INTENSITY).tobytes() if self._with_intensities else b""
            part = [len(states), pack_bits(states & BIT), intensities]
            self._memory.put(f"raw/{block}/{parts}", part)
            self._memory.put(f"raw/{block}", parts + 1)

    def _part_names(self, block: int) -> list[str]:
        return [f"raw/{block}/{part}" for part in range(self._memory.get(f"raw/{block}", 0))]

    def _wait(self, result: Result) -> None:
        self.waiting.append(result["block"] or 0)
        self._memory.put(f"block/{result['block']}", result)

    def _close(self, closed_by: str) -> list[int]:
        closed = self.engine.progress.close_block(closed_by)
        for result in closed:
            self._wait(result)
        return [result["block"] or 0 for result in closed]

    def _discard_open(self, reason: str) -> None:
        self.discard(self._close("request"), reason)

    def _obstacle(self, block: int) -> str | None:
        result = self.result(block)
        if raw_bits(result) > MAX_BLOCK_BITS:
            return f"it has over {MAX_BLOCK_BITS:,} raw bits. Configure smaller blocks."
        if not result["length_bits"]:
            reason = result.get("reason", "")
            return f"it was not corrected, since its provisional length was 0. {reason}"
        return None


class _Positions:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    def get(self, stream: str, /) -> Position | None:
        last_pulse = self._memory.get(f"stream/{stream}")
        return None if last_pulse is None else Position(last_pulse=last_pulse)

    def __setitem__(self, stream: str, position: Position, /) -> None:
        self._memory.put(f"stream/{stream}", position.last_pulse)
