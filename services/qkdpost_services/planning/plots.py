"""Plots, drawn with matplotlib. No curve is told from another by its colour alone."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qkdpost import InputError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost_services.console.extras import require_extra
from qkdpost_services.planning.sweep import Point, Sweep
from qkdpost_services.storage.outputs import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf")

# Okabe and Ito's colours, which stay apart with every common kind of colour blindness.
_STYLES = {
    "I": ("#56B4E9", "v", ":"),
    "II": ("#009E73", "^", ":"),
    "III": ("#E69F00", "x", ":"),
    "IV": ("#CC79A7", "+", ":"),
    "best-of-four": ("#777777", "d", "--"),
    "guarded": ("#0072B2", "o", "-"),
    "joint": ("#D55E00", "s", "-"),
    "lim2014": ("#009E73", "p", "-."),
    "one-decoy": ("#CC79A7", "*", "-."),
    "renyi": ("#009E73", "h", "-"),
}


def check_plot_path(path: Path) -> None:
    """Refuse before the work what would fail after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot {path}: must end in one of {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: the folder {path.parent} does not exist")
    check_replaceable(path, "document")
    require_extra("plot", "--plot")


def plot_sweep(sweep: Sweep, points: Sequence[Point], path: Path) -> None:
    image = io.BytesIO()
    sweep_figure(sweep, points).savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_whole(path, image.getvalue())


def sweep_figure(sweep: Sweep, points: Sequence[Point]) -> "Figure":
    """The rates, and beside them their shares of the limit, where close curves come apart."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.8), layout="constrained")
    rates, shares = figure.subplots(1, 2, sharex=True, gridspec_kw={"wspace": 0.06})
    x = [point.value for point in points]
    limit = np.array([point.limit or np.nan for point in points])
    rates.plot(x, limit * sweep.pulses, color="black", linewidth=2, label="asymptotic limit")
    curves = {
        name: np.array([point.plans[name].rate for point in points]) for name in points[0].plans
    }
    # The legend lists them from the top down, as they lie.
    for name, rate in sorted(curves.items(), key=lambda curve: -curve[1].sum()):
        style = _style(name, len(points))
        label = f"{name}, k = {len(points[0].plans[name].intensities)}"
        rates.plot(x, np.where(rate > 0, rate * sweep.pulses, np.nan), label=label, **style)
        shares.plot(x, 100 * rate / limit, **style)

    if np.isnan(limit).all():
        rates.text(0.5, 0.5, "no key at any point", ha="center", transform=rates.transAxes)
    else:
        rates.set_yscale("log")
    rates.set_ylabel(f"key bits per {sweep.per}")
    shares.set_ylabel("share of the asymptotic limit (%)")
    shares.set_ylim(bottom=0)
    for panel in rates, shares:
        panel.set_xscale("log" if sweep.axis.logarithmic else "linear")
        panel.set_xlabel(sweep.axis.title)
        panel.grid(color="0.9")
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False, handlelength=3.5)
    figure.suptitle(textwrap.fill(sweep.caption, 120), fontsize="medium")
    return figure


def _style(method: str, points: int) -> dict[str, Any]:
    colour, marker, dashes = _STYLES[method]
    # Curves that lie on each other take turns to show their markers.
    every = max(1, points // 6)
    return {
        "color": colour,
        "linestyle": dashes,
        "linewidth": 2 if dashes == "-" else 1.2,
        "zorder": 3 if dashes == "-" else 2,
        "marker": marker,
        "markersize": 7,
        "markerfacecolor": "none",
        "markevery": (list(_STYLES).index(method) % every, every),
    }
