from pathlib import Path

import click

from qkdpost import InputError
from qkdpost_services.cli.sites import site_option
from qkdpost_services.console.extras import require_extra
from qkdpost_services.storage.site.database import SiteDatabase


@click.command("certify")
@site_option
@click.option("--sae", metavar="ID", help="Make tls/sae-ID.pem and .key for one more client.")
@click.option(
    "--host",
    "hosts",
    metavar="NAME",
    multiple=True,
    help="Renew the server's certificate, with this name too. Repeatable.",
)
def command(site: Path, sae: str | None, hosts: tuple[str, ...]) -> None:
    """Make a certificate with a site's own CA, for `qkdpost kme` or for a client of it."""
    require_extra("keys", "Making certificates")
    from qkdpost_services.storage.site import certificates

    if sae is None and not hosts:
        raise click.UsageError("say what to certify: --sae or --host")
    with SiteDatabase(site) as database:
        settings, folder = database.settings, site / "tls"
    if sae == settings.peer:
        raise InputError(f"--sae {sae}: is the other site's first client. Choose another id")
    if hosts:
        made = certificates.make_server(folder, settings.kme_id(settings.side), hosts)
        names = ", ".join(certificates.server_names(folder))
        click.echo(f"{made} now names {names}. Start `qkdpost kme` again.")
    if sae is not None:
        made = certificates.make_client(folder, sae, f"sae-{sae}")
        click.echo(f"Give the client {made}, {made.with_suffix('.key')} and {folder / 'ca.pem'}.")
