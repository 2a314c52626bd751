"""`qkdpost table`."""

from dataclasses import asdict
from functools import partial

import click

from qkdpost_services.cli.options import json_option, whole
from qkdpost_services.cli.parallel import parallel_options
from qkdpost_services.cli.planning import seed_option
from qkdpost_services.console.terminal import print_json
from qkdpost_services.jobs.workers import run_jobs
from qkdpost_services.planning.table import markdown
from qkdpost_simulators.planner.paper import INTENSITY_COUNTS, recompute, rows_of


@click.command()
@click.option(
    "--intensities",
    "counts",
    type=whole(min(INTENSITY_COUNTS), max(INTENSITY_COUNTS)),
    metavar="K",
    multiple=True,
    help="Only the part for this many, from 3 to 6. May be repeated.",
)
@seed_option
@parallel_options
@json_option
def command(
    counts: tuple[int, ...], seed: int, workers: int | None, scheduler: str | None, as_json: bool
) -> None:
    """Recompute Table 1 of Chau and Ng's paper, beside its printed values and the joint bound."""
    jobs = [row for k in sorted(set(counts or INTENSITY_COUNTS)) for row in rows_of(k)]
    rows = run_jobs(
        partial(recompute, seed=seed),
        jobs,
        description="Optimising",
        workers=workers,
        scheduler=scheduler,
    )
    if as_json:
        for row in rows:
            print_json(asdict(row))
    else:
        click.echo(markdown(list(rows)))
