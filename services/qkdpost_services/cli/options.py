"""Options that several commands share."""

import functools
from collections.abc import Callable
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any, TypeVar, cast

import click

from qkdpost import METHODS, Config, read_config
from qkdpost.config.changes import Changes, parse_changes
from qkdpost.config.file import config_of
from qkdpost.config.schema import choose
from qkdpost.errors import show
from qkdpost.text.numbers import parse_whole
from qkdpost.window import parse_seconds

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(dir_okay=False, path_type=Path)


class Parsed(click.ParamType[Any]):
    """A value read by one of the library's parsers, so that it is as lenient as a file."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(str(value))
        except ValueError as error:
            self.fail(f"{show(value)} {error}", param, ctx)


def list_items(text: str) -> list[str]:
    """The items of a list typed with commas or spaces, in brackets or not."""
    return text.strip("[] ").replace(",", " ").split()


def whole(least: int, most: int = 2**63 - 1) -> Parsed:
    """A whole number within limits, which may be typed as 1e6."""

    def parse(text: str) -> int:
        if not least <= (number := parse_whole(text)) <= most:
            raise ValueError(f"must be from {least:,} to {most:,}")
        return number

    return Parsed("N", parse)


METHOD = Parsed("METHOD", lambda text: choose(text, METHODS))


set_option = click.option(
    "--set",
    "changes",
    metavar="TABLE.KEY=VALUE",
    multiple=True,
    callback=lambda ctx, param, settings: parse_changes(settings),
    help="Change one setting, as in security.method=renyi. May be repeated.",
)


def config_option(*, required: bool = True) -> Callable[[F], F]:
    """--config and --set, passed to the command as a checked `config`."""
    text = "The TOML config; `qkdpost init` writes one."

    def decorate(command: F) -> F:
        @click.option("--config", type=FILE, required=required, help=text)
        @set_option
        @functools.wraps(command)
        def with_config(*, config: Path | None, changes: Changes, **options: Any) -> Any:
            if config is None:
                return command(config=usual_config(changes) if changes else None, **options)
            return command(config=read_config(config, changes), **options)

        return cast(F, with_config)

    return decorate


def usual_config(changes: Changes | None = None) -> Config:
    """The one that `qkdpost init` writes."""
    with as_file(files("qkdpost_services") / "link.toml") as path:
        return config_of(read_config(path), changes, place="the usual config")


def window_options(command: F) -> F:
    """--from and --to, passed to the command as `window`."""
    time = Parsed("TIME", parse_seconds)

    @click.option("--from", "start", type=time, help="Skip what is earlier, as in 90 or 1.5min.")
    @click.option("--to", "end", type=time, help="Stop there. The link's clock starts at pulse 0.")
    @functools.wraps(command)
    def with_window(*, start: float | None, end: float | None, **options: Any) -> Any:
        return command(window=None if start is None and end is None else (start, end), **options)

    return cast(F, with_window)


def csv_option(command: F) -> F:
    """--csv, passed to the command as `as_csv`. The command has --json too."""

    @click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with each intensity's figures.")
    @functools.wraps(command)
    def with_csv(**options: Any) -> Any:
        if options["as_json"] and options["as_csv"]:
            raise click.UsageError("give only one of --json and --csv")
        return command(**options)

    return cast(F, with_csv)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
log_json_option = click.option("--log-json", is_flag=True, help="Log one JSON object a line.")
pattern_option = click.option(
    "--pattern", type=FILE, required=True, help="Alice's pulses: .csv, .npy or packed."
)
bob_bases_option = click.option(
    "--bob-bases", type=FILE, help="For an active receiver: Bob's basis for each pulse."
)
