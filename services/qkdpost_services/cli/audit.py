"""`qkdpost audit`."""

from functools import partial
from typing import Any

import click

from qkdpost import Config, QkdpostError
from qkdpost_services.cli.options import METHOD, config_option, json_option, whole
from qkdpost_services.cli.parallel import parallel_options
from qkdpost_services.console import audit_table
from qkdpost_services.console.terminal import print_json
from qkdpost_services.jobs.workers import run_jobs
from qkdpost_simulators import parse_attack, run_audit
from qkdpost_simulators.attacks import needs_receiver
from qkdpost_simulators.audit.from_tags import run_tag_audit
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
@click.option(
    "--tags/--no-tags",
    default=None,
    help="Also run scenarios from time tags, through sift.  "
    "[default: without --attack, or with one that sets photons]",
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
    tags: bool | None,
    seed: int,
    check: bool,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Measure how often each bound is wrong, on simulated blocks of your link.

    It draws blocks whose photon numbers are known, honest and attacked, and counts the bounds that
    land on the wrong side of the truth. It does so at a large eps_sec, so that failures can show.
    A few more blocks start as photons at Bob's receiver, and go through sift.
    """
    parsed = {text: parse_attack(text) for text in attacks}
    shared: dict[str, Any] = {
        "seed": seed,
        "methods": methods,
        "eps_sec": eps_sec,
        "attacks": parsed,
    }
    jobs = partial(run_jobs, workers=workers, scheduler=scheduler)
    drawn = run_audit(
        config, blocks=blocks, map_jobs=partial(jobs, description="Auditing"), **shared
    )
    sifted = []
    if tags or (tags is None and (not attacks or any(map(needs_receiver, parsed.values())))):
        sifted = run_tag_audit(config, map_jobs=partial(jobs, description="Sifting"), **shared)
    findings = drawn + sifted
    if as_json:
        for finding in findings:
            print_json(finding.to_map())
    else:
        audit_table.show(drawn, sifted, config)
    if check and (names := audit_table.exceeded(findings)):
        raise QkdpostError(f"wrong more often than claimed: {names}")
