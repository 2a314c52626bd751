"""The options of commands that spread their work over cores or machines."""

import click

from qkdpost_services.cli.options import F, whole


def parallel_options(command: F) -> F:
    """--workers and --scheduler, passed to the command as `run_jobs` takes them."""
    workers = click.option(
        "--workers", type=whole(1, 1024), help="Local processes to use. [default: one per core]"
    )
    scheduler = click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on the Dask cluster with this scheduler, such as tcp://127.0.0.1:8786.",
    )
    return workers(scheduler(command))
