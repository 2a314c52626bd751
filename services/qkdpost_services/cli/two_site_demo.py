"""A simulated link between two real sites, each a process with a folder of its own."""

import multiprocessing
import os
import queue
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from qkdpost import Batch, Config, QkdpostError, Result
from qkdpost.records import BATCH_RECORDS, in_key_basis
from qkdpost_services.console.pacing import paced
from qkdpost_services.service.journal import make_logger
from qkdpost_services.site.alice import run_alice
from qkdpost_services.site.bob import run_bob
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.pairing import make_pair
from qkdpost_services.storage.site.stock import Stock
from qkdpost_simulators import InterceptResend, LinkSimulator
from qkdpost_simulators.sides import SentSoFar, split

_BEAT_SECONDS = 0.1


class TwoSiteDemo:
    """Runs from when it is made until its `with` block ends. Only Bob serves the `http` address.

    The link sends `blocks` blocks' worth, and Eve attacks after `honest_blocks`.
    """

    def __init__(
        self,
        config: Config,
        out: Path | None,
        *,
        blocks: int | None,
        honest_blocks: int | None,
        http: str | None,
        insecure: bool,
    ) -> None:
        self._config, self._blocks, self._honest_blocks = config, blocks, honest_blocks
        self.eavesdropping, self.addresses = False, dict[str, str]()
        context = multiprocessing.get_context("spawn")
        self._news, self._stop = context.Queue(), context.Event()
        self._to_alice, self._to_bob = context.Queue(), context.Queue(8)
        self._processes: list[Any] = []
        with ExitStack() as stack:
            out = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qkdpost-")))
            self.folders = make_pair(out)
            stack.callback(self._end)
            shared = config, self._news, self._stop
            self._start(context, partial(_alice, self.folders[0], self._to_alice, *shared))
            options: dict[str, Any] = {
                "connect": self.addresses["listen"],
                "http": http,
                "insecure": insecure,
            }
            self._start(context, partial(_bob, self.folders[1], self._to_bob, *shared, **options))
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def blocks(self, on_attack: Callable[[], object]) -> Iterator[Result]:
        threading.Thread(target=self._send, args=[on_attack], daemon=True).start()
        while (result := self._hear()) is not None:
            yield result

    def equal_key_bits(self) -> int:
        """Stops the sites, and compares all that they hold."""
        self._end()
        alice, bob = self.folders
        with SiteDatabase(alice) as ours, SiteDatabase(bob) as theirs:
            bits = 0
            for side in "alice", "bob":
                # A stop may find Bob a step ahead, with a key that Alice has yet to store.
                if not Stock(theirs).held(side).startswith(half := Stock(ours).held(side)):
                    raise QkdpostError("the two sites hold different keys: please report this")
                bits += 8 * len(half)
        return bits

    def _start(self, context: Any, run: Callable[[], None]) -> None:
        self._processes.append(context.Process(target=_guarded, args=[run, self._news]))
        self._processes[-1].start()
        self.addresses |= self._hear()

    def _hear(self) -> Any:
        while True:
            alive = all(process.is_alive() for process in self._processes)
            with suppress(queue.Empty):
                if isinstance(news := self._news.get(timeout=_BEAT_SECONDS), Exception):
                    raise news
                return news
            if not alive:
                raise QkdpostError("a site's process has died")

    def _end(self) -> None:
        self._stop.set()
        for process in reversed(self._processes):
            process.join(10)
            process.kill()
        for pipe in self._to_alice, self._to_bob:
            pipe.cancel_join_thread()

    def _send(self, on_attack: Callable[[], object]) -> None:
        link = self._config.link
        for batch in paced(self._batches(on_attack), link.pulse_rate_hz, self._stop.is_set):
            alice, bob = split(batch)
            self._to_alice.put(alice)
            self._to_bob.put(bob)
        self._to_bob.put(None)

    def _batches(self, on_attack: Callable[[], object]) -> Iterator[Batch]:
        """None reaches over a block's end, so that an attack can begin just there."""
        simulator = LinkSimulator(self._config, seed=1, key_errors=True)
        size, raw_bits = self._config.block.key_detections or 1, 0
        while self._blocks is None or raw_bits < self._blocks * size:
            if self._honest_blocks and raw_bits == self._honest_blocks * size:
                self._honest_blocks, self.eavesdropping = None, True
                on_attack()
            if self.eavesdropping != (simulator.attack is not None):
                simulator.attack = InterceptResend() if self.eavesdropping else None
            drawn = simulator.draw(min(BATCH_RECORDS, size - raw_bits % size))
            raw_bits += int(in_key_basis(drawn.codes, simulator.link).sum())
            yield Batch("demo", None, drawn.pulses, drawn.codes)


def _guarded(run: Callable[[], None], news: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the demo stops both in order
    threading.Thread(target=_die_with_parent, daemon=True).start()
    try:
        run()
    except QkdpostError as error:
        news.put(error)


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _alice(folder: Path, states: Any, config: Config, news: Any, stop: Any) -> None:
    inbox: deque[Any] = deque()
    threading.Thread(target=inbox.extend, args=[iter(states.get, None)], daemon=True).start()

    def arrived() -> Iterator[Any]:
        while inbox:
            yield inbox.popleft()

    pattern, log = SentSoFar(config.link, arrived), make_logger(level="error")
    options: dict[str, Any] = {"on_ready": news.put, "stopped": stop.is_set, "log": log}
    run_alice(folder, config, pattern, listen="tcp://127.0.0.1:*", follow=True, **options)


def _bob(folder: Path, clicks: Any, config: Config, news: Any, stop: Any, **options: Any) -> None:
    options |= {"on_ready": news.put, "on_block": news.put, "log": make_logger(level="error")}
    run_bob(folder, config, detections=iter(clicks.get, None), stopped=stop.is_set, **options)
    news.put(None)
