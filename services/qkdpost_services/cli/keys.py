from pathlib import Path

import click

from qkdpost import InputError
from qkdpost.protocol.pool import SIDES, Pool
from qkdpost_services.cli.options import FILE, json_option, whole
from qkdpost_services.cli.sites import site_option
from qkdpost_services.console.pacing import deaf_to_signals
from qkdpost_services.console.terminal import note, print_json
from qkdpost_services.storage.outputs import new_key_file
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.memory import StoredMemory
from qkdpost_services.storage.site.stock import Stock


@click.command("keys")
@site_option
@click.option("--take", type=whole(8), metavar="BITS", help="Hand out a new key, and print its id.")
@click.option("--id", "key_id", metavar="ID", help="Hand out the key that the other site took.")
@click.option("--out", type=FILE, help="A new file for the key's raw bytes.")
@json_option
def command(
    site: Path, take: int | None, key_id: str | None, out: Path | None, as_json: bool
) -> None:
    """Show a site's stock of key, or hand out a key. Each site hands each bit out once."""
    if take and key_id is not None:
        raise click.UsageError("--take and --id do not go together: one is for each site")
    if bool(out) != (bool(take) or key_id is not None):
        raise click.UsageError("--out goes with --take or --id, and they need it")
    if take and take % 8:
        raise InputError(f"--take {take}: must be a multiple of 8, since a key is whole bytes")
    with SiteDatabase(site) as database, deaf_to_signals():
        facts, text = _hand_out(database, take, key_id or "", out) if out else _stock(database)
        try:
            print_json(facts) if as_json else click.echo(text)
        except OSError:
            note(text)  # without its id, a key is of no use
            raise


def _stock(database: SiteDatabase) -> tuple[dict[str, object], str]:
    settings, memory = database.settings, StoredMemory(database)
    facts: dict[str, object] = {
        "site": settings.side,
        "pair": settings.pair,
        "available_bits": Stock(database).available_bits(),
        "authentication_bits": sum(Pool(memory, side).bits for side in SIDES),
        "cap_bits": settings.cap_bits,
        "keep_days": settings.keep_days,
    }
    text = (
        f"{settings.side.title()}'s site, of the pair {settings.pair}, can hand out "
        "{available_bits:,} bits. The other site has a half of its own.\n"
        "It keeps up to {cap_bits:,} bits, for {keep_days:g} days. "
        "Authentication key left: {authentication_bits:,} bits."
    )
    return facts, text.format_map(facts)


def _hand_out(
    database: SiteDatabase, bits: int | None, key_id: str, out: Path
) -> tuple[dict[str, object], str]:
    stock, own, peer = Stock(database), database.settings.side, database.settings.peer
    size = min(bits, stock.available_bits()) // 8 if bits else stock.size_of(key_id, peer, own)
    with new_key_file(out, size) as file:
        [key] = stock.take(1, bits, own, peer) if bits else stock.fetch([key_id], peer, own)
        file.write(key.secret)
    return {"key_ID": key.id, "bits": 8 * len(key.secret)}, key.id
