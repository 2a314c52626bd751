"""`qkdpost audit`."""

from functools import partial

import click

from qkdpost import Config, QkdpostError
from qkdpost_services.cli.options import METHOD, config_option, json_option, whole
from qkdpost_services.cli.parallel import parallel_options
from qkdpost_services.console import audit_table
from qkdpost_services.console.terminal import print_json
from qkdpost_services.jobs.workers import run_jobs
from qkdpost_simulators import parse_attack, run_audit
from qkdpost_simulators.audit.run import MOST_BLOCKS


@click.command()
@config_option()
@click.option(
    "--blocks",
    type=whole(1, MOST_BLOCKS),
    default=100_000,
    show_default=True,
    help="How many blocks to draw in each scenario.",
)
@click.option(
    "--method",
    "methods",
    type=METHOD,
    multiple=True,
    help="Audit only this method. May be repeated.",
)
@click.option(
    "--attack",
    "attacks",
    metavar="ATTACK",
    multiple=True,
    help="In place of the standard scenarios: none, or an attack as `qkdpost simulate` takes it. "
    "May be repeated.",
)
@click.option(
    "--eps-sec",
    type=float,
    metavar="X",
    help="[default: for each method, the largest power of ten at which it is defined]",
)
@click.option("--seed", type=whole(0), default=0, help="The same seed gives the same findings.")
@click.option("--check", is_flag=True, help="Exit with 1 if a bound fails more often than claimed.")
@parallel_options
@json_option
def command(
    config: Config,
    blocks: int,
    methods: tuple[str, ...],
    attacks: tuple[str, ...],
    eps_sec: float | None,
    seed: int,
    check: bool,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Measure how often each bound is wrong, on simulated blocks of your link.

    It draws blocks whose photon numbers are known, honest and attacked, and counts the bounds that
    land on the wrong side of the truth. It does so at a large eps_sec, so that failures can show.
    """
    findings = run_audit(
        config,
        blocks=blocks,
        seed=seed,
        methods=methods,
        eps_sec=eps_sec,
        attacks={text: parse_attack(text) for text in attacks},
        map_jobs=partial(run_jobs, description="Auditing", workers=workers, scheduler=scheduler),
    )
    if as_json:
        for finding in findings:
            print_json(finding.to_map())
    else:
        audit_table.show(findings, config)
    if check and (names := audit_table.exceeded(findings)):
        raise QkdpostError(f"wrong more often than claimed: {names}")
