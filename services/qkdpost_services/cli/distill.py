from pathlib import Path
from typing import Any

import click

from qkdpost import Config, InputError
from qkdpost.errors import plural
from qkdpost.sifting import Pattern
from qkdpost_services.cli import sites
from qkdpost_services.cli.options import (
    bob_bases_option,
    config_option,
    json_option,
    pattern_option,
)
from qkdpost_services.cli.tags import reading_options, tags_argument
from qkdpost_services.console.display import block_printer
from qkdpost_services.console.extras import require_extra
from qkdpost_services.console.pacing import stop_on_signal
from qkdpost_services.console.terminal import note
from qkdpost_services.site import bench
from qkdpost_services.site.inputs import BobsInput


@click.command("distill")
@tags_argument
@pattern_option
@config_option()
@click.option("--out", type=sites.FOLDER, required=True, help="For alice.key, bob.key and ledger.")
@reading_options
@bob_bases_option
@sites.repeating_option
@sites.flush_option
@json_option
def command(
    tags: Path, pattern: Path, config: Config, out: Path, flush: bool, as_json: bool, **options: Any
) -> None:
    """Make both sides' secret keys from Bob's time tags and Alice's pattern, on one machine.

    It sifts, corrects, verifies and hashes every block, as two sites would.
    """
    require_extra("keys", "Making keys")
    bench.check_free(out)
    with (
        stop_on_signal(endless=not tags.is_file()) as stopped,
        Pattern(pattern, config.link, repeats=options["repeating"]) as states,
        BobsInput(tags, **options).open(config, stopped, note) as source,
    ):
        both = bench.Bench(config, states, note)
        harvest = bench.distill(both, source, out, block_printer(as_json), flush=flush)
    if harvest.blocks:
        note(_summary(harvest, out))
    if harvest.failure:
        raise harvest.failure
    if not harvest.blocks:
        raise InputError(
            f"{tags}: its {harvest.unfinished_bits:,} raw key bits fill no block, so nothing was "
            "written. Pass --flush to close the block early, or record for longer"
        )


def _summary(harvest: bench.Harvest, out: Path) -> str:
    lines = [
        f"\n{harvest.blocks_with_key:,} of {plural(harvest.blocks, 'block')} gave key: "
        f"{8 * harvest.key_bytes:,} secret bits, in {out / 'alice.key'} and {out / 'bob.key'}."
    ]
    if harvest.shannon_bits:
        lines.append(
            f"Error correction disclosed {harvest.leak_bits:,} bits, "
            f"{harvest.leak_bits / harvest.shannon_bits:.3f} times the Shannon limit."
        )
    if harvest.unfinished_bits:
        lines.append(
            f"The last {harvest.unfinished_bits:,} raw key bits fill no block. To use them, "
            f"delete {out} before you use its keys, and run again with --flush."
        )
    lines.append(
        "Make only one key from each pattern: two keys from the same pattern are not both secret. "
        "Alice's site enforces that, but distill cannot."
    )
    return "\n".join(lines)
