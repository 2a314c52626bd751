"""Charts as SVG. Places are percentages, so a chart fits any screen and text keeps its size."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from qkdpost_services.dashboard.markup import Html, tag
from qkdpost_services.dashboard.readings import IDLE_SECONDS, clock, scaled
from qkdpost_services.storage.ledger.history import Spread, Stretch

_TICKS = 7
_TIME_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_DAY = 86400


@dataclass(frozen=True)
class Quantity:
    title: str
    of: Callable[[Stretch], Spread | None]
    write: Callable[[float], str]


KEY_RATE = Quantity("Key rate (bit/s)", lambda s: s.key_rate_hz, lambda value: scaled(value, ""))
KEY_SHARE = Quantity("Key per raw bit", lambda s: s.key_share, lambda value: f"{100 * value:.3g}%")
ERROR_RATE = Quantity("QBER", lambda s: s.error_rate, KEY_SHARE.write)
LOSS = Quantity("Total loss (dB)", lambda s: s.loss_db, lambda value: f"{value:.3g}")


@dataclass(frozen=True)
class Axis:
    """The horizontal axis: each stretch's place and each label's, from 0 to 100."""

    places: list[float]
    labels: dict[int, tuple[float, list[str]]]
    """By their ordinal. A narrow screen leaves out the odd ones."""
    widest_step: float = math.inf
    """No line joins points that are further apart."""


def time_axis(stretches: Sequence[Stretch], now: float) -> Axis:
    """It runs up to now, so that a pause shows as an empty space."""
    times = [stretch.closed_at for stretch in stretches]
    end = max(now, *times)
    span = max(end - min(times), 10) * 1.02
    start = end - span
    least = span / _TICKS
    step = next((s for s in _TIME_STEPS if s >= least), None) or _DAY * math.ceil(least / _DAY)
    form = "%H:%M:%S" if step < 60 else "%H:%M" if step < 21600 else "%a %H:%M"
    form = "%d %b" if step >= _DAY else form
    zone = time.localtime(end).tm_gmtoff
    labels = {}
    for index in range(math.ceil((start + zone) / step), math.floor((end + zone) / step) + 1):
        tick = index * step - zone
        labels[index] = 100 * (tick - start) / span, [clock(tick, form)]
    usual = statistics.median([b - a for a, b in pairwise(times)] or [0])
    return Axis(
        [100 * (moment - start) / span for moment in times],
        labels,
        100 * max(5 * usual, IDLE_SECONDS) / span,
    )


def block_axis(stretches: Sequence[Stretch], closed_at: Callable[[int], float]) -> Axis:
    """Even in block numbers, since replayed blocks are all stored within moments."""
    last = stretches[-1].last
    step = max(1, int(_round_step(last / _TICKS)))

    def label(block: int) -> tuple[float, list[str]]:
        stored = clock(closed_at(block), "%d %b %H:%M")
        return 100 * (block - 0.5) / last, [f"{block:,}", stored]

    return Axis(
        [100 * ((stretch.first + stretch.last) / 2 - 0.5) / last for stretch in stretches],
        {index: label((index + 1) * step) for index in range(last // step)},
    )


def link_axis(stretches: Sequence[Stretch]) -> tuple[Axis, str]:
    """By the link's clock, or by block number if there is none or it restarts; and which."""
    times = [stretch.link_s for stretch in stretches if stretch.link_s is not None]
    timed = len(times) == len(stretches) and all(a < b for a, b in pairwise(times))
    values = times if timed else [float(stretch.last) for stretch in stretches]
    span = (values[-1] - values[0] or abs(values[0]) or 1) * 1.04
    start = (values[0] + values[-1] - span) / 2
    step = max(_round_step(span / _TICKS), 0 if timed else 1)
    ticks = range(math.ceil(start / step), math.floor((start + span) / step) + 1)
    labels = {n: (100 * (n * step - start) / span, [f"{n * step:,.12g}"]) for n in ticks}
    axis = Axis([100 * (value - start) / span for value in values], labels)
    return axis, "by the link's clock, in seconds" if timed else "by block number"


