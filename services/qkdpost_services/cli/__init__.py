"""The `qkdpost` command. Each subcommand is the `command` of the module with its name.

A module is imported only when its command runs, which keeps `qkdpost --help` quick.
"""

import importlib
from typing import Any

import click

from qkdpost_services.console.encoding import spell_what_cannot_be_encoded

COMMANDS = {
    "Get started": {
        "demo": "Stream a simulated link through the service and show its keys.",
        "init": "Write a commented config.",
        "keylength": "Compute a key length from a counts file.",
    },
    "Count records": {
        "serve": "Count live records and publish each block's key length.",
        "replay": "Compute blocks from logs, also as what-ifs.",
        "export": "Write a .qkdlog's records as a table.",
        "simulate": "Make records, or time tags, of a simulated link.",
        "tags": "Tell what a time-tag file holds.",
        "sift": "Turn time tags and Alice's pattern into records.",
        "cut": "Cut one block out of the raw key that sift wrote.",
    },
    "Make keys": {
        "distill": "Make both sides' keys from time tags, on one machine.",
        "pair": "Make the private folders of two sites.",
        "alice": "Run Alice's site.",
        "bob": "Run Bob's site.",
        "keys": "Show a site's stock, or hand out a key.",
        "kme": "Serve a site's keys over ETSI GS QKD 014.",
        "certify": "Make a certificate for that server, or for a client.",
    },
    "Make keys with your own stack": {
        "finalize": "Report a block's leak and get its final length.",
        "discard": "Give up a block whose verification failed.",
        "close": "Close the open block now.",
        "amplify": "Hash a reconciled key to its secure length.",
    },
    "Operate": {
        "status": "Show a running service's state.",
        "blocks": "List or export a ledger's blocks.",
        "backup": "Copy a ledger, also beside a service, and check the copy.",
        "report": "Write a ledger's plots and totals as one HTML file.",
        "keygen": "Make a CURVE key pair for a service or a client.",
    },
    "Plan and check": {
        "optimize": "Find the settings that give the most key.",
        "sweep": "Tabulate and plot key rate against distance, loss or block size.",
        "table": "Recompute Table 1 of Chau and Ng's paper.",
        "audit": "Measure how often each bound is wrong, on simulated blocks.",
    },
}


class _Failure(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code  # type: ignore[misc]


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        spell_what_cannot_be_encoded()
        return super().main(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in COMMANDS.values() for name in section]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in COMMANDS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(9), text) for name, text in section.items()])

    def invoke(self, ctx: click.Context) -> object:
        from qkdpost import InputError, QkdpostError

        try:
            return super().invoke(ctx)
        except QkdpostError as error:
            raise _Failure(str(error), 2 if isinstance(error, InputError) else 1) from None
        except BrokenPipeError:
            raise  # click ends quietly when `head` has read enough
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise _Failure(place + (error.strerror or str(error)), 2 if place else 1) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qkdpost")
def main() -> None:
    """Decoy-state BB84 detection records in, secure key lengths out."""
