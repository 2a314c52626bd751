"""Two sites' stocks, filled without a link."""

import os

from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.memory import StoredMemory


def fill(sites, *sizes, deeds=("confirm",)):
    """With one block's key of each size in bytes. Returns Alice's half of them, and Bob's."""
    keys = [os.urandom(size) for size in sizes]
    for site in sites:
        with SiteDatabase(site) as database:
            memory = StoredMemory(database)
            for deed in *(("offer", key) for key in keys), *((deed, b"") for deed in deeds):
                memory.stock(deed)
            memory.commit()
    middles = [(key, (len(key) + 1) // 2) for key in keys]
    return b"".join(key[:at] for key, at in middles), b"".join(key[at:] for key, at in middles)
