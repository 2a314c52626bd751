"""Plans on a terminal."""

import math
from collections.abc import Iterable, Iterator

from rich import box
from rich.table import Table

from qkdpost.config.channel import ChannelSettings
from qkdpost.reasons import RENYI_GIVES_MORE
from qkdpost.results import clearly_more
from qkdpost_services.console.terminal import console
from qkdpost_services.planning.hardware import Hardware, limits_kept
from qkdpost_services.planning.request import Request
from qkdpost_simulators.passes import Pass, channel_of
from qkdpost_simulators.planner import Plan, Problem, asymptotic_rate

FIBRE_KEYS = ("distance_km", "attenuation_db_per_km")
NOT_COVERED = "* longer than joint and renyi prove with the same settings"


def plain_table(titles: Iterable[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for title in titles:
        table.add_column(title, justify="right", overflow="fold")
    return table


def describe_channel(channel: ChannelSettings) -> str:
    changes = channel.model_dump(exclude={"preset"}, exclude_none=True)
    if channel.loss_db is not None:
        changes = {key: changes[key] for key in changes if key not in FIBRE_KEYS}
    if rows := channel.loss_table:
        losses, seconds = [loss for _, loss in rows], rows[-1][0] - rows[0][0]
        changes["loss_db"] = f"{min(losses):.4g} to {max(losses):.4g} in a pass of {seconds:g} s"
    return ", ".join([channel.preset, *(f"{key} = {_number(changes[key])}" for key in changes)])


def describe_block(problem: Problem) -> str:
    if problem.block.key_detections:
        return f"{problem.block.key_detections:,} raw key bits"
    pulses = problem.block.pulses_at(problem.pulse_rate_hz) or 0
    channel = channel_of(problem.channel, problem.pulse_rate_hz)
    if isinstance(channel, Pass) and pulses >= channel.pulses:
        return "the whole pass"
    return f"{pulses:,} pulses"


def describe_terms(problem: Problem) -> str:
    """What else the rates depend on."""
    security = problem.security
    terms = [
        f"ε_sec = {problem.kappa:g} × length" if problem.kappa else f"ε_sec = {security.eps_sec:g}",
        "leak = Σ Nₙ h(Eₙ)" if problem.ideal_leak else f"leak = {security.ec_efficiency:g} N h(E)",
    ]
    if security.errors_disclosed:
        terms.append("errors disclosed")
    if worst := max(problem.intensity_tolerance):
        terms.append(f"intensities off by up to {100 * worst:g}%")
    if problem.extinction_db:
        terms.append(f"extinction {problem.extinction_db:g} dB")
    return ", ".join(terms)


def show_plan(request: Request, plan: Plan, today: Plan | None, kept: Plan | None) -> None:
    """`kept` is the best plan with today's hardware."""
    out, problem, names = console(), request.problem(), request.names
    out.print(f"Channel: {describe_channel(problem.channel)}")
    out.print(f"Blocks:  {describe_block(problem)}, {describe_terms(problem)}\n")
    plans = {"today": today, "best": plan if plan.rate else None}
    columns = {title: _cells(each, problem, names) for title, each in plans.items() if each}
    if columns:
        table = plain_table(["", *columns])
        table.columns[0].justify = "left"
        for label in next(iter(columns.values())):
            table.add_row(label, *(cells[label] for cells in columns.values()))
        out.print(table, "")
    if today and plan.rate:
        out.print(f"The best settings give {_comparison(plan.rate, today.rate)}.")
    limit = asymptotic_rate(problem)
    if not limit:
        out.print("This channel gives no key with any block size.")
    elif plan.rate:
        out.print(f"They reach {plan.rate / limit:.0%} of the asymptotic limit, {limit:.3e}.")
    else:
        out.print(f"The search found no key. The asymptotic limit is {limit:.3e} bits per pulse.")
    if today and plan.rate:
        out.print(*_about_hardware(request, plan, today, kept), sep="\n")
    if today and today.blocks > plan.blocks and describe_block(problem) == "the whole pass":
        out.print("These gains include making the pass one block; --fix block keeps the config's.")
    if any(each and clearly_more(each.renyi_bits, each.length_bits) for each in (plan, today)):
        out.print(RENYI_GIVES_MORE)


def _comparison(best: float, today: float) -> str:
    if not today:
        return "a key, where today's give none"
    return f"{abs(best / today - 1):.1%} {'more' if best >= today else 'less'} key than today's"


def _about_hardware(request: Request, plan: Plan, today: Plan, kept: Plan | None) -> Iterator[str]:
    need, have = Hardware.of(plan), Hardware.of(today)
    changes = {
        f"an extinction ratio of {_extinction(need)}": need.is_darker_than(have),
        f"a splitter of {_splitter(need)} at Bob": need.bob_key_share != have.bob_key_share,
        f"{need.levels} levels of intensity": need.levels > have.levels,
        f"pulses as bright as {need.brightest:.4g}": need.brightest > have.brightest,
    }
    asked = ", ".join(change for change, needed in changes.items() if needed)
    yield f"They need {' and '.join(asked.rsplit(', ', 1)) or 'no change to the hardware'}."
    if need.fits(have):
        return
    if kept is None:
        yield "Today's extinction ratio is too small for these intensities."
        return
    gives = _comparison(kept.rate, today.rate) if kept.rate else "no key"
    yield f"With today's extinction and splitter, the best give {gives}."
    if kept.rate:
        held = request.held("intensities") or [None]
        alice, extinction_db = limits_kept(request, have)
        limit = f" --extinction-db {extinction_db:.6g}" * (
            None in held and extinction_db < math.inf
        )
        sides = f"{alice or 'free'},{have.bob_key_share}"
        yield f"For those, add{limit} --fix key_basis_probability={sides}"


def _extinction(hardware: Hardware) -> str:
    return "infinity" if math.isinf(hardware.extinction_db) else f"{hardware.extinction_db:.1f} dB"


def _splitter(hardware: Hardware) -> str:
    return f"{100 * hardware.bob_key_share:.4g}:{100 - 100 * hardware.bob_key_share:.4g}"


def _cells(plan: Plan, problem: Problem, names: tuple[str, ...] | None) -> dict[str, str]:
    alice, bob = plan.key_basis_probability
    hardware, is_pass = Hardware.of(plan), problem.channel.loss_table is not None
    cells = {
        "method": plan.method,
        "intensities" + (f" ({', '.join(names)})" if names else ""): _numbers(plan.intensities),
        "probabilities": _numbers(plan.probabilities),
        "key basis probability": _numbers([alice] if alice == bob else [alice, bob]),
        "extinction ratio": _extinction(hardware),
        "Bob's splitter (key:test)": _splitter(hardware),
        "QBER": f"{plan.error_rate:.2%}",
        **({"blocks per pass": f"{plan.blocks:,}"} if is_pass else {}),
        f"key bits per {'pass' if is_pass else 'block'}": f"{plan.length_bits:,}",
        "key bits per pulse": f"{plan.rate:.3e}",
    }
    if (hertz := problem.pulse_rate_hz) and not is_pass:
        cells["key bits per second"] = (
            f"{plan.rate * hertz:,.{0 if plan.rate * hertz > 99 else 3}f}"
        )
        cells["seconds per block"] = f"{plan.pulses / hertz:,.3g}"
    return cells


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(map(_number, values))


def _number(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.8g}"