def series(quantity: Quantity, stretches: Sequence[Stretch], axis: Axis) -> Html:
    """Means joined by a line, with a bar over each stretch's range."""
    points = [
        (x, spread, stretch)
        for x, stretch in zip(axis.places, stretches, strict=True)
        if (spread := quantity.of(stretch))
    ]
    highest = max((spread.high for _, spread, _ in points), default=0)
    step = _round_step(1.05 * highest / _TICKS) if highest else 1
    steps = max(1, math.ceil(1.05 * highest / step))

    def y(value: float) -> float:
        return 100 - 100 * value / (step * steps)

    line, ranges, before = [], [], -math.inf
    for x, spread, _ in points:
        joined = before > -math.inf and 0 <= x - before <= axis.widest_step
        line.append(f"{'L' if joined else 'M'}{x:.2f} {y(spread.mean):.2f}")
        before = x
        if spread.low < spread.high:
            ranges.append(f"M{x:.2f} {y(spread.low):.2f}V{y(spread.high):.2f}")
    levels = [(y(step * index), quantity.write(step * index)) for index in range(steps + 1)]
    paths = tag("path.range", d="".join(ranges)), tag("path.line", d="".join(line))
    latest = f", latest {quantity.write(points[-1][1].mean)}" if points else ""
    drawing = tag(
        "svg",
        _grid(levels if highest else levels[:1], axis),
        tag("svg", paths, viewBox="0 0 100 100", preserveAspectRatio="none"),
        (_point(x, y(spread.mean), s, quantity.write(spread.mean)) for x, spread, s in points),
        role="img",
        aria_label=quantity.title + latest,
    )
    return tag("div.chart", drawing)


def legend() -> Html:
    """Shape tells a point's kind, and colour only repeats it."""
    kinds = {"final": "final", "provisional": "provisional", "keyless": "no key"}
    return tag(
        "span.legend",
        (tag("span", tag("svg", _mark(kind, 50, 50)), text) for kind, text in kinds.items()),
    )


def bar(share: float, kind: str = "plain", start: float = 0) -> Html:
    """A horizontal bar. `share` and `start` are parts of the whole width."""
    place = {"x": f"{100 * start:.2f}%", "width": f"{100 * share:.2f}%", "height": "100%"}
    return tag("svg.bar", tag(f"rect.{kind}", **place), aria_hidden="true")


def _grid(levels: list[tuple[float, str]], axis: Axis) -> Iterator[Html]:
    for y, text in levels:
        yield tag("line.grid", x2="100%", y1=f"{y:.2f}%", y2=f"{y:.2f}%")
        yield tag("text.level", text, x="-0.6em", y=f"{y:.2f}%", dy="0.35em")
    for ordinal, (x, lines) in axis.labels.items():
        yield tag("line.grid", x1=f"{x:.2f}%", x2=f"{x:.2f}%", y2="100%")
        kind = "text.tick" + ".odd" * (ordinal % 2) + ".end" * (x > 97)
        for index, text in enumerate(lines):
            yield tag(kind, text, x=f"{x:.2f}%", y="100%", dy=f"{1.5 + 1.2 * index:g}em")


def _point(x: float, y: float, stretch: Stretch, value: str) -> Html:
    kind = "keyless" if stretch.keyless else "provisional" if stretch.provisional else "final"
    if stretch.first == stretch.last:
        hint = f"block {stretch.last:,}: {value}"
    else:
        hint = f"blocks {stretch.first:,} to {stretch.last:,}: mean {value}"
        hint += f", {stretch.keyless:,} without a key"
    return _mark(kind, x, y, Html(f"<title>{hint}</title>"))


def _mark(kind: str, x: float, y: float, hint: str = "") -> Html:
    # Written out, not by `tag`: it holds only numbers, and a page has hundreds.
    if kind == "keyless":
        cross = f'<path class="keyless" d="M-4-4L4 4M-4 4L4-4">{hint}</path>'
        return Html(f'<svg x="{x:.2f}%" y="{y:.2f}%">{cross}</svg>')
    return Html(f'<circle class="{kind}" cx="{x:.2f}%" cy="{y:.2f}%" r="3.5">{hint}</circle>')


def _round_step(least: float) -> float:
    """The first of 1, 2, 5, 10, 20, … (or their tenths) that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= least)
