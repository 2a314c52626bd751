"""`qkdpost sweep`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from qkdpost_services.cli.options import FILE, METHOD, csv_option, json_option, whole
from qkdpost_services.cli.parallel import parallel_options
from qkdpost_services.cli.planning import NUMBER, request_options
from qkdpost_services.console.csv_output import print_csv
from qkdpost_services.console.terminal import note, print_json
from qkdpost_services.jobs.workers import run_jobs
from qkdpost_services.planning import plots
from qkdpost_services.planning.request import Request
from qkdpost_services.planning.sweep import AXES, Sweep, axis_for


@click.command()
@click.argument("over", type=click.Choice(list(AXES), case_sensitive=False), default="distance")
@click.option("--from", "first", type=NUMBER, help="[default: 0 km, 0 dB, or 1e4 raw key bits]")
@click.option(
    "--to",
    "last",
    type=NUMBER,
    help="[default: 200 km, 40 dB, 20 dB more in a pass, or 1e11 raw key bits]",
)
@click.option("--points", type=whole(2, 1000), help="[default: 21, 11 in a pass, or 15 sizes]")
@click.option("--method", "methods", type=METHOD, multiple=True, help="Only this. May be repeated.")
@request_options
@click.option("--plot", type=FILE, help="Also draw it, as .png, .svg or .pdf.")
@parallel_options
@csv_option
@json_option
def command(
    over: str,
    first: float | None,
    last: float | None,
    points: int | None,
    methods: tuple[str, ...],
    request: Request,
    seed: int,
    plot: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_csv: bool,
    as_json: bool,
) -> None:
    """Tabulate and plot key rate against distance, loss or block size, beside its limit.

    Each method gets its own best settings at each point. With --fix all they keep the config's.
    If the loss is a table against time, `loss` adds to it, and the key is that of the pass.
    """
    axis = axis_for(request, over)
    axis = replace(
        axis,
        first=axis.first if first is None else first,
        last=axis.last if last is None else last,
        points=points or axis.points,
    )
    sweep = Sweep(request, axis, methods)
    if plot:
        plots.check_plot_path(plot)
    jobs = partial(run_jobs, description="Optimising", workers=workers, scheduler=scheduler)
    found = []
    for point in sweep.run(seed, jobs):
        found.append(point)
        if as_json:
            print_json(point.to_map(axis))
    if as_csv:
        print_csv(row for point in found for row in sweep.rows(point))
    elif not as_json:
        sweep.show(found)
    if plot:
        plots.plot_sweep(sweep, found, plot)
        note(f"Wrote {plot}.")
