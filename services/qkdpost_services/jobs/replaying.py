"""Replaying many logs: in turn, or on several cores where their streams are unrelated.

A new stream id closes the open block, so logs that share no stream can be counted apart and
joined afterwards. The blocks are the same either way.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

from qkdpost import Engine, InputError, Result, logs
from qkdpost.copies import Atlas, Lookout
from qkdpost.engine import Progress
from qkdpost.reading import Reading
from qkdpost.streams import Position
from qkdpost_services.console.terminal import note, progress_bar
from qkdpost_services.jobs.workers import run_jobs

_WORTH_STARTING_WORKERS_BYTES = 32 * 2**20


def replay_all(
    engine: Engine,
    reading: Reading,
    paths: Sequence[Path],
    *,
    workers: int | None,
    scheduler: str | None,
    lookout: Lookout | None = None,
) -> Iterator[list[Result]]:
    """Move the engine through the logs, yielding the blocks that each step closes."""
    lookout = lookout or Lookout(engine)
    size = sum(path.stat().st_size for path in paths)
    if (len(paths) > 1 or scheduler) and all(path.is_file() for path in paths):
        groups = _groups(engine, [logs.streams_in(path, reading) for path in paths])
        wanted = workers > 1 if workers else size > _WORTH_STARTING_WORKERS_BYTES
        if scheduler or (wanted and len(groups) > 1):
            jobs = [_job(engine, reading, paths, group) for group in groups]
            outcomes = run_jobs(
                _run, jobs, description="Replaying", workers=workers, scheduler=scheduler
            )
            for job, outcome in zip(jobs, outcomes, strict=True):
                if outcome.atlas and lookout.atlas.agrees_with(outcome.atlas):
                    lookout.atlas.join(outcome.atlas, engine.progress.blocks)
                    yield _join(engine.progress, job, outcome)
                    outcome.report()
                else:  # a copy, and only this process knows all that was counted
                    yield from _in_turn(lookout, reading, job.paths, note, _ignore)
            return
    with progress_bar("Replaying", size or None) as advance:
        yield from _in_turn(lookout, reading, paths, note, advance)


def _in_turn(
    lookout: Lookout,
    reading: Reading,
    paths: Sequence[Path],
    note: Callable[[str], None],
    advance: Callable[[int], None],
) -> Iterator[list[Result]]:
    for path in paths:
        yield from logs.replay_log(lookout, path, reading, note=note, advance=advance)


@dataclass
class _Group:
    """Consecutive logs, from the index `start` up to `end`, and their streams."""

    start: int
    end: int
    streams: set[str]


def _groups(engine: Engine, streams: list[set[str]]) -> list[_Group]:
    block = engine.progress.open_block
    last_log_of = {name: index for index, names in enumerate(streams) for name in names}
    # The first group carries the open block on, so it must reach the last log that can add to it.
    groups = [_Group(0, last_log_of.get(block.stream, 0) + 1 if block else 1, set())]
    for index, names in enumerate(streams):
        if index == groups[-1].end:
            groups.append(_Group(index, index + 1, set()))
        groups[-1].streams |= names
        groups[-1].end = max([groups[-1].end, *(last_log_of[name] + 1 for name in names)])
    return groups


@dataclass(frozen=True)
class _Job:
    reading: Reading
    paths: list[Path]
    is_first: bool
    start: Progress
    positions: dict[str, Position]


@dataclass(frozen=True)
class _Outcome:
    results: list[Result]
    end: Progress
    moved: dict[str, Position]
    notes: list[str]
    error: InputError | None
    atlas: Atlas | None
    """None if some of the results must be discarded."""

    def report(self) -> None:
        for text in self.notes:
            note(text)
        if self.error:
            raise self.error


def _job(engine: Engine, reading: Reading, paths: Sequence[Path], group: _Group) -> _Job:
    stored = {name: engine.progress.positions.get(name) for name in group.streams}
    known = {name: position for name, position in stored.items() if position}
    is_first = group.start == 0
    start = Progress(open_block=deepcopy(engine.progress.open_block) if is_first else None)
    own_paths = [path.absolute() for path in paths[group.start : group.end]]
    return _Job(reading, own_paths, is_first, start, known)


def _run(job: _Job) -> _Outcome:
    positions = job.start.positions = dict(job.positions)
    engine = job.reading.prepare(Engine(job.reading.config, job.start))
    lookout = Lookout(engine)
    results: list[Result] = []
    notes: list[str] = []
    failure = None
    try:
        for closed in _in_turn(lookout, job.reading, job.paths, notes.append, _ignore):
            results += closed
    except InputError as error:
        failure = error  # the blocks before it still count
    moved = {name: now for name, now in positions.items() if now != job.positions.get(name)}
    atlas = None if lookout.spoilt else lookout.atlas
    return _Outcome(results, engine.progress, moved, notes, failure, atlas)


def _ignore(read_bytes: int) -> None:
    pass


def _join(progress: Progress, job: _Job, outcome: _Outcome) -> list[Result]:
    if not (job.is_first or outcome.moved):
        return []
    closed = [] if job.is_first else progress.close_block("new stream")
    for result in outcome.results:
        progress.blocks += 1
        closed.append(result | {"block": progress.blocks})
    progress.records += outcome.end.records
    progress.open_block = outcome.end.open_block
    for name, position in outcome.moved.items():
        progress.positions[name] = position
    return closed
