"""Options of the commands that talk to a service."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from qkdpost_services.cli.options import FILE
from qkdpost_services.transport.curve import ClientKeys

Command = Callable[..., None]


def client_key_options(command: Command) -> Command:
    """--curve-key and --server-key, passed to the command as `keys: ClientKeys | None`."""

    @click.option("--curve-key", type=FILE, help="This client's .key_secret file, for CURVE.")
    @click.option("--server-key", type=FILE, help="The service's .key file, for CURVE.")
    @functools.wraps(command)
    def with_keys(curve_key: Path | None, server_key: Path | None, **options: Any) -> None:
        if (curve_key is None) != (server_key is None):
            raise click.UsageError("--curve-key and --server-key go together")
        keys = ClientKeys.load(curve_key, server_key) if curve_key and server_key else None
        command(keys=keys, **options)

    return with_keys
