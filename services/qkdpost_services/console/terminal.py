"""The terminal: data on standard output, progress and notes on standard error."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


def console(*, stderr: bool = False) -> Console:
    """A console that prints users' text as it is, and does not squeeze tables into a pipe."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 160
    return Console(stderr=stderr, width=width, markup=False, highlight=False, emoji=False)


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False), flush=True)


def note(text: str) -> None:
    """Tell the user something that is not data."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on standard error, if that is a terminal. Yields a function that advances it."""
    if not sys.stderr.isatty():  # in older releases of rich a disabled bar prints an empty line
        yield lambda amount: None
        return
    with Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=console(stderr=True),
        redirect_stdout=sys.stdout.isatty(),
        transient=True,
    ) as bar:
        task = bar.add_task(description.replace("[", r"\["), total=total)
        yield lambda amount: bar.advance(task, amount)
