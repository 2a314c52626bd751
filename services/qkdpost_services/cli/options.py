"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from qkdpost import METHODS, Config, read_config
from qkdpost.config.schema import choose
from qkdpost.errors import show
from qkdpost.text.numbers import parse_whole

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


def config_option(*, required: bool = True) -> Callable[[F], F]:
    """--config, passed to the command as a checked Config."""

    def load(ctx: click.Context, param: click.Parameter, path: Path | None) -> Config | None:
        return None if path is None else read_config(path)

    text = "The TOML config; `qkdpost init` writes one."
    return click.option("--config", type=FILE, required=required, callback=load, help=text)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
log_json_option = click.option("--log-json", is_flag=True, help="Log one JSON object a line.")
pattern_option = click.option(
    "--pattern", type=FILE, required=True, help="Alice's pulses: .csv, .npy or packed."
)
bob_bases_option = click.option(
    "--bob-bases", type=FILE, help="For an active receiver: Bob's basis for each pulse."
)
