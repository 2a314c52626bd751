"""CURVE keys. The service is the CURVE server on every socket, also on the one it connects."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from qkdpost import InputError
from qkdpost.formats.keepsakes import check_replaceable
from qkdpost.formats.key_file import private_file

Socket = zmq.Socket[bytes]
ZAP_DOMAIN = "qkdpost"


def generate(name: Path) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret as ZeroMQ certificates. Existing keys are kept."""
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: already exists, and a key is never overwritten")
        check_replaceable(path)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    certificate = f'curve\n    public-key = "{public}"\n'
    with private_file(paths[1]) as file:
        file.write(
            f'# Keep this file private.\n{certificate}    secret-key = "{secret}"\n'.encode()
        )
    paths[0].write_text(f"# Give this file to the other side.\n{certificate}", encoding="ascii")
    return paths


@dataclass(frozen=True)
class ClientKeys:
    """A client's own key pair, and the service's public key."""

    public: bytes
    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def load(cls, secret_key: str | os.PathLike[str], server_key: str | os.PathLike[str]) -> Self:
        """From the client's .key_secret file and the service's .key file."""
        return cls(*_key_pair(Path(secret_key)), _certificate(Path(server_key))[0])

    def apply(self, socket: Socket) -> None:
        socket.curve_publickey, socket.curve_secretkey = self.public, self.secret
        socket.curve_serverkey = self.server


@dataclass(frozen=True)
class ServerKeys:
    """The service's secret key, and the public keys of the clients that it admits."""

    secret: bytes = field(repr=False)
    allowed: frozenset[bytes]

    @classmethod
    def load(cls, secret_key: Path, allowed: Iterable[Path]) -> Self:
        """`allowed` holds .key files, or folders of them."""
        files = []
        for path in allowed:
            found = sorted(path.glob("*.key")) if path.is_dir() else [path]
            if not found:
                raise InputError(f"{path}: holds no .key files, so no client could connect")
            files += found
        return cls(_key_pair(secret_key)[1], frozenset(_certificate(file)[0] for file in files))

    def apply(self, socket: Socket) -> None:
        socket.curve_secretkey, socket.curve_server = self.secret, True
        socket.zap_domain = ZAP_DOMAIN.encode()

    def start_doorman(
        self, context: zmq.Context[Socket], on_unlisted_key: Callable[[str], None]
    ) -> ThreadAuthenticator:
        """Call it before any socket binds: until it runs, a CURVE server admits any key."""
        doorman = ThreadAuthenticator(context)
        doorman.configure_curve_callback(ZAP_DOMAIN, _List(self, on_unlisted_key))
        doorman.start()
        return doorman


class _List:
    """The allowed client keys, in the form that pyzmq's authenticator asks."""

    def __init__(self, keys: ServerKeys, on_unlisted_key: Callable[[str], None]) -> None:
        self._allowed, self._on_unlisted_key = keys.allowed, on_unlisted_key

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._allowed:
            self._on_unlisted_key(key.decode())
        return key in self._allowed


def _key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _certificate(path)
    if secret is None:
        raise InputError(f"{path}: holds no secret key: give the .key_secret file")
    return public, secret


def _certificate(path: Path) -> tuple[bytes, bytes | None]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such key file; `qkdpost keygen` makes one")
    try:
        keys = zmq.auth.load_certificate(path)
        if all(len(key) == 40 and z85.decode(key) for key in keys if key is not None):
            return keys
    except Exception:  # the loader and the decoder each fail in several ways
        pass
    raise InputError(f"{path}: is not a ZeroMQ CURVE certificate; `qkdpost keygen` makes one")
