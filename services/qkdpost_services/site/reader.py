"""A thread that reads and sifts Bob's input, while he talks to Alice."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Any

from qkdpost.protocol.backlog import Stretch
from qkdpost.protocol.bob import Bob
from qkdpost.protocol.sources import Source
from qkdpost.sifting.probe import LockFault
from qkdpost.sifting.tracker import Bookmark

_QUEUED_DETECTIONS = 2**23
_STRETCH_OVERHEAD = 256
"""What a stretch takes in memory by itself, in detections."""


Opener = Callable[[Callable[[], bool]], AbstractContextManager[Source]]
"""Takes a function that tells when the input is no longer wanted."""


class _Abandoned(Exception):
    pass


class Reader:
    """All that it wants of Bob is done by `work`, in the thread that calls that."""

    def __init__(self, bob: Bob, source: Opener) -> None:
        self._bob, self._open = bob, source
        self._jobs: deque[tuple[Callable[[], None], int]] = deque()
        self._change, self._queued = threading.Condition(), 0
        self.bookmark: Bookmark | None = None
        self.detections, self.ended, self.abandoned = 0, False, False
        threading.Thread(target=self._read, name="reader", daemon=True).start()

    @property
    def jobs(self) -> int:
        return len(self._jobs)

    def work(self, seconds: float) -> None:
        """Do the next job, if one comes in time. What the input raises is raised here."""
        with self._change:
            if not self._change.wait_for(lambda: self._jobs, seconds):
                return
            job, weight = self._jobs.popleft()
            self._queued -= weight
            self._change.notify_all()
        job()

    def abandon(self) -> None:
        with self._change:
            self.abandoned = True
            self._change.notify_all()

    def _read(self) -> None:
        try:
            try:
                with self._open(lambda: self.abandoned) as source:
                    for stretch in source.stretches(self._bob, self._ask):
                        self._queue_stretch(stretch)
                    self.bookmark = source.bookmark()
                self._queue(lambda: setattr(self, "ended", True))
            except Exception as error:
                failed: Future[None] = Future()
                failed.set_exception(error)
                self._queue(failed.result)
        except _Abandoned:
            pass

    def _queue_stretch(self, stretch: Stretch) -> None:
        self.detections += (count := len(stretch.outcomes.pulses))
        self._queue(lambda: self._bob.add(stretch), count + _STRETCH_OVERHEAD)

    def _queue(self, job: Callable[[], None], weight: int = 0) -> None:
        with self._change:
            self._change.wait_for(lambda: self.abandoned or self._queued < _QUEUED_DETECTIONS)
            if self.abandoned:
                raise _Abandoned
            self._jobs.append((job, weight))
            self._queued += weight
            self._change.notify_all()

    def _ask(self, function: Callable[..., Any], *arguments: object) -> Any:
        answer: Future[Any] = Future()

        def job() -> None:
            try:
                answer.set_result(function(*arguments))
            except LockFault as fault:
                answer.set_exception(fault)
            with self._change:
                self._change.notify_all()

        self._queue(job)
        with self._change:
            self._change.wait_for(lambda: self.abandoned or answer.done())
        if not answer.done():
            raise _Abandoned
        return answer.result()
