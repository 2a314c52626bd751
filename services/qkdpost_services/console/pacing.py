"""Let simulated records out as the link would make them, and until the user says stop."""

import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from qkdpost import Batch
from qkdpost.records import BATCH_RECORDS

_BEAT_SECONDS = 0.05


def paced_batch_size(detections_per_second: float) -> int:
    """A batch size at which even a slow link's records arrive promptly."""
    return max(1, min(BATCH_RECORDS, round(detections_per_second * _BEAT_SECONDS)))


def paced(
    batches: Iterable[Batch], pulse_rate_hz: float | None, stopped: Callable[[], bool]
) -> Iterator[Batch]:
    """Yield each batch when its last pulse is due, or at once without a rate.

    The clock starts when the first batch has been taken, which may wait for a service.
    """
    start = None
    for batch in batches:
        due = int(batch.pulses[-1]) / pulse_rate_hz if pulse_rate_hz else 0.0
        while start is not None and (wait := start + due - time.monotonic()) > 0 and not stopped():
            time.sleep(min(wait, _BEAT_SECONDS))
        if stopped():
            return
        yield batch
        if start is None:
            start = time.monotonic() - due


@contextmanager
def stop_on_signal(*, endless: bool) -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether SIGINT or SIGTERM has ended an endless run.

    A second signal aborts it. The first aborts any other run, so that no file is left short.
    """
    received: list[int] = []

    def handle(number: int, frame: object) -> None:
        if received or not endless:
            raise KeyboardInterrupt
        received.append(number)
        # Not print: the signal may have come in the middle of one.
        os.write(2, b"Stopping after this batch. Ctrl-C again gives it up.\n")

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def deaf_to_signals() -> Iterator[None]:
    """For a short step that must not be left half done."""
    before = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
