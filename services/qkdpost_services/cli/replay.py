from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import click

from qkdpost import Counts, Engine, InputError, Link, Result, Security, figures
from qkdpost.blocks import OpenBlock
from qkdpost.config.changes import Changes
from qkdpost.errors import show
from qkdpost.logs import streams_in
from qkdpost.reading import Reading
from qkdpost.records import WHAT_IF
from qkdpost_services.cli.options import FILE, csv_option, json_option, set_option, window_options
from qkdpost_services.cli.parallel import parallel_options
from qkdpost_services.console.csv_output import print_csv
from qkdpost_services.console.display import print_results
from qkdpost_services.console.terminal import note
from qkdpost_services.jobs.replaying import replay_all
from qkdpost_services.storage.bookkeeper import NO_DISCARDS, Bookkeeper, OtherLink

_OWN_LEDGER = (
    "A what-if cannot enter a ledger that has the original: leave out --ledger, or name a new one."
)


@click.command("replay")
@click.argument("logs", type=FILE, nargs=-1, required=True, metavar="LOG...")
@click.option("--config", type=FILE, help="The TOML config. [default: the link in a .qkdlog]")
@set_option
@window_options
@click.option(
    "--measured-intensities",
    metavar="MU,MU,...",
    help="Count with these, measured after the run, in place of the recorded ones.",
)
@click.option("--ledger", type=FILE, help="Add the blocks to this ledger.")
@click.option("--flush", is_flag=True, help="Also close the last, partial block.")
@click.option("--stream", metavar="ID", help="The CSV logs' stream, if they are parts of one run.")
@json_option
@csv_option
@parallel_options
def command(
    logs: tuple[Path, ...],
    config: Path | None,
    changes: Changes,
    ledger: Path | None,
    flush: bool,
    as_json: bool,
    as_csv: bool,
    workers: int | None,
    scheduler: str | None,
    **how: Any,
) -> None:
    """Compute the blocks of .qkdlog, CSV and xlsx logs, taken in order.

    With no block rule, each stream is one block. Records that were counted before, in this replay
    or in the ledger, are skipped. If they come under another stream id or other pulse numbers,
    they are refused.
    """
    reading = Reading.of(logs, config, changes, **how)
    if config is None:
        note(_terms_in_use(logs[0], reading))
    with _open_ledger(ledger, reading) if ledger else nullcontext() as book:
        if book:
            _look_at_ledger(book, logs, reading)
        engine = reading.prepare(book.engine if book else Engine(reading.config))
        before, was_open = engine.progress.records, engine.open_block is not None

        def steps() -> Iterator[list[Result]]:
            lookout = book.lookout if book else None
            yield from replay_all(
                engine, reading, logs, workers=workers, scheduler=scheduler, lookout=lookout
            )
            untouched = was_open and engine.progress.records == before
            closes = flush or (reading.flushes and not untouched)
            if closes and (last := engine.close()):
                yield [last]

        results = _stored_first(steps(), book)
        if as_csv:
            # A block that was open in the ledger has this link too, or it would have been refused.
            columns = figures.columns(len(reading.recorded.intensities))
            print_csv(map(figures.row, results), columns)
        else:
            print_results(results, as_json=as_json)
        if book and before and engine.progress.records == before:
            note(_why_nothing(book))
    if block := engine.open_block:
        note(f"The last block is {block.fill:.0%} full and stays open; --flush closes it.")
    elif not (engine.progress.records or engine.progress.blocks or reading.window):
        note("The logs hold no records.")


def _terms_in_use(log: Path, reading: Reading) -> str:
    security, blocks = reading.config.security, "; each stream is one block" * reading.whole_streams
    return (
        f"The link is that of {log}; eps_sec {security.eps_sec:g}, eps_cor {security.eps_cor:g}, "
        f"errors_disclosed {str(security.errors_disclosed).lower()}{blocks}."
    )


def _open_ledger(path: Path, reading: Reading) -> Bookkeeper:
    try:
        return Bookkeeper(reading.config, path)
    except OtherLink:
        if reading.what_ifs:
            raise InputError(f"{path}: its open block has another link. {_OWN_LEDGER}") from None
        raise


def _look_at_ledger(book: Bookkeeper, logs: tuple[Path, ...], reading: Reading) -> None:
    path = book.ledger.path
    if book.ledger.is_new:
        note(f"{path} is a new ledger. {NO_DISCARDS}")
        if book.ledger.orphan:
            note(f"Warning: {book.ledger.orphan}")
        return
    for log in logs:
        if reading.what_ifs:
            _check_has_no_original(book, log, reading)
        elif log.is_file():
            _check_has_no_what_if(book, log, reading)
        if warning := book.look_ahead(log):
            note(f"Warning: {warning}")


def _check_has_no_original(book: Bookkeeper, log: Path, reading: Reading) -> None:
    if log.exists() and not log.is_file():
        raise InputError(f"{log}: is a pipe, so its streams cannot be looked up. {_OWN_LEDGER}")
    for stream in sorted(streams_in(log, reading)):
        if book.engine.position(stream).last_pulse is not None:
            raise InputError(
                f"{book.ledger.path}: holds stream {show(stream)} of {log}. {_OWN_LEDGER}"
            )


def _check_has_no_what_if(book: Bookkeeper, log: Path, reading: Reading) -> None:
    """The ledger would skip the records before its window, as if it had counted them."""
    for stream in sorted(streams_in(log, reading)):
        if origin := book.lookout.atlas.origin(stream):
            # A what-if is its stream's first block. One of another stream may close before it.
            first = list(islice(book.ledger.blocks(origin.blocks_before), 2))
            first += [block.result()] if (block := book.engine.open_block) else []
            warnings = (text for r in first if r["stream"] == stream for text in r["warnings"])
            if any(text.startswith(WHAT_IF) for text in warnings):
                raise InputError(
                    f"{book.ledger.path}: holds a what-if of stream {show(stream)} of {log}. "
                    "The original needs a ledger of its own."
                )


def _why_nothing(book: Bookkeeper) -> str:
    others = "; ".join(_other_terms(book))
    return (
        f"Nothing was added: {book.ledger.path} counts each record once, and the logs had no new "
        f"one. Its blocks keep their block rule and terms{f' ({others})' if others else ''}. "
        "For a what-if, leave out --ledger, or name a new one."
    )


def _other_terms(book: Bookkeeper) -> Iterator[str]:
    """How the ledger's latest block differs from one that the config would open."""
    with suppress(InputError):
        block, ours = book.engine.open_block, OpenBlock("", book.engine.terms).counts()
        latest = block.result() if block else book.ledger.block(book.ledger.totals().blocks)
        stored = {"method": latest["method"], **vars(Counts.parse(latest["counts"], "counts"))}
        asked = {"method": book.engine.terms.security.method, **vars(ours)}
        for key in *Security.model_fields, *Link.model_fields:
            if stored[key] != asked[key]:
                yield f"{key} = {show(stored[key])}, not {show(asked[key])}"


def _stored_first(steps: Iterator[list[Result]], book: Bookkeeper | None) -> Iterator[Result]:
    if book is None:
        yield from (result for closed in steps for result in closed)
        return
    try:
        for closed in steps:
            book.take(closed)
            if closed:
                yield from book.commit()
    except InputError:
        yield from book.commit()  # what came before the fault stays counted, unless it is a copy
        raise
    yield from book.commit()
