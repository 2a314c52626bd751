"""Both sites in one process, for a bench that has Alice's pattern and Bob's tags on one disk."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qkdpost import Config, InputError, QkdpostError, Result
from qkdpost.authentication import KEY_BYTES
from qkdpost.formats.key_file import private_file
from qkdpost.protocol.alice import Alice
from qkdpost.protocol.bob import Bob
from qkdpost.protocol.memory import Memory
from qkdpost.protocol.sources import Source
from qkdpost.sifting.pattern import Sent
from qkdpost_services.site.reporter import Mirror
from qkdpost_services.storage.ledger.writer import Ledger

OUTPUTS = "alice.key", "bob.key", "ledger"
_POOL_KEYS = 2048


@dataclass
class Harvest:
    blocks: int = 0
    blocks_with_key: int = 0
    key_bytes: int = 0
    leak_bits: int = 0
    shannon_bits: float = 0
    unfinished_bits: int = 0
    """The raw key of the block that stayed open."""
    failure: BaseException | None = None


class Bench:
    """It is also the line between the two. Their one-time keys are drawn as they are needed."""

    def __init__(self, config: Config, pattern: Sent, tell: Callable[[str], object]) -> None:
        self.alice = Alice(Memory(), config, pattern, growing=False)
        self.bob = Bob(Memory(), config, self, tell=tell, frugal=False, use_reserve=True)
        self._top_up()

    def ask(self, message: bytes) -> bytes:
        self._top_up()
        return self.alice.handle(message)

    def pause(self, seconds: float, reason: str) -> None:
        raise QkdpostError(reason)

    def count(self, source: Source, after_each: Callable[[], object], *, flush: bool) -> None:
        """What was good before a fault of the input is still settled."""
        bob = self.bob
        try:
            for stretch in source.stretches(bob, _call):
                bob.add(stretch)
                while bob.books.waiting:
                    bob.correct()
                after_each()
        except InputError:
            bob.finish(flush=False)
            after_each()
            raise
        bob.finish(flush=flush)
        after_each()

    def _top_up(self) -> None:
        for pools in zip(self.alice.pools, self.bob.pools, strict=True):
            if pools[1].left < _POOL_KEYS // 2:
                secret = os.urandom(_POOL_KEYS * KEY_BYTES)
                for pool in pools:
                    pool.fill(secret)


def check_free(out: Path) -> None:
    for path in filter(os.path.lexists, (out / name for name in OUTPUTS)):
        raise InputError(f"{path}: already exists, and keys are never replaced. Name another --out")


def distill(
    bench: Bench, source: Source, out: Path, on_block: Callable[[Result], object], *, flush: bool
) -> Harvest:
    """Keys that were made before a failure are kept. With no block at all, nothing is written."""
    harvest, sites = Harvest(), (bench.alice, bench.bob)
    with ExitStack() as stack:
        outputs: list[Any] = []

        def collect() -> None:
            if not (outputs or any(bench.bob.books.settled_after(0))):
                return
            if not outputs:
                out.mkdir(0o700, parents=True, exist_ok=True)
                outputs.extend(stack.enter_context(private_file(out / n)) for n in OUTPUTS[:2])
                ledger = stack.enter_context(Ledger(out / OUTPUTS[2]))
                outputs.append(Mirror(bench.bob.books, ledger))
            results, count = outputs[2].copy(), len(bench.bob.memory.keys)
            for site, file in zip(sites, outputs, strict=False):
                file.write(b"".join(site.memory.keys[:count]))
                del site.memory.keys[:count]
            harvest.key_bytes = outputs[0].tell()
            for result in results:
                _add(harvest, result)
            bench.alice.books.forget(harvest.blocks)
            for result in results:
                on_block(result)

        try:
            bench.count(source, collect, flush=flush)
        except (InputError, KeyboardInterrupt, BrokenPipeError) as failure:
            harvest.failure = failure
    block = bench.bob.books.engine.open_block
    harvest.unfinished_bits = block.key_detections if block else 0
    return harvest


def _add(harvest: Harvest, result: Result) -> None:
    harvest.blocks += 1
    harvest.blocks_with_key += bool(result["length_bits"])
    if efficiency := result.get("leak_efficiency"):
        harvest.leak_bits += (leak := result["counts"]["leak_bits"])
        harvest.shannon_bits += leak / efficiency


def _call(function: Callable[..., Any], *arguments: object) -> Any:
    return function(*arguments)
