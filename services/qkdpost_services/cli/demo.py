import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import click

from qkdpost import Config, Result
from qkdpost_services.cli.demonstration import Demonstration, demo_config
from qkdpost_services.cli.options import json_option, whole
from qkdpost_services.console.display import print_results
from qkdpost_services.console.terminal import note

_HONEST_BLOCKS = 3

_LEGEND = """
detections  all that Bob detected while the block filled
raw key     those in which both sides chose the key basis
errors      the error rate in the test basis
I to IV     secret bits by each of Chau and Ng's methods; best-of-4, their best
joint       secret bits by qkdpost's own bound; lim2014, by Lim et al. 2014
KEY         the length that counts: the smaller of best-of-4 and joint. It is
            provisional until error correction reports what it disclosed."""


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
@click.option("--insecure", is_flag=True, help="Let --http bind beyond loopback.")
@json_option
def command(
    blocks: int | None, eavesdropper: bool, http: str | None, insecure: bool, as_json: bool
) -> None:
    """Stream a simulated link through the real service, and show each block's key length."""
    config = demo_config()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Demonstration(config, http=http, insecure=insecure) as demo:
        note(_introduction(config, demo.addresses))
        if http:
            threading.Thread(target=_switch_on_enter, args=[demo], daemon=True).start()
        results = _with_attack(demo) if eavesdropper else demo.blocks()
        print_results(islice(results, blocks or (None if http else 6)), as_json=as_json)
    if not as_json:
        note(_LEGEND)


def _introduction(config: Config, addresses: dict[str, str]) -> str:
    link, mu = config.link, ", ".join(f"{value:g}" for value in config.link.intensities)
    text = (
        f"Simulated BB84: {config.channel.distance_km:g} km of fibre, "
        f"{(link.pulse_rate_hz or 0) / 1e6:g} MHz, intensities {mu}\n"
        f"simulator → {addresses['ingest']} → service → {addresses['publish']} → here\n"
    )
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


def _switch_on_enter(demo: Demonstration) -> None:
    # Unbuffered: a thread that waits on sys.stdin's lock would abort Python at exit.
    with suppress(OSError), open(sys.stdin.fileno(), "rb", 0, closefd=False) as keyboard:
        for _ in keyboard:
            _switch(demo)


def _switch(demo: Demonstration) -> None:
    demo.eavesdropping = not demo.eavesdropping
    note("Eve now intercepts and resends every pulse." if demo.eavesdropping else "Eve has left.")
