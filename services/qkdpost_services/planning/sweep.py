"""Every method's best rate at a row of distances, losses or block sizes."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from qkdpost import METHODS, InputError
from qkdpost.config.security import unfit
from qkdpost_services.console.terminal import console
from qkdpost_services.planning import display
from qkdpost_services.planning.request import Request, k_for
from qkdpost_services.planning.rows import plan_row
from qkdpost_simulators.passes import Pass, channel_of
from qkdpost_simulators.planner import Plan, asymptotic_rate, optimize

_COLUMN_WIDTH = 11


@dataclass(frozen=True)
class Axis:
    key: str
    """The request's field that varies, and its name in JSON."""
    title: str
    unit: str
    first: float
    last: float
    points: int
    logarithmic: bool

    def values(self) -> list[float]:
        if not self.first < self.last:
            raise InputError(f"--to {self.last:g}: must be above --from {self.first:g}")
        if self.unit.endswith("dB") and self.first < 0:
            raise InputError(f"--from {self.first:g}: must be at least 0; write a loss as positive")
        if not self.logarithmic:
            return [round(x, 9) for x in np.linspace(self.first, self.last, self.points).tolist()]
        if not 1 <= self.first < self.last <= 1e15:
            raise InputError(f"--from {self.first:g} --to {self.last:g}: must lie from 1 to 1e15")
        return sorted({round(x) for x in np.geomspace(self.first, self.last, self.points).tolist()})


AXES = {
    "distance": Axis("distance_km", "distance (km)", "km", 0, 200, 21, logarithmic=False),
    "loss": Axis("loss_db", "loss (dB)", "dB", 0, 40, 21, logarithmic=False),
    "block-size": Axis("raw_key_bits", "raw key bits", "bits", 1e4, 1e11, 15, logarithmic=True),
}
_ADDED = Axis("added_loss_db", "loss added to the pass (dB)", "added dB", 0, 20, 11, False)


def axis_for(request: Request, over: str) -> Axis:
    return _ADDED if over == "loss" and request.channel_settings.loss_table else AXES[over]


@dataclass(frozen=True)
class Point:
    value: float
    limit: float
    plans: dict[str, Plan]

    def to_map(self, axis: Axis) -> dict[str, Any]:
        methods = {name: plan.to_map() for name, plan in self.plans.items()}
        return {axis.key: self.value, "asymptotic_rate": self.limit, "methods": methods}


class Sweep:
    """Building one checks every point, so that bad input is refused before any work."""

    def __init__(self, request: Request, axis: Axis, methods: Sequence[str]) -> None:
        if getattr(request, axis.key) is not None:
            flag = "--" + axis.key.replace("_", "-")
            raise InputError(f"{flag} is what this sweep varies; give --from and --to instead")
        self.axis = axis
        self._requests = _per_method(request, methods)
        self._problems = {
            value: [_at(each, axis, value).problem() for each in self._requests.values()]
            for value in axis.values()
        }
        self._first = next(iter(self._problems.values()))[0]
        channel = channel_of(self._first.channel, self._first.pulse_rate_hz)
        self.per, self.pulses = (
            ("pass", channel.pulses) if isinstance(channel, Pass) else ("pulse", 1)
        )
        """What the key bits are shown for."""

    def run(self, seed: int, run_jobs: Callable[..., Iterator[Plan]]) -> Iterator[Point]:
        jobs = [problem for problems in self._problems.values() for problem in problems]
        plans = run_jobs(partial(optimize, seed=seed), jobs)
        for value, problems in self._problems.items():
            row = zip(self._requests.items(), islice(plans, len(problems)), strict=True)
            by_method = {name: request.in_users_order(plan) for (name, request), plan in row}
            yield Point(value, asymptotic_rate(problems[0]), by_method)
        next(plans, None)  # lets the workers and the bar end

    def rows(self, point: Point) -> Iterator[dict[str, Any]]:
        """One for each method."""
        each = self._requests.values(), self._problems[point.value], point.plans.values()
        for request, problem, plan in zip(*each, strict=True):
            link = request.config.link if request.config else None
            row = plan_row(problem, plan, link.key_basis if link else "X")
            first = {self.axis.key: point.value, "method": plan.method}
            yield first | {"asymptotic_rate": point.limit} | row

    @property
    def caption(self) -> str:
        """What all points share."""
        problem = self._first
        channel = next(iter(self._requests.values())).channel_settings
        varied = {"distance_km": ["distance_km"], "loss_db": ["loss_db", *display.FIBRE_KEYS]}
        channel = channel.replace(**dict.fromkeys(varied.get(self.axis.key, ())))
        blocks = f"blocks of {display.describe_block(problem)}; " * (
            self.axis.key != "raw_key_bits"
        )
        return f"{display.describe_channel(channel)}; {blocks}{display.describe_terms(problem)}"

    def show(self, points: Sequence[Point]) -> None:
        out = console()
        out.print(f"Key bits per {self.per}: {self.caption}")
        # A narrow terminal gets the methods in several tables, rather than cropped figures.
        names = list(points[0].plans)
        tables = math.ceil(len(names) / max(1, out.width // _COLUMN_WIDTH - 2))
        for part in np.array_split(names, tables):
            titles = [f"{name}\nk = {self._requests[name].k}" for name in part]
            titles = [title.replace("best-of-", "best-of-\n") for title in titles]
            table = display.plain_table([self.axis.unit, "limit", *titles])
            for point in points:
                plans = (point.plans[name] for name in part)
                cells = (self._bits(plan.rate) + (" " if plan.covered else "*") for plan in plans)
                table.add_row(f"{point.value:.4g}", self._bits(point.limit), *cells)
            out.print("", table, sep="\n")
        if not all(plan.covered for point in points for plan in point.plans.values()):
            out.print(f"\n{display.NOT_COVERED}")

    def _bits(self, rate: float) -> str:
        return re.sub(r"e\+?(-?)0", r"e\1", f"{rate * self.pulses:.2e}") if rate else "0"


def _per_method(request: Request, named: Iterable[str]) -> dict[str, Request]:
    """A method that cannot take the request's number of intensities gets one that it can.

    Held lists rule that out. Such a method is then left out, or refused if it was named.
    """
    lists_held = request.held("intensities") or request.held("probabilities")
    methods = list(named) or [m for m in METHODS if not (lists_held and unfit(m, request.k))]
    return {
        name: replace(
            request,
            method=name,
            intensity_count=request.k if lists_held else k_for(name, request.k),
        )
        for name in methods
    }


def _at(request: Request, axis: Axis, value: float) -> Request:
    change: dict[str, Any] = {axis.key: value}
    return replace(request, **change)
