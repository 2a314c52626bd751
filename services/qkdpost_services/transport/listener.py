"""An HTTP server's address: binding it, and which Host headers are meant for it."""

import errno
import ipaddress
import os
import re
import socket
import time

from qkdpost import InputError
from qkdpost.errors import show
from qkdpost_services.transport.addresses import is_loopback

_HOST = r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+|\*))"
_ADDRESS = re.compile(_HOST + r":(?P<port>[0-9]{1,5}|\*)")
_HOST_HEADER = re.compile(_HOST + r"(?::[0-9]{1,5})?")
_BUSY_SECONDS = 1.5
"""How long a killed service's dashboard may take to notice, and let go of the port."""


def listen(address: str, *, insecure: bool, flag: str = "--http") -> tuple[socket.socket, str]:
    """A listening socket, and the host that was asked for."""
    parts = _ADDRESS.fullmatch(address.strip().lower())
    if not parts or (port := int(parts["port"].replace("*", "0"))) >= 2**16:
        raise InputError(
            f"{flag} {show(address)}: must be HOST:PORT with a port up to 65535, "
            "such as 127.0.0.1:8080 or [::1]:8080"
        )
    host = parts["v6"] or parts["name"]
    numeric = {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host)
    if not (insecure or (_is_ip(numeric) and is_loopback(numeric))):
        raise InputError(
            f"{flag} {address}: is open to other machines, with no password or encryption: CURVE "
            "does not cover HTTP. Bind 127.0.0.1 behind a proxy or tunnel, or pass --insecure."
        )
    family = socket.AF_INET6 if parts["v6"] else socket.AF_INET
    give_up_at = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            place = socket.getaddrinfo(numeric, port, family, socket.SOCK_STREAM)[0][4]
            return socket.create_server(place, family=family, backlog=1024), host
        except (socket.gaierror, UnicodeError):
            raise InputError(f"{flag} {address}: cannot bind: the host is not known") from None
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > give_up_at:
                why = os.strerror(error.errno or 0)
                raise InputError(f"{flag} {address}: cannot bind: {why}") from None
        time.sleep(0.05)


def url_of(listener: socket.socket, scheme: str = "http") -> str:
    host, port = listener.getsockname()[:2]
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


class Hosts:
    """A page of another site can point its own name at this machine, and then read what we serve.

    So only numeric addresses and names known to be ours pass. The port is free: tunnels change it.
    """

    def __init__(self, listener: socket.socket, asked_for: str) -> None:
        self._public = not is_loopback(listener.getsockname()[0])
        self._names = {"localhost", asked_for.removesuffix(".")}
        if self._public:
            machine = socket.gethostname().lower()
            short = machine.partition(".")[0]
            self._names |= {machine, short, f"{short}.local"}

    def allow(self, header: str) -> bool:
        if not (parts := _HOST_HEADER.fullmatch(header.strip().lower())):
            return False
        host = parts["v6"] or parts["name"].removesuffix(".")
        return (self._public or is_loopback(host)) if _is_ip(host) else host in self._names


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
