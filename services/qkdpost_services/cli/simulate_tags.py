"""The flags with which `qkdpost simulate` writes time tags and Alice's pattern.

`@tag_options` passes `tag_files: TagFiles | None`, which is None unless --tags is given. If it is
set, call `write_tags(tag_files, config, simulator, detections)` in place of delivering records,
with a LinkSimulator that was built with `key_errors=True`.
"""

import functools
import math
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from qkdpost import Config, InputError
from qkdpost.config.writer import config_text
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost.formats.key_file import private_file
from qkdpost_services.cli.connection import Command
from qkdpost_services.cli.options import FILE
from qkdpost_services.console.terminal import note, progress_bar
from qkdpost_services.storage.outputs import check_distinct
from qkdpost_simulators import LinkSimulator
from qkdpost_simulators.tags import Bench, Recording, TagSimulator, write_recording

_BENCH_HELP = {
    "jitter_ps": "the standard deviation of a click's time",
    "drift_ppm": "how much faster Alice's clock runs",
    "dead_time_ns": "how long a detector is blind after a click",
    "double_clicks": "without a receiver, the share of detections with a second click",
    "receiver": "passive or active, to follow each photon through such a receiver. The options "
    "below imply one",
    "afterpulse_ns": "the mean wait for an afterpulse, once the dead time is over",
    "fade": "the share of its efficiency that one detector keeps",
    "fade_after": "the detections after which it fades",
    "fade_channel": "its channel, if not that of the key's bit 0",
    "probes": "the chance that Eve sends a photon between two pulses",
}


@dataclass(frozen=True)
class TagFiles:
    tags: Path
    pattern: Path
    sift_config: Path | None
    bench: Bench
    bob_bases: Path | None


def tag_options(command: Command) -> Command:
    """Passes `tag_files: TagFiles | None` to the command."""

    @functools.wraps(command)
    def with_tag_files(**options: Any) -> None:
        tags, pattern, sift_config = map(options.pop, ("tags", "pattern", "sift_config"))
        bob_bases = options.pop("bob_bases")
        typed = {name: text for name in _BENCH_HELP if (text := options.pop(name)) is not None}
        tag_files = None
        if tags and pattern:
            check_distinct(tags, pattern, sift_config, bob_bases)
            bench = Bench(**({"receiver": "active"} if bob_bases else {}) | typed)
            tag_files = TagFiles(tags, pattern, sift_config, bench, bob_bases)
        elif tags or pattern or sift_config or bob_bases or typed:
            raise click.UsageError("time tags need both --tags and --pattern")
        command(tag_files=tag_files, **options)

    options = [
        click.option("--tags", type=FILE, help="Write time tags, as .ptu or .csv, not records."),
        click.option("--pattern", type=FILE, help="With --tags: Alice's pattern, a byte a pulse."),
        click.option("--sift-config", type=FILE, help="With --tags: write a config for sift."),
        click.option("--bob-bases", type=FILE, help="With --tags: an active receiver's bases."),
    ]
    for name, text in _BENCH_HELP.items():
        default = Bench.model_fields[name].default
        help = f"With --tags: {text}." + ("" if default is None else f"  [default: {default:g}]")
        metavar = "KIND" if name == "receiver" else "X"
        options.append(click.option(f"--{name.replace('_', '-')}", metavar=metavar, help=help))
    return functools.reduce(lambda inner, option: option(inner), options[::-1], with_tag_files)


def expected_detections(simulator: LinkSimulator, asked: int | None) -> int | None:
    """As many as were asked for, or about as many as a pass holds, if that is fewer."""
    if simulator.pass_pulses is None:
        return asked
    in_pass = math.ceil(simulator.pass_pulses * simulator.gain)
    return min(in_pass, asked or in_pass)


def write_tags(
    files: TagFiles, config: Config, simulator: LinkSimulator, detections: int | None
) -> None:
    """Write the files, and tell the user how to sift them."""
    if (expected := expected_detections(simulator, detections)) is None:
        raise click.UsageError("say how many detections to record, as in --detections 1e6")
    bench = TagSimulator(config, simulator, files.bench)
    active = bench.config.sift is not None and bench.config.sift.active
    if active and not files.bob_bases:
        raise click.UsageError("an active receiver needs a file for its bases: --bob-bases FILE")
    if files.bob_bases and not active:
        raise click.UsageError("--bob-bases goes without --receiver passive")
    pulses = min(expected / simulator.gain, simulator.pass_pulses or math.inf)
    _check_room(files.pattern, pulses, with_bases=active)
    text = config_text(bench.config).encode()
    if files.sift_config and files.sift_config.exists() and files.sift_config.read_bytes() != text:
        raise InputError(f"--sift-config {files.sift_config}: exists; name a new file")
    if files.sift_config:
        check_replaceable(files.sift_config, "simulate")

    def counted() -> Iterator[Recording]:
        for recording in bench.recordings(detections or sys.maxsize):
            advance(len(recording.pattern))
            yield recording

    with progress_bar("Recording", pulses) as advance:
        write_recording(counted(), files.tags, files.pattern, files.bob_bases)
    bases = f", {files.bob_bases}" if active else ""
    note(f"Wrote {files.tags}{bases} and {files.pattern}, with --seed {simulator.seed}.")
    if files.bench.fade_after >= expected:
        note(f"No detector faded: --fade-after is {files.bench.fade_after:,} detections.")
    if files.sift_config:
        with private_file(files.sift_config, "simulate") as file:
            file.write(text)
    elif config.sift != bench.config.sift:
        table = text[text.index(b"[sift]") :].decode()
        change = "put this in place of [sift] in" if config.sift else "add this to"
        note(f"To sift them, {change} the config, or pass --sift-config FILE:\n\n{table}")


def _check_room(pattern: Path, pulses: float, *, with_bases: bool) -> None:
    folder = pattern.resolve().parent
    needed = pulses * ((6 if pattern.suffix.lower() == ".csv" else 1) + with_bases)
    if folder.is_dir() and needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"--pattern {pattern}: about {pulses:.3g} pulses need {needed / 1e9:,.1f} GB, and "
            f"{folder} has {free / 1e9:,.1f} GB free. Ask for fewer detections, or less loss"
        )
