"""`qkdpost simulate`."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import click

from qkdpost import Batch, Config, InputError
from qkdpost.errors import show
from qkdpost.records import BATCH_RECORDS
from qkdpost.text.numbers import parse_number
from qkdpost_services.cli.destination import Destination, destination_options
from qkdpost_services.cli.options import config_option, list_items, whole
from qkdpost_services.cli.simulate_tags import (
    TagFiles,
    expected_detections,
    tag_options,
    write_tags,
)
from qkdpost_services.console.pacing import paced, paced_batch_size, stop_on_signal
from qkdpost_services.console.terminal import note, progress_bar
from qkdpost_simulators import LinkSimulator, parse_attack

_LEAST_BYTES_PER_RECORD = 9


@click.command()
@config_option()
@click.option(
    "--detections",
    type=whole(1),
    help="How many records to make. Without it, a table in channel.loss_db runs to its end, and "
    "else a socket or --realtime runs until Ctrl-C.",
)
@click.option("--seed", type=whole(0), help="The same seed gives the same records.")
@click.option(
    "--attack",
    metavar="ATTACK",
    default="none",
    help="intercept-resend, pns or custom. Parameters follow a colon: a fraction, start and stop "
    "in records, or an error rate to stay below, as in pns:0.5,start=1e6,below=0.04. "
    "intercept-resend also takes basis=key and, with --tags, photons=2. "
    "custom takes yields and error rates by photon number: custom:y1=0.01,e1=0.1.",
)
@click.option("--key-errors", is_flag=True, help="Reveal the key basis's outcomes too.")
@click.option(
    "--true-intensities",
    metavar="MU,MU,...",
    help="What the source really emits, if that is not as configured.",
)
@click.option("--realtime", is_flag=True, help="Go no faster than link.pulse_rate_hz.")
@destination_options
@tag_options
def command(
    config: Config,
    detections: int | None,
    seed: int | None,
    attack: str,
    key_errors: bool,
    true_intensities: str | None,
    realtime: bool,
    destination: Destination,
    tag_files: TagFiles | None,
) -> None:
    """Make the records of the config's link on its [channel], for a log or a service.

    With --tags it makes a time tagger's file and Alice's pattern instead, for `qkdpost sift`.
    """
    simulator = LinkSimulator(
        config,
        seed=seed,
        attack=parse_attack(attack),
        key_errors=key_errors or tag_files is not None,
        true_intensities=None if true_intensities is None else _numbers(true_intensities),
    )
    if tag_files:
        if destination.chosen or realtime:
            raise click.UsageError("--tags goes without --out, --ingest, --publish and --realtime")
        write_tags(tag_files, config, simulator, detections)
        return
    if realtime and config.link.pulse_rate_hz is None:
        raise InputError("--realtime needs link.pulse_rate_hz in the config")
    expected = expected_detections(simulator, detections)
    if destination.out and expected:
        _check_room(destination.out, expected, of_pass=expected != detections)
    elif destination.out and not realtime:
        raise click.UsageError("say how many records to write, as in --detections 1e7")

    made = _deliver(simulator, detections, destination, realtime=realtime)
    note(f"Made {made:,} records of stream {simulator.stream}, with --seed {simulator.seed}.")
    if simulator.pass_pulses and detections and made < detections:
        note(f"The pass ended before the {detections:,} that were asked for.")
    if simulator.attack and simulator.attack.start >= made:
        note(f"The attack never began: it starts after {simulator.attack.start:,} records.")


def _deliver(
    simulator: LinkSimulator, detections: int | None, destination: Destination, *, realtime: bool
) -> int:
    rate_hz = simulator.link.pulse_rate_hz if realtime else None
    size = paced_batch_size(rate_hz * simulator.gain) if rate_hz else BATCH_RECORDS
    made = 0

    def counted() -> Iterator[Batch]:
        nonlocal made
        for batch in paced(simulator.batches(detections, size), rate_hz, stopped):
            made += len(batch)
            advance(len(batch))
            yield batch

    with (
        stop_on_signal(endless=detections is None) as stopped,
        progress_bar("Simulating", expected_detections(simulator, detections)) as advance,
    ):
        destination.deliver(counted(), simulator.link, maker="simulate")
    return made


def _numbers(text: str) -> list[float]:
    try:
        return [parse_number(word) for word in list_items(text)]
    except ValueError:
        raise InputError(
            f"--true-intensities {show(text)}: must be numbers with commas between them"
        ) from None


def _check_room(out: Path, detections: int, *, of_pass: bool) -> None:
    if not (folder := out.resolve().parent).is_dir():
        return  # the writer says so
    needed, free = detections * _LEAST_BYTES_PER_RECORD, shutil.disk_usage(folder).free
    if needed > free:
        asked = f"a pass of {detections:.3g} records" if of_pass else f"--detections {detections:,}"
        raise InputError(
            f"{asked}: needs at least {needed / 1e9:,.1f} GB, "
            f"and {folder} has {free / 1e9:,.1f} GB free"
        )
