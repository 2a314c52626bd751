"""`qkdpost sift`."""

import contextlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click
from rich.table import Table

from qkdpost import Batch, Config, InputError, QkdpostError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost.sifting import Pattern, RawKeyWriter, Sifter
from qkdpost.sifting.raw_key import pulses_path
from qkdpost_services.cli.destination import Destination, destination_options
from qkdpost_services.cli.options import (
    FILE,
    bob_bases_option,
    config_option,
    json_option,
    pattern_option,
)
from qkdpost_services.cli.tags import reading_options, tags_argument
from qkdpost_services.console.follow import live_tags
from qkdpost_services.console.pacing import stop_on_signal
from qkdpost_services.console.terminal import console, note, print_json
from qkdpost_services.storage.outputs import check_distinct


def _native_out(command: click.Command) -> click.Command:
    """Other commands' --out may also be a CSV."""
    for option in command.params:
        if isinstance(option, click.Option) and option.name == "out":
            option.help = "Write a .qkdlog."
    return command


@_native_out
@click.command()
@tags_argument
@pattern_option
@bob_bases_option
@config_option()
@reading_options
@click.option("--repeating", is_flag=True, help="Alice repeats the pattern; the key is not secret.")
@click.option("--follow", is_flag=True, help="Wait for the file to grow, until Ctrl-C.")
@click.option("--alice-key", type=FILE, help="Write Alice's raw key, and its pulses in FILE.npy.")
@click.option("--bob-key", type=FILE, help="The same for Bob.")
@click.option("--stream", metavar="ID", help="The stream's id; by default a digest of the tags.")
@destination_options
@json_option
def command(
    tags: Path,
    pattern: Path,
    bob_bases: Path | None,
    config: Config,
    repeating: bool,
    follow: bool,
    alice_key: Path | None,
    bob_key: Path | None,
    stream: str | None,
    destination: Destination,
    as_json: bool,
    **reading: Any,
) -> None:
    """Turn Bob's time tags and Alice's pattern into records, for a log or a service.

    TAGS is a file, a pipe or `-`. The config's [sift] table lists Bob's detectors.
    """
    if not destination.chosen:
        raise click.UsageError("say where the records go: --out, --ingest or --publish")
    if destination.out and destination.out.suffix.lower() == ".csv":
        raise InputError(
            f"--out {destination.out}: must be a .qkdlog. A CSV cannot hold the stream's id, "
            "so its pulses could be counted twice."
        )
    numbers = [key and pulses_path(key) for key in (alice_key, bob_key)]
    check_distinct(tags, pattern, bob_bases, destination.out, alice_key, bob_key, *numbers)
    with contextlib.ExitStack() as stack:
        alice, bob = (
            stack.enter_context(RawKeyWriter(key)) if key else None for key in (alice_key, bob_key)
        )
        states = stack.enter_context(Pattern(pattern, config.link, repeats=repeating))
        stopped = stack.enter_context(stop_on_signal(endless=follow or not tags.is_file()))
        reader = stack.enter_context(live_tags(tags, follow=follow, stopped=stopped, **reading))
        sifter = Sifter(
            reader,
            states,
            config,
            stream=stream,
            alice_key=alice,
            bob_key=bob,
            bob_bases=bob_bases,
            tell=note,
        )
        if destination.out:  # before the first raw key bit is written
            check_replaceable(destination.out, _maker(sifter))
        failure = _deliver(sifter, destination, config)
    summary = sifter.summary()
    for warning in reader.warnings:
        note(f"Warning: {reader.source.name}: {warning}")
    if as_json:
        print_json(summary)
    else:
        _show(summary)
    if failure:
        raise failure


def _maker(sifter: Sifter) -> str:
    return f"sift {sifter.tags_digest}"


def _deliver(sifter: Sifter, destination: Destination, config: Config) -> QkdpostError | None:
    """Deliver the good records even if the run ends badly, and return what ended it."""
    batches, failures = iter(sifter), []
    if (first := next(batches, None)) is None:  # an empty log must not replace a good one
        if (summary := sifter.summary())["held_off"]:
            raise InputError(f"no records. {_hold_off(summary)}")
        raise InputError("no records: the tags end right after the clicks that the lock took")

    def until_failure() -> Iterator[Batch]:
        try:
            yield from chain([first], batches)
        except QkdpostError as error:
            failures.append(error)

    destination.deliver(until_failure(), config.link, maker=_maker(sifter))
    return failures[0] if failures else None


def _hold_off(summary: dict[str, Any]) -> str:
    held_off = summary["held_off"]
    gated = summary["clicks"] - summary["left_out"] - summary["outside_gate"]
    share = held_off / max(gated, 1)
    source = "as measured" if summary["dead_time_measured"] else "as stated"
    return (
        f"The hold-off for a dead time of {summary['dead_time_ns']:,.1f} ns, {source}, dropped "
        f"{held_off:,} clicks: {share:.1%} of those in the gate."
        + (" Less light, or a lower pulse rate, would keep more clicks." if share > 0.7 else "")
    )


def _show(summary: dict[str, Any]) -> None:
    out = console()
    out.print(
        "Stream {stream}: {records:,} records, with {key_bits:,} raw key bits.\n"
        "Of {clicks:,} clicks, {left_out:,} were left out around locks and {outside_gate:,} fell "
        "outside the gate; {double_clicks:,} pulses had a double click.".format_map(summary)
    )
    out.print(_hold_off(summary))
    table = Table(box=None, pad_edge=False)
    for heading in "channel", "late by", "in the gate":
        table.add_column(heading, justify="right")
    for channel, timing in summary["lock"]["channels"].items():
        table.add_row(channel, f"{timing['late_ps']:+,} ps", f"{timing['in_gate']:.1%}")
    out.print(table)
