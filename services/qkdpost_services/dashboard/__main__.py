"""The process that `Dashboard` starts: LISTENER_FD HOST LEDGER, with heartbeats on stdin."""

import asyncio
import json
import logging
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

from qkdpost_services.dashboard.routes import Routes
from qkdpost_services.dashboard.server import Server, ThriftySelector
from qkdpost_services.transport.listener import Hosts

_NICENESS = 10
"""A tenth of the service's weight: enough to answer /healthz on a machine that is flat out."""


def _follow_heartbeats(routes: Routes, first: threading.Event) -> None:
    try:
        with suppress(ValueError):  # the service died in the middle of a line
            for line in sys.stdin.buffer:
                routes.heartbeat = tuple(json.loads(line))
                first.set()
    finally:
        os._exit(0)


def main(descriptor: str, host: str, ledger: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(_NICENESS)
    listener, routes = socket.socket(fileno=int(descriptor)), Routes(Path(ledger))
    first = threading.Event()
    threading.Thread(target=_follow_heartbeats, args=[routes, first], daemon=True).start()
    first.wait(2)  # whoever asks just after the start should not be told that something is wrong
    logging.getLogger("tornado").setLevel(logging.ERROR)  # it warns of clients that misbehave
    loop = asyncio.SelectorEventLoop(ThriftySelector())
    loop.run_until_complete(Server(routes.answer, Hosts(listener, host)).serve(listener))


if __name__ == "__main__":
    main(*sys.argv[1:])
