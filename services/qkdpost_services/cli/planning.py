"""The options that `optimize` and `sweep` share."""

import functools
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import click

from qkdpost import InputError
from qkdpost.config.changes import steps_of
from qkdpost.config.channel import ChannelSettings
from qkdpost.config.loss import parse_loss
from qkdpost.config.schema import choose, spelling
from qkdpost.counts import MAX_COUNT
from qkdpost.errors import show
from qkdpost.text.numbers import parse_number
from qkdpost_services.cli.options import Parsed, config_option, list_items, whole
from qkdpost_services.planning.request import EVERYTHING, Held, Request
from qkdpost_simulators.planner.problem import FEWEST_INTENSITIES, MOST_INTENSITIES

NUMBER = Parsed("X", parse_number)

seed_option = click.option(
    "--seed", type=whole(0), default=0, help="The same seed gives the same answer. [default: 0]"
)


def _parse_fix(text: str) -> dict[str, Held | None]:
    typed, equals, listed = text.partition("=")
    name = choose(typed, [name.replace("_", "-") for name in (*EVERYTHING, "all")]).replace(
        "-", "_"
    )
    if not equals:
        return dict.fromkeys(EVERYTHING if name == "all" else [name])
    if name in ("all", "block"):
        raise ValueError("takes no values: it holds the config's")
    values: list[float | None] = []
    for word in list_items(listed):
        try:
            values.append(None if word.lower() == "free" else parse_number(word))
        except ValueError as error:
            raise ValueError(f"has {show(word)}, which {error}, or `free`") from None
    if name == "key_basis_probability":
        if len(values) not in (1, 2):
            raise ValueError("must have one value, or two: Alice's and Bob's")
        return {name: (values[0], values[-1])}
    if len(values) < FEWEST_INTENSITIES:
        raise ValueError("must have one value, or `free`, for each intensity")
    return {name: values}


def _merge(_: click.Context, __: click.Parameter, each: tuple[dict[str, Any], ...]) -> object:
    return {name: values for fix in each for name, values in fix.items()}


def _preset(_: click.Context, __: click.Parameter, name: str | None) -> ChannelSettings | None:
    return None if name is None else ChannelSettings.parse({"preset": name}, "--channel")


_OPTIONS = [
    config_option(required=False),
    click.option(
        "--channel",
        metavar="PRESET",
        callback=_preset,
        help="fibre or paper-100km. For your own, set [channel] in --config. [default: fibre]",
    ),
    click.option("--distance-km", type=NUMBER, help="In place of the channel's distance."),
    click.option(
        "--loss-db",
        type=Parsed("X|FILE", parse_loss),
        help="The loss up to Bob's receiver, in place of the fibre's: a number, or a table with "
        "the columns time_s and loss_db, as of a satellite's pass.",
    ),
    click.option(
        "--raw-key-bits",
        type=whole(1, MAX_COUNT),
        help="Key-basis detections per block. [default: a whole pass, the config's block, or 1e6]",
    ),
    click.option(
        "--intensities",
        "intensity_count",
        type=whole(FEWEST_INTENSITIES, MOST_INTENSITIES),
        metavar="K",
        help="How many, from 2 to 6. [default: as in the config, or 3]",
    ),
    click.option(
        "--fix",
        "fixed",
        type=Parsed("NAME[=VALUES]", _parse_fix),
        multiple=True,
        callback=_merge,
        help="Hold intensities, probabilities, key_basis_probability, block or all, as in the "
        "config or as in intensities=0.5,free,0.001. May be repeated.",
    ),
    click.option(
        "--extinction-db",
        type=NUMBER,
        help="The modulator's extinction ratio: how far the weakest can lie below the brightest.",
    ),
    click.option(
        "--max-intensity", type=NUMBER, default=1, show_default=True, help="Choose none brighter."
    ),
    click.option("--eps-sec", type=NUMBER, help="[default: the config's, or 1e-10]"),
    click.option(
        "--kappa",
        type=NUMBER,
        help="Take eps_sec = X × the key's length. On paper-100km, also take the paper's leak.",
    ),
    seed_option,
]


def request_options(command: Callable[..., None]) -> Callable[..., None]:
    """Passes `request: Request` and `seed` to the command."""

    @functools.wraps(command)
    def with_request(**options: Any) -> None:
        names = [field.name for field in fields(Request) if field.name in options]
        request = Request(**{name: options.pop(name) for name in names})
        if request.kappa is not None and request.eps_sec is not None:
            raise InputError("give --eps-sec or --kappa, not both: --kappa sets eps_sec")
        typed = click.get_current_context().params
        tables = {spelling(path[0]) for path, _ in steps_of(typed["changes"])}
        request = replace(request, config_is_made_up=typed["config"] is None)
        if "channel" in tables and request.channel:
            raise InputError("--channel would undo what --set changes; use --set channel.preset")
        if "block" in tables:
            request = replace(request, fixed=request.fixed | {"block": None})
        command(request=request, **options)

    return functools.reduce(lambda inner, option: option(inner), _OPTIONS[::-1], with_request)
