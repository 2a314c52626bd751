"""The service's side of --http. A process of its own serves, so requests never hold our GIL."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from qkdpost import InputError
from qkdpost_services.transport.listener import listen, url_of


class Dashboard:
    """Binds HOST:PORT when made, and serves there until its `with` block or this process ends."""

    def __init__(self, address: str, ledger_path: Path, insecure: bool) -> None:
        if not hasattr(os, "nice"):  # nor can a process then inherit the listener
            raise InputError("--http needs a POSIX system. Here, `qkdpost report` draws the plots.")
        self._listener, host = listen(address, insecure=insecure)
        self.url = url_of(self._listener)
        self._arguments = [str(self._listener.fileno()), host, str(ledger_path.absolute())]
        self._latest: tuple[float, dict[str, Any]] | None = None
        self._news, self._closing = threading.Event(), False
        self._replacing = threading.Lock()
        try:
            self._server = self._start_server()
        except BaseException:
            self._listener.close()
            raise
        self._feeder = threading.Thread(target=self._feed, name="dashboard", daemon=True)
        self._feeder.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._replacing:
            self._closing = True
            self._server.kill()
        self._news.set()
        self._feeder.join()
        _reap(self._server)
        self._listener.close()

    def update(self, status: dict[str, Any]) -> None:
        """Hand over a heartbeat. A server that is behind skips to the latest one."""
        self._latest = time.monotonic(), status
        self._news.set()

    def _start_server(self) -> subprocess.Popen[bytes]:
        # It exits when its standard input ends, which the kernel sees to however we die.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "qkdpost_services.dashboard", *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[self._listener.fileno()],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            # Out of Ctrl-C's reach. In a new session Linux would not weigh its niceness against us.
            process_group=0,
        )

    def _feed(self) -> None:
        while self._news.wait() and not self._closing:
            self._news.clear()
            with suppress(OSError):  # the server has died, and is replaced at the next heartbeat
                with self._replacing:
                    if self._closing:
                        return
                    if self._server.poll() is not None:
                        _reap(self._server)
                        self._server = self._start_server()
                if pipe := self._server.stdin:
                    pipe.write(json.dumps(self._latest).encode() + b"\n")
                    pipe.flush()


def _reap(server: subprocess.Popen[bytes]) -> None:
    with suppress(BrokenPipeError), server:
        pass
