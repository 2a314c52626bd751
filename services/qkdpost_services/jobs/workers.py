"""Run independent jobs on this machine's cores or on a Dask cluster, with the same results.

Functions, jobs and results travel by pickle, so a function must be importable: one at the top
of a module, or a `functools.partial` of one.
"""

import logging
import multiprocessing
import os
import signal
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar
from uuid import uuid4

from qkdpost import InputError, QkdpostError
from qkdpost.errors import show
from qkdpost_services.console.extras import require_extra
from qkdpost_services.console.terminal import note, progress_bar

Job = TypeVar("Job")
Answer = TypeVar("Answer")
_Outcome = tuple[Any, Exception | None]

# How many jobs a worker may run ahead of the oldest unfinished one. It bounds the results held.
_AHEAD = 4
_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30
_WATCH_SECONDS = 1


def run_jobs(
    function: Callable[[Job], Answer],
    jobs: Iterable[Job],
    *,
    description: str,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[Answer, None, None]:
    """Yield `function(job)` in the jobs' order. A job's exception is raised in its turn.

    Closing the generator, or Ctrl-C, stops the workers.
    """
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both: a cluster has its own workers")
    jobs = list(jobs)
    processes = min(workers or _cores(), len(jobs))
    if os.name == "nt":
        processes = min(processes, 60)  # Windows waits on at most 63 handles at once
    if scheduler is not None:
        answers = _on_cluster(function, jobs, scheduler)
    elif processes > 1:
        answers = _on_cores(function, jobs, processes)
    else:
        answers = (function(job) for job in jobs)
    with closing(answers), progress_bar(description, len(jobs)) as advance:
        for answer in answers:
            advance(1)
            yield answer


class _Call:
    """A job for a worker. Dask does not look into it, as it would into a tuple or dataclass."""

    def __init__(self, function: Callable[[Any], Any], job: object) -> None:
        self._function, self._job = function, job

    def __call__(self) -> _Outcome:
        try:
            return self._function(self._job), None
        except Exception as error:
            if not isinstance(error, QkdpostError):
                error.add_note(f"In a worker:\n{traceback.format_exc()}")
            return None, error


def _unpack(outcome: _Outcome) -> Any:
    answer, error = outcome
    if error is not None:
        raise error
    return answer


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _on_cores(
    function: Callable[[Job], Answer], jobs: Sequence[Job], processes: int
) -> Generator[Answer, None, None]:
    running: dict[Any, int] = {}
    finished: dict[int, _Outcome] = {}
    started = 0
    with _worker_pipes(function, processes) as idle:
        for turn in range(len(jobs)):
            try:
                while True:
                    while idle and started < min(len(jobs), turn + _AHEAD * processes):
                        pipe = idle.pop()
                        pipe.send(jobs[started])
                        running[pipe] = started
                        started += 1
                    if turn in finished:
                        break
                    ready: list[Any] = wait(running)
                    for pipe in ready:
                        finished[running.pop(pipe)] = pipe.recv()
                    idle += ready
            except (EOFError, OSError):
                raise QkdpostError(
                    "a worker process died; if memory ran out, try fewer --workers"
                ) from None
            yield _unpack(finished.pop(turn))


@contextmanager
def _worker_pipes(function: Callable[[Any], Any], processes: int) -> Iterator[list[Connection]]:
    """Start workers, and end them on the way out, even in mid-job.

    The standard pools will not do: one cannot stop a running job, and the other waits for ever
    for a worker that was killed.
    """
    context = multiprocessing.get_context("spawn")  # forking beside the bar's thread can hang
    children, pipes = [], []
    try:
        with _interrupts_held():
            for _ in range(processes):
                ours, theirs = context.Pipe()
                with theirs:
                    child = context.Process(target=_work, args=(function, theirs), daemon=True)
                    child.start()
                children.append(child)
                pipes.append(ours)
        yield list(pipes)
    finally:
        for child in children:
            child.terminate()
        for child, pipe in zip(children, pipes, strict=False):
            child.join()
            pipe.close()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Children inherit the mask, so that Ctrl-C cannot catch one while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _work(function: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        while True:
            pipe.send(_Call(function, pipe.recv())())
    except (EOFError, OSError):
        return  # the parent is gone


def _on_cluster(
    function: Callable[[Job], Answer], jobs: Sequence[Job], scheduler: str
) -> Generator[Answer, None, None]:
    require_extra("dask", "--scheduler")
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    with _dask_silenced(), _cluster_client(scheduler) as client:
        ahead = _AHEAD * sum(client.nthreads().values())
        futures: deque[Any] = deque()
        try:
            for job in jobs:
                futures.append(client.submit(_Call(function, job), key=f"qkdpost-{uuid4().hex}"))
                if len(futures) >= ahead:
                    yield _unpack(_outcome(futures.popleft(), client, scheduler))
            while futures:
                yield _unpack(_outcome(futures.popleft(), client, scheduler))
        except KilledWorker:
            raise QkdpostError("a job kept killing Dask's workers; see their logs") from None
        except (CancelledError, CommClosedError):
            raise _lost(scheduler) from None


def _lost(scheduler: str) -> QkdpostError:
    return QkdpostError(f"lost the Dask scheduler at {show(scheduler)} in mid-run")


def _outcome(future: Any, client: Any, scheduler: str) -> _Outcome:
    """Wait for a job while the cluster has workers. Dask itself would wait for ever."""
    seconds = _WATCH_SECONDS
    while True:
        with suppress(TimeoutError):
            outcome: _Outcome = future.result(timeout=seconds)
            return outcome
        # A timeout also cuts off the fetching of a large answer.
        seconds = 2 * seconds if future.done() else _WATCH_SECONDS
        try:
            has_workers = bool(client.nthreads())
        except OSError:
            continue  # if the scheduler is lost, the future will say so
        if not has_workers:
            note(f"The Dask cluster has no worker left. Waiting {_WORKER_SECONDS} s for one.")
            _await_workers(client, scheduler)


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Dask's client logs a traceback for a fault that it then raises as well."""
    logger = logging.getLogger("distributed.client")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


@contextmanager
def _cluster_client(scheduler: str) -> Iterator[Any]:
    """A client of a cluster whose workers are there, and run this version of qkdpost."""
    from distributed import Client

    connect: Any = Client
    place = f"--scheduler {show(scheduler)}"
    # Given no address, Dask would start a cluster of its own.
    if not scheduler.rpartition(":")[2].isdecimal():
        raise InputError(f"{place} must have a host and a port, such as tcp://127.0.0.1:8786")
    try:
        client = connect(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{place} cannot be used: {error}") from None
    except OSError:
        raise QkdpostError(
            f"{place}: no Dask scheduler answered in {_CONNECT_SECONDS} s; "
            "check the address, and that `dask scheduler` runs there"
        ) from None
    with client:
        _await_workers(client, scheduler)
        yield client


def _await_workers(client: Any, scheduler: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise QkdpostError(
            f"--scheduler {show(scheduler)}: no worker joined in {_WORKER_SECONDS} s; "
            "start one with `dask worker`"
        ) from None
    except OSError:
        raise _lost(scheduler) from None
    for worker, theirs in client.run(version, "qkdpost", on_error="return").items():
        if theirs != version("qkdpost"):
            found = f"qkdpost {theirs}" if isinstance(theirs, str) else "no qkdpost"
            raise QkdpostError(
                f"the Dask worker {worker} has {found}; install qkdpost {version('qkdpost')}"
            )
