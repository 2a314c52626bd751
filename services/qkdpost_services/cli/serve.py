import gc
import signal
from pathlib import Path
from typing import Any

import click

from qkdpost import Config
from qkdpost_services.cli.options import FILE, config_option, log_json_option
from qkdpost_services.service import Service, ServiceOptions
from qkdpost_services.service.journal import make_logger
from qkdpost_services.transport.curve import ServerKeys


@click.command("serve")
@config_option()
@click.option("--subscribe", metavar="ADDR", help="Connect to hardware that publishes records.")
@click.option("--ingest", metavar="ADDR", help="Bind for producers that resend; needs --ledger.")
@click.option("--publish", metavar="ADDR", help="Bind, and publish results and heartbeats.")
@click.option("--control", metavar="ADDR", help="Bind, and answer status, finalize and the rest.")
@click.option("--ledger", type=FILE, help="Keep every block and the open one in this SQLite file.")
@click.option("--record", type=FILE, help="Append the accepted input to this .qkdlog.")
@click.option("--http", metavar="HOST:PORT", help="Serve the dashboard, /metrics and /healthz.")
@click.option("--curve-key", type=FILE, help="The service's .key_secret: CURVE on every socket.")
@click.option(
    "--allow",
    type=click.Path(path_type=Path),
    multiple=True,
    help="An allowed client's .key file, or a folder of them. May be repeated.",
)
@click.option("--insecure", is_flag=True, help="Allow binding beyond loopback without CURVE.")
@log_json_option
def command(
    config: Config, curve_key: Path | None, allow: tuple[Path, ...], log_json: bool, **options: Any
) -> None:
    """Count live records into blocks, and publish each block's key length.

    An ADDR is tcp://HOST:PORT or ipc://PATH. The port * takes a free one, which the log names.
    SIGINT and SIGTERM stop the service; with --ledger the open block goes on at the next start.
    """
    if bool(curve_key) != bool(allow):
        raise click.UsageError("--curve-key and --allow go together")
    keys = ServerKeys.load(curve_key, allow) if curve_key else None
    # Until the service can stop itself, SIGTERM unwinds as SIGINT does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    log = make_logger(as_json=log_json)
    with Service(config, ServiceOptions(keys=keys, **options), log) as service:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: service.stop())
        gc.freeze()  # so that no collection stops to walk the imported modules
        service.run()
