import asyncio
import re
from pathlib import Path

import click

from qkdpost_services.cli.options import FILE, log_json_option
from qkdpost_services.cli.sites import site_option
from qkdpost_services.delivery.server import PATIENCE_SECONDS, serve
from qkdpost_services.service.journal import make_logger
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.transport.listener import listen
from qkdpost_services.transport.tls import server_context


@click.command("kme")
@site_option
@click.option("--listen", "address", metavar="HOST:PORT", required=True, help="Where SAEs call.")
@click.option("--sae", "saes", metavar="ID", multiple=True, help="Admit only these. Repeatable.")
@click.option(
    "--peer-sae",
    "peer_saes",
    metavar="ID",
    multiple=True,
    help="Make keys only for these SAEs of the other site. Repeatable.",
)
@click.option("--ca", type=FILE, help="Your own CA of the clients, as PEM. It needs --sae.")
@click.option("--cert", type=FILE, help="Your own certificate for this server, as PEM.")
@click.option("--key", type=FILE, help="Its private key, unless --cert holds that too.")
@log_json_option
def command(
    site: Path,
    address: str,
    saes: tuple[str, ...],
    peer_saes: tuple[str, ...],
    ca: Path | None,
    cert: Path | None,
    key: Path | None,
    log_json: bool,
) -> None:
    """Hand a site's keys to encryptors and VPNs, over ETSI GS QKD 014.

    It runs beside the site, or after it. A client needs a certificate, such as SITE/tls/sae.pem,
    whose common name is its SAE id.
    """
    if ca and not saes:
        raise click.UsageError("--ca needs --sae for each client: that CA may vouch for others too")
    if key and not cert:
        raise click.UsageError("--key goes with --cert")
    with SiteDatabase(site, PATIENCE_SECONDS) as database:
        own = site / "tls"
        tls = server_context(
            cert or own / "kme.pem", key or cert or own / "kme.key", ca or own / "ca.pem"
        )
        with listen(address, insecure=True, flag="--listen")[0] as listener:
            log = make_logger(as_json=log_json)
            listed = (
                re.split(" *, *", ",".join(given)) if given else [] for given in (saes, peer_saes)
            )
            asyncio.run(serve(database, listener, tls, log, *listed))
