"""A simulated link, the real service and a subscriber, joined by real sockets on loopback."""

import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from qkdpost import Config, Result
from qkdpost_services.cli.options import usual_config
from qkdpost_services.clients import NoAnswer, Producer, Subscriber
from qkdpost_services.console.pacing import paced
from qkdpost_services.service import Service, ServiceOptions
from qkdpost_services.service.journal import make_logger
from qkdpost_simulators import InterceptResend, LinkSimulator

_FREE_PORT = "tcp://127.0.0.1:*"
_PULSE_RATE_HZ = 3e8
"""About one block a second."""


def demo_config() -> Config:
    return usual_config({"link.pulse_rate_hz": _PULSE_RATE_HZ})


class Demonstration:
    """Runs from when it is made until its `with` block ends."""

    def __init__(self, config: Config, *, http: str | None, insecure: bool) -> None:
        self._simulator = LinkSimulator(config, seed=1)
        self._stop = threading.Event()
        self.eavesdropping = False
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="qkdpost-demo-"))
            options = ServiceOptions(
                ingest=_FREE_PORT,
                publish=_FREE_PORT,
                control=_FREE_PORT,
                ledger=Path(folder, "demo.ledger"),
                http=http,
                insecure=insecure,
            )
            service = stack.enter_context(Service(config, options, make_logger(level="error")))
            self.addresses = service.addresses
            threads = stack.enter_context(ThreadPoolExecutor())
            stack.callback(service.stop)
            self._running: list[Future[None]] = [threads.submit(service.run)]
            self._running.append(threads.submit(self._send_records))
            stack.callback(self._running[-1].exception)  # the producer ends before the service
            stack.callback(self._stop.set)
            self._subscriber = stack.enter_context(
                Subscriber(self.addresses["publish"], self.addresses["control"])
            )
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def blocks(self) -> Iterator[Result]:
        last = 0
        while True:
            for part in self._running:
                if part.done():
                    part.result()  # raises whatever ended it
            # Short enough to fall between two heartbeats, so that the check above comes round.
            with suppress(NoAnswer):
                for result in self._subscriber.blocks(last, timeout=0.6):
                    last += 1
                    yield result

    def _send_records(self) -> None:
        simulator = self._simulator
        with Producer(
            self.addresses["ingest"], "demo", link=simulator.link, timeout=10
        ) as producer:
            for batch in paced(simulator.batches(), _PULSE_RATE_HZ, self._stop.is_set):
                producer.send(batch.pulses, batch.codes)
                if self.eavesdropping != (simulator.attack is not None):
                    simulator.attack = InterceptResend() if self.eavesdropping else None
