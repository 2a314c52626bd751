"""What finalize, discard and close share: they ask a service, or change a ledger at rest."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from qkdpost import InputError, Result
from qkdpost_services.cli.connection import Command, client_key_options
from qkdpost_services.cli.options import FILE, json_option
from qkdpost_services.clients import Control
from qkdpost_services.console.display import print_one
from qkdpost_services.console.terminal import print_json
from qkdpost_services.storage.ledger import LedgerReader
from qkdpost_services.storage.ledger.writer import Ledger
from qkdpost_services.transport.curve import ClientKeys


@dataclass(frozen=True)
class Target:
    """Exactly one of `control` and `ledger` is set."""

    control: str | None
    ledger: Path | None
    keys: ClientKeys | None
    as_json: bool

    def open(self) -> Control | Ledger:
        if self.control and not self.ledger:
            return Control(self.control, keys=self.keys)
        if self.ledger and not self.control:
            LedgerReader(self.ledger).close()  # a mistyped name must not make a new ledger
            return Ledger(self.ledger)
        raise InputError("give either --control, for a running service, or --ledger")

    def show(self, result: Result) -> None:
        (print_json if self.as_json else print_one)(result)


def target_options(command: Command) -> Command:
    """Passes `target: Target` to the command."""

    @click.option("--control", metavar="ADDR", help="A running service's --control address.")
    @click.option("--ledger", type=FILE, help="A ledger that no service is using.")
    @client_key_options
    @json_option
    @functools.wraps(command)
    def with_target(**options: Any) -> None:
        fields = ("control", "ledger", "keys", "as_json")
        target = Target(*(options.pop(name) for name in fields))
        command(target=target, **options)

    return with_target
