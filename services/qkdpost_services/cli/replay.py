from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from qkdpost import Config, Engine, InputError, Result
from qkdpost.records import check_stream
from qkdpost_services.cli.options import FILE, config_option, json_option
from qkdpost_services.cli.parallel import parallel_options
from qkdpost_services.console.display import print_results
from qkdpost_services.console.terminal import note
from qkdpost_services.jobs.replaying import replay_all
from qkdpost_services.storage.bookkeeper import NO_DISCARDS, Bookkeeper


@click.command("replay")
@click.argument("logs", type=FILE, nargs=-1, required=True, metavar="LOG...")
@config_option()
@click.option("--ledger", type=FILE, help="Add the blocks to this ledger.")
@click.option("--flush", is_flag=True, help="Also close the last, partial block.")
@click.option("--stream", metavar="ID", help="The CSV logs' stream, if they are parts of one run.")
@json_option
@parallel_options
def command(
    logs: tuple[Path, ...],
    config: Config,
    ledger: Path | None,
    flush: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Compute the blocks of .qkdlog and CSV logs, taken in order.

    Records that were counted before, in this replay or in the ledger, are skipped. If they come
    under another stream id or other pulse numbers, they are refused.
    """
    if options["stream"] is not None:
        check_stream(options["stream"])
    with Bookkeeper(config, ledger) if ledger else nullcontext() as book:
        if book and book.ledger.is_new:
            note(f"{ledger} is a new ledger. {NO_DISCARDS}")
            if book.ledger.orphan:
                note(f"Warning: {book.ledger.orphan}")
        elif book:
            for warning in filter(None, map(book.look_ahead, logs)):
                note(f"Warning: {warning}")
        engine = book.engine if book else Engine(config)

        def steps() -> Iterator[list[Result]]:
            lookout = book.lookout if book else None
            yield from replay_all(engine, config, logs, lookout=lookout, **options)
            if flush and (last := engine.close()):
                yield [last]

        print_results(_stored_first(steps(), book), as_json=as_json)
    if block := engine.open_block:
        note(f"The last block is {block.fill:.0%} full and stays open; --flush closes it.")
    elif not engine.progress.records:
        note("The logs hold no records.")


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
