"""`qkdpost kme`: a site's stock, served over TLS."""

import asyncio
import signal
import socket
import ssl
from collections.abc import Collection
from contextlib import suppress

from structlog.typing import FilteringBoundLogger

from qkdpost import StorageError
from qkdpost_services.delivery.routes import Routes, complaint
from qkdpost_services.service.journal import Journal
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.stock import Stock
from qkdpost_services.transport.http import HttpServer, Limits
from qkdpost_services.transport.listener import url_of

LIMITS = Limits(
    connections=512,
    connection_seconds=30,
    head_bytes=2**16,
    body_bytes=2**17,
    seconds_when_full=5,
    clients=256,
)
PATIENCE_SECONDS = 3
"""For the database, during which nobody else is served."""
_EXPIRY_SECONDS = 3600


async def serve(
    database: SiteDatabase,
    listener: socket.socket,
    tls: ssl.SSLContext,
    log: FilteringBoundLogger,
    saes: Collection[str],
    peer_saes: Collection[str],
) -> None:
    """Until SIGINT or SIGTERM."""
    journal, stop = Journal(log), asyncio.Event()
    server = HttpServer(
        Routes(database, journal, saes, peer_saes).answer,
        LIMITS,
        {"Cache-Control": "no-store"},
        tls,
        complaint=complaint,
        on_refusal=lambda client, why: journal.warn("handshake refused", why, client=client),
    )
    for number in signal.SIGINT, signal.SIGTERM:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with asyncio.TaskGroup() as work:
        tasks = [
            work.create_task(each) for each in (server.serve(listener), _tidy(database, journal))
        ]
        settings, url = database.settings, url_of(listener, "https")
        log.info("serving", url=url, kme=settings.kme_id(settings.side))
        await stop.wait()
        for task in tasks:
            task.cancel()
    await server.finish()
    log.info("stopped")


async def _tidy(database: SiteDatabase, journal: Journal) -> None:
    """Old keys are erased even if nobody asks for any."""
    while True:
        with suppress(StorageError):
            Stock(database).available_bits()
        for _ in range(_EXPIRY_SECONDS):
            await asyncio.sleep(1)
            journal.next_second()
