import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

import click

from qkdpost import Config, Result
from qkdpost_services.cli.demonstration import Demonstration, demo_config
from qkdpost_services.cli.options import json_option, whole
from qkdpost_services.cli.sites import FOLDER
from qkdpost_services.console.display import print_results
from qkdpost_services.console.extras import require_extra
from qkdpost_services.console.terminal import note

_HONEST_BLOCKS = 3

_LEGEND = """
detections  all that Bob detected while the block filled
raw key     those in which both sides chose the key basis
QBER        the share of bits that differ: in the key basis if known, else the test's
I to IV     secret bits by each of Chau and Ng's methods; best-of-four takes
            their best, less a margin for choosing it after seeing the counts
joint       secret bits by qkdpost's own bound; renyi, by its other one;
            lim2014, by Lim et al. 2014
KEY         the length that counts: the smaller of best-of-four and joint. It is
"""
_PROVISIONAL = "            provisional until error correction reports what it disclosed."
_FINAL = "            final: it allows for what Cascade disclosed between the sites."
_ATTACK = "Eve now intercepts and resends every pulse."


class _Link(Protocol):
    eavesdropping: bool


@click.command("demo")
@click.option("--blocks", type=whole(1), help="Stop after N blocks. [default: 6; none with --http]")
@click.option("--eavesdropper", is_flag=True, help=f"Attack after block {_HONEST_BLOCKS}.")
@click.option(
    "--http",
    is_flag=False,
    flag_value="127.0.0.1:8080",
    metavar="[HOST:PORT]",
    help="Keep running and serve the dashboard, by default on 127.0.0.1:8080.",
)
@click.option("--keys", is_flag=True, help="Go on to secret keys, at two sites in two processes.")
@click.option("--out", type=FOLDER, help="With --keys: keep the sites in OUT/alice and OUT/bob.")
@click.option("--insecure", is_flag=True, help="Let --http bind beyond loopback.")
@json_option
def command(
    blocks: int | None,
    eavesdropper: bool,
    http: str | None,
    keys: bool,
    out: Path | None,
    insecure: bool,
    as_json: bool,
) -> None:
    """Stream a simulated link through the real service, and show each block's key length.

    With --keys it goes through Alice's and Bob's sites instead, which end with the same key.
    """
    if out and not keys:
        raise click.UsageError("--out goes with --keys")
    config, blocks = demo_config(), blocks or (None if http else 6)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if keys:
        honest_blocks = _HONEST_BLOCKS if eavesdropper else None
        options = {"blocks": blocks, "honest_blocks": honest_blocks, "insecure": insecure}
        _make_keys(config, out, http, as_json, options)
        return
    with suppress(KeyboardInterrupt), Demonstration(config, http=http, insecure=insecure) as demo:
        note(_introduction(config, demo.addresses))
        if http:
            threading.Thread(target=_switch_on_enter, args=[demo], daemon=True).start()
        results = _with_attack(demo) if eavesdropper else demo.blocks()
        print_results(islice(results, blocks), as_json=as_json)
    if not as_json:
        note(_LEGEND + _PROVISIONAL)


def _make_keys(
    config: Config, out: Path | None, http: str | None, as_json: bool, options: dict[str, Any]
) -> None:
    require_extra("keys", "Making keys")
    from qkdpost_services.cli.two_site_demo import TwoSiteDemo

    with suppress(KeyboardInterrupt), TwoSiteDemo(config, out, http=http, **options) as demo:
        note(_introduction(config, demo.addresses))
        if http:
            threading.Thread(target=_switch_on_enter, args=[demo], daemon=True).start()
        with suppress(KeyboardInterrupt):
            print_results(demo.blocks(lambda: note(_ATTACK)), as_json=as_json)
        bits = demo.equal_key_bits()
        if not as_json:
            note(_LEGEND + _FINAL)
        note(f"\nAlice's and Bob's processes now hold the same {bits:,} bits of final key.")
        if out:
            note(f"Their folders are {out}/alice and {out}/bob. The link was only simulated.")


def _introduction(config: Config, addresses: dict[str, str]) -> str:
    link, mu = config.link, ", ".join(f"{value:g}" for value in config.link.intensities)
    text = (
        f"Simulated BB84: {config.channel.distance_km:g} km of fibre, "
        f"{(link.pulse_rate_hz or 0) / 1e6:g} MHz, intensities {mu}\n"
    )
    if "listen" in addresses:
        text += f"Alice's process ← {addresses['listen']} → Bob's process\n"
    else:
        text += f"simulator → {addresses['ingest']} → service → {addresses['publish']} → here\n"
    if "http" in addresses:
        text += (
            f"\nDashboard: {addresses['http']}\n"
            "Enter switches an eavesdropper on or off. Ctrl-C stops.\n"
        )
    return text


def _with_attack(demo: Demonstration) -> Iterator[Result]:
    for result in demo.blocks():
        yield result
        if result["block"] == _HONEST_BLOCKS and not demo.eavesdropping:
            _switch(demo)


def _switch_on_enter(demo: _Link) -> None:
    # Unbuffered: a thread that waits on sys.stdin's lock would abort Python at exit.
    with suppress(OSError), open(sys.stdin.fileno(), "rb", 0, closefd=False) as keyboard:
        for _ in keyboard:
            _switch(demo)


def _switch(demo: _Link) -> None:
    demo.eavesdropping = not demo.eavesdropping
    note(_ATTACK if demo.eavesdropping else "Eve has left.")
