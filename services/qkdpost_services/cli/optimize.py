"""`qkdpost optimize`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from qkdpost import InputError, QkdpostError
from qkdpost.config.file import config_of
from qkdpost.config.writer import config_text
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost_services.cli.options import FILE, METHOD, json_option, whole
from qkdpost_services.cli.planning import request_options
from qkdpost_services.console.terminal import note, print_json
from qkdpost_services.planning.display import show_plan
from qkdpost_services.planning.hardware import Hardware, with_hardware_kept
from qkdpost_services.planning.request import EVERYTHING, Request
from qkdpost_services.storage.outputs import write_whole
from qkdpost_simulators import Channel
from qkdpost_simulators.planner import Plan, asymptotic_rate, fit_channel, optimize


@click.command()
@request_options
@click.option("--method", type=METHOD, help="[default: the config's; guarded, or one-decoy for 2]")
@click.option("--fit", type=FILE, help="Fit the channel to this ledger or counts file.")
@click.option("--pulses", type=whole(1), help="How many were sent for the counts file of --fit.")
@click.option("--after", type=whole(0), default=0, help="Fit only a ledger's blocks after this id.")
@click.option("--out", type=FILE, help="Write a config with the best settings.")
@click.option("--force", is_flag=True, help="Let --out replace a file.")
@json_option
def command(
    request: Request,
    seed: int,
    fit: Path | None,
    pulses: int | None,
    after: int,
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Find the intensities, probabilities and basis bias that give the most key per pulse.

    With --config or --fit it also tells what they would gain over today's settings, and how much
    of that is left with today's extinction ratio and splitter. If the loss is a table against
    time, it finds the most key for that pass.
    """
    if out:
        check_replaceable(out, "document")
    if out and out.exists() and not force:
        raise InputError(f"--out {out}: exists; name another file, or add --force to replace it")
    if (pulses or after) and not fit:
        raise InputError("--pulses and --after describe the file of --fit, which is not given")
    warnings: tuple[str, ...] = ()
    if fit:
        request, warnings = _fitted(request, fit, pulses, after)

    problem, present = request.problem(), request.today()
    plan = request.in_users_order(optimize(problem, seed))
    plan = replace(plan, warnings=warnings + plan.warnings)
    today = present.in_users_order(optimize(present.problem())) if present else None
    kept = with_hardware_kept(request, plan, today, seed) if today and plan.rate else None
    if as_json:
        answer = _described(plan) | {
            "asymptotic_rate": asymptotic_rate(problem),
            "channel": problem.channel.model_dump(exclude_none=True),
        }
        if today:
            answer |= {
                "today": _described(today),
                "gain": _gain(plan, today),
                "same_hardware": kept and _described(kept) | {"gain": _gain(kept, today)},
            }
        print_json(answer)
    else:
        show_plan(request, plan, today, kept)
    for warning in plan.warnings:
        note(f"Warning: {warning}")
    if out:
        _write(request, plan, out)


def _described(plan: Plan) -> dict[str, Any]:
    return plan.to_map() | {"hardware": Hardware.of(plan).to_map()}


def _gain(plan: Plan, today: Plan) -> float | None:
    return plan.rate / today.rate - 1 if today.rate else None


def _fitted(
    request: Request, path: Path, pulses: int | None, after: int
) -> tuple[Request, tuple[str, ...]]:
    from qkdpost_services.planning.history import read_history

    Channel.from_settings(request.channel_settings)  # refuses a pass, which is no fault of the file
    changes = click.get_current_context().params["changes"]
    history = read_history(path, pulses, after, changes)
    try:
        fit = fit_channel(history.counts, history.pulses, request.channel_settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    note(f"Fitted the channel to {history.description}.")
    if request.config_is_made_up:
        config = config_of(history.config, changes, place=f"the settings of {path}")
        request = replace(request, config=config, config_is_made_up=False)
    return replace(request, channel=fit.channel, distance_km=None, loss_db=None), fit.warnings


def _write(request: Request, plan: Plan, path: Path) -> None:
    if not plan.rate:
        raise QkdpostError(f"{path}: was not written, because the search found no key")
    span = "pass" if request.channel_settings.loss_table else "block"
    promise = f"{plan.length_bits:,} key bits a {span}, {plan.rate:.3e} per pulse"
    header = f"# From `qkdpost optimize`, which expects {promise}.\n\n"
    config = request.config_for(plan)
    write_whole(path, (header + config_text(config)).encode())
    note(f"Wrote {path}.")
    if request.problem().ideal_leak:
        served = optimize(Request(config, fixed=dict.fromkeys(EVERYTHING)).problem())
        note(
            f"The service estimates the leak as N h(E), so its provisional length will be "
            f"{served.length_bits:,} bits a {span} until the paper's smaller leak is reported."
        )
