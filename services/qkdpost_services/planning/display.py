"""Plans on a terminal."""

from collections.abc import Iterable

from rich import box
from rich.table import Table

from qkdpost.config.channel import ChannelSettings
from qkdpost.reasons import RENYI_GIVES_MORE
from qkdpost.results import clearly_more
from qkdpost_services.console.terminal import console
from qkdpost_simulators.planner import Plan, Problem, asymptotic_rate

NOT_COVERED = "* longer than joint and renyi prove with the same settings"


def plain_table(titles: Iterable[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for title in titles:
        table.add_column(title, justify="right", overflow="fold")
    return table


def describe_channel(channel: ChannelSettings) -> str:
    changes = channel.model_dump(exclude={"preset"}, exclude_none=True)
    return ", ".join([channel.preset, *(f"{key} = {_number(changes[key])}" for key in changes)])


def describe_block(problem: Problem) -> str:
    if problem.block.key_detections:
        return f"{problem.block.key_detections:,} raw key bits"
    return f"{problem.block.pulses_at(problem.pulse_rate_hz):,} pulses"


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


def show_plan(
    problem: Problem, plan: Plan, today: Plan | None, names: tuple[str, ...] | None
) -> None:
    out = console()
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
        out.print(_comparison(plan.rate, today.rate))
    limit = asymptotic_rate(problem)
    if not limit:
        out.print("This channel gives no key with any block size.")
    elif plan.rate:
        out.print(f"They reach {plan.rate / limit:.0%} of the asymptotic limit, {limit:.3e}.")
    else:
        out.print(f"The search found no key. The asymptotic limit is {limit:.3e} bits per pulse.")
    if any(each and clearly_more(each.renyi_bits, each.length_bits) for each in (plan, today)):
        out.print(RENYI_GIVES_MORE)


def _comparison(best: float, today: float) -> str:
    if not today:
        return "The best settings give a key, where today's give none."
    more = "more" if best >= today else "less"
    return f"The best settings give {abs(best / today - 1):.1%} {more} key than today's."


def _cells(plan: Plan, problem: Problem, names: tuple[str, ...] | None) -> dict[str, str]:
    alice, bob = plan.key_basis_probability
    cells = {
        "method": plan.method,
        "intensities" + (f" ({', '.join(names)})" if names else ""): _numbers(plan.intensities),
        "probabilities": _numbers(plan.probabilities),
        "key basis probability": _numbers([alice] if alice == bob else [alice, bob]),
        "error rate": f"{plan.error_rate:.2%}",
        "key bits per block": f"{plan.length_bits:,}",
        "key bits per pulse": f"{plan.rate:.3e}",
    }
    if hertz := problem.pulse_rate_hz:
        cells["key bits per second"] = (
            f"{plan.rate * hertz:,.{0 if plan.rate * hertz > 99 else 3}f}"
        )
        cells["seconds per block"] = f"{plan.pulses / hertz:,.3g}"
    return cells


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(map(_number, values))


def _number(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.8g}"
