"""Making the two folders of a link."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import zmq

from qkdpost import InputError
from qkdpost.authentication import KEY_BYTES
from qkdpost.formats.key_file import sync_folder
from qkdpost.protocol.pool import SIDES, USUAL_KEYS, Pool
from qkdpost_services.storage.site import certificates
from qkdpost_services.storage.site.database import SiteDatabase, SiteSettings
from qkdpost_services.storage.site.memory import StoredMemory
from qkdpost_services.storage.site.stock import USUAL_CAP_BITS, USUAL_KEEP_DAYS

BITS_A_PAIR_OF_KEYS = 2 * 8 * KEY_BYTES
"""One for each direction."""


def make_pair(
    out: Path,
    *,
    hosts: Sequence[str] = (),
    authentication_bits: int = USUAL_KEYS * BITS_A_PAIR_OF_KEYS,
    cap_bits: int = USUAL_CAP_BITS,
    keep_days: float = USUAL_KEEP_DAYS,
) -> list[Path]:
    """OUT/alice and OUT/bob. Neither appears before both are whole."""
    folders = [out / side for side in SIDES]
    for folder in filter(os.path.lexists, folders):
        raise InputError(f"{folder}: already exists, and may hold keys. Name another --out")
    for host in hosts:
        certificates.host_name(host)
    size = authentication_bits // BITS_A_PAIR_OF_KEYS * KEY_BYTES
    pools = {side: os.urandom(size) for side in SIDES}
    name, id_key = secrets.token_hex(4), os.urandom(32)
    curve = [zmq.curve_keypair() for _ in SIDES]
    out.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(".part", ".pair.", out))
    try:
        for side, own, peers in zip(SIDES, curve, reversed(curve), strict=True):
            (folder := draft / side).mkdir(0o700)
            settings = SiteSettings(side, name, cap_bits, keep_days, peers[0], *own, id_key)
            with SiteDatabase.create(folder, settings) as database:
                memory = StoredMemory(database)
                for each in SIDES:
                    Pool(memory, each).fill(pools[each])
                memory.commit()
            certificates.make_authority(tls := folder / "tls", f"qkdpost {side} {name}")
            certificates.make_server(tls, settings.kme_id(side), hosts)
            certificates.make_client(tls, side, certificates.FIRST_CLIENT)
            sync_folder(folder)
        for folder in folders:
            (draft / folder.name).rename(folder)
    finally:
        shutil.rmtree(draft)
    sync_folder(out)
    return folders
