"""Opening a site's folder for its own process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from qkdpost import InputError
from qkdpost.protocol.pool import Side
from qkdpost_services.console.extras import require_extra
from qkdpost_services.storage.locks import lock
from qkdpost_services.storage.site.database import SiteDatabase

END_WAIT_SECONDS = 15
"""With the input ended and nothing unsettled, a site waits so long for a peer that is not there."""
SILENT_SECONDS = 5
NONCE_BYTES = 8
"""Each frame starts with a number, which its answer repeats."""
PING = b"\0"
"""No message starts so. After it comes the number of detections that Bob has read, for show."""


@contextmanager
def open_site(folder: str | os.PathLike[str], side: Side) -> Iterator[SiteDatabase]:
    require_extra("keys", "Making keys")
    with SiteDatabase(folder) as database:
        if database.settings.side != side:
            raise InputError(
                f"{folder}: is {database.settings.side.title()}'s folder. {side.title()} needs the "
                "other one that `qkdpost pair` made"
            )
        handle = os.open(database.folder / "site.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            lock(handle, database.folder, "Stop that one first.")
            yield database
        finally:
            os.close(handle)
