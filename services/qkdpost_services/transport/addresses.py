"""Binding and connecting ZeroMQ sockets, with messages that name the address."""

import ipaddress
import os
import socket as sockets
import stat
from contextlib import ExitStack, suppress
from typing import cast

import zmq

from qkdpost import InputError
from qkdpost.errors import show
from qkdpost_services.transport.curve import Socket

_POLLIN = int(zmq.POLLIN)  # arithmetic on the enum itself is slow


def is_loopback(host: str) -> bool:
    """Whether a host name or address stays on this machine. No name is looked up."""
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() in ("localhost", "lo", "lo0")


def is_local(address: str) -> bool:
    """Whether only this machine can reach a ZeroMQ address."""
    transport, _, place = address.partition("://")
    return transport == "ipc" or (transport == "tcp" and is_loopback(place.rpartition(":")[0]))


def check(address: str) -> None:
    transport, _, place = address.partition("://")
    host, _, port = place.rpartition(":")
    # libzmq would take port 70000 for 4464.
    has_port = port == "*" or (port.isascii() and port.isdigit() and int(port[:6]) < 2**16)
    well_formed = (transport == "ipc" and place) or (transport == "tcp" and host and has_port)
    if not well_formed or "\0" in address:
        raise InputError(f"{show(address)}: an address must be tcp://HOST:PORT or ipc://PATH")
    if transport == "ipc" and not hasattr(sockets, "AF_UNIX"):
        raise InputError(f"{address}: this system has no ipc://; use tcp://127.0.0.1:PORT")


def bind(socket: Socket, address: str, *, may_be_public: bool) -> str:
    """Bind, and return the address with the port that `*` or 0 stood for."""
    check(address)
    if not (may_be_public or is_local(address)):
        raise InputError(
            f"{address}: is open to other machines, and whoever reaches it can decide a key's "
            "length. Bind 127.0.0.1 or ipc, use CURVE (--curve-key; see `qkdpost keygen`), "
            "or pass --insecure."
        )
    if address.startswith("ipc://") and (why := _occupied(address.removeprefix("ipc://"))):
        raise InputError(f"{address}: cannot bind: {why}")
    socket.ipv6 = "[" in address
    try:
        socket.bind(address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
    except zmq.ZMQError as error:
        raise InputError(f"{address}: cannot bind: {zmq.strerror(error.errno or 0)}") from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: Socket, address: str) -> None:
    check(address)
    socket.ipv6 = "[" in address
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        raise InputError(f"{address}: cannot connect: {zmq.strerror(error.errno or 0)}") from None


def new_socket(context: zmq.Context[Socket], kind: int) -> Socket:
    """A socket that does not hold its process up at exit, and notices a peer that vanished."""
    socket = context.socket(kind)
    socket.linger = 0
    # Not ZeroMQ's own heartbeats: they cut healthy links under back-pressure.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 30, 5
    return socket


def speaks_zeromq(address: str) -> bool:
    """Whether what listens there greets as ZeroMQ does, whatever its keys."""
    transport, _, place = address.partition("://")
    host, _, port = place.rpartition(":")
    with suppress(OSError, ValueError), ExitStack() as stack:
        if transport == "ipc":
            (probe := stack.enter_context(sockets.socket(sockets.AF_UNIX))).settimeout(2)
            probe.connect(place)
        else:
            probe = stack.enter_context(sockets.create_connection((host.strip("[]"), int(port)), 2))
        return probe.recv(1) == b"\xff"
    return False


def has_input(socket: Socket) -> bool:
    return bool(cast(int, socket.get(zmq.EVENTS)) & _POLLIN)


def _occupied(path: str) -> str | None:
    """Why a path must not be bound: libzmq would delete more than a dead socket."""
    try:
        mode = os.lstat(path).st_mode
    except OSError:
        return None  # what cannot be found cannot be deleted
    if not stat.S_ISSOCK(mode):
        return f"{path} is not a socket, and binding would delete it. Choose another path."
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            return None
        except PermissionError:
            return "the socket is another user's, and may be in use. If it is not, remove it."
        except OSError:
            pass  # its owner is busy, or speaks datagrams
    return "Address already in use"
