"""Where a command that makes records puts them: a log, or a service."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import click

from qkdpost import Batch, InputError, Link
from qkdpost.formats.csv_log import write_csv_log
from qkdpost.formats.key_file import private_file
from qkdpost.formats.qkdlog import write_log
from qkdpost_services.cli.connection import Command, client_key_options
from qkdpost_services.cli.options import FILE
from qkdpost_services.clients import Producer, Publisher
from qkdpost_services.console.terminal import note
from qkdpost_services.transport.curve import ClientKeys

_SUFFIXES = ".qkdlog", ".csv"


@dataclass(frozen=True)
class Destination:
    """At most one of `out`, `ingest` and `publish` is set."""

    out: Path | None
    ingest: str | None
    publish: str | None
    keys: ClientKeys | None
    insecure: bool
    timeout: float

    @property
    def chosen(self) -> bool:
        return bool(self.out or self.ingest or self.publish)

    def deliver(self, batches: Iterable[Batch], link: Link, *, maker: str) -> None:
        """Write or send one stream's batches. They may replace a log of the same `maker`.

        A file appears, whole, when `batches` ends, so end it rather than raise to keep the file.
        """
        if not self.chosen:
            raise click.UsageError("say where the records go: --out, --ingest or --publish")
        if self.out:
            with private_file(self.out, maker) as file:
                if self.out.suffix.lower() == ".csv":
                    write_csv_log(file, batches, link)
                else:
                    write_log(file, batches, link, maker)
            return
        batches = iter(batches)
        if (first := next(batches, None)) is None:
            return
        with self._client(first.stream, link) as client:
            for batch in chain([first], batches):
                client.send(batch.pulses, batch.codes, gaps=batch.gaps, warnings=batch.warnings)
        if isinstance(client, Producer) and client.skipped:
            note(f"Skipped {client.skipped:,} records that the service had already counted.")

    def _client(self, stream: str, link: Link) -> Producer | Publisher:
        if self.ingest:
            note(f"Sending stream {stream} to {self.ingest}.")
            return Producer(self.ingest, stream, link=link, keys=self.keys, timeout=self.timeout)
        publisher = Publisher(
            str(self.publish), stream, link=link, keys=self.keys, insecure=self.insecure
        )
        note(f"Publishing stream {stream} once a service subscribes to {publisher.address}.")
        publisher.wait_for_service(self.timeout)
        return publisher


def destination_options(command: Command) -> Command:
    """Passes `destination: Destination` to the command."""

    @click.option("--out", type=FILE, help="Write a .qkdlog or .csv log.")
    @click.option("--ingest", metavar="ADDR", help="Send to a service's --ingest; nothing is lost.")
    @click.option("--publish", metavar="ADDR", help="Bind here, for a service's --subscribe.")
    @click.option("--insecure", is_flag=True, help="Let --publish bind beyond loopback in clear.")
    @click.option(
        "--timeout",
        type=click.FloatRange(min=0),
        default=60,
        show_default=True,
        metavar="SECONDS",
        help="How long to wait for a silent service; inf waits for ever.",
    )
    @client_key_options
    @functools.wraps(command)
    def with_destination(**options: Any) -> None:
        fields = ("out", "ingest", "publish", "keys", "insecure", "timeout")
        destination = Destination(*(options.pop(name) for name in fields))
        if sum(map(bool, (destination.out, destination.ingest, destination.publish))) > 1:
            raise click.UsageError("give only one of --out, --ingest and --publish")
        if destination.out and destination.out.suffix.lower() not in _SUFFIXES:
            raise InputError(
                f"--out {destination.out}: must end in .qkdlog or .csv; "
                "for a socket use --ingest or --publish"
            )
        command(destination=destination, **options)

    return with_destination
