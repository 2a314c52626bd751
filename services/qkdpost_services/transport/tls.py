"""The server's side of a TLS handshake, and why one fails in words that say what to do."""

import asyncio
import os
import socket
import ssl
from contextlib import suppress
from pathlib import Path

from qkdpost import InputError

_LINGER_SECONDS = 1
_OURS = "the server's certificate"
_ADVICE = "give it tls/ca.pem, and call a host that `qkdpost pair` or `certify` was told of"
_REJECTED = f"the client rejects {_OURS}: {_ADVICE}"
HUNG_UP = f"the client hung up and asked nothing. If it rejects {_OURS}, {_ADVICE}"
_CAUSES = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "the client sent no certificate: curl needs --cert, --key",
    "HTTP_REQUEST": "the client spoke plain HTTP: use https://",
    "WRONG_VERSION_NUMBER": "the client does not speak TLS",
    "UNSUPPORTED_PROTOCOL": "the client's TLS is older than 1.2",
    "NO_SHARED_CIPHER": f"the client has no cipher that suits {_OURS}",
    "TLSV1_ALERT_UNKNOWN_CA": f"the client does not trust the CA of {_OURS}: "
    "give curl --cacert, and put any intermediate into the server's --cert",
    "SSLV3_ALERT_CERTIFICATE_EXPIRED": f"by the client's clock, {_OURS} has expired",
    "SSLV3_ALERT_BAD_CERTIFICATE": _REJECTED,
    "SSLV3_ALERT_CERTIFICATE_UNKNOWN": _REJECTED,
}
_UNFIT = {
    **dict.fromkeys(["KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"], "do not belong together"),
    **dict.fromkeys(["EE_KEY_TOO_SMALL", "CA_KEY_TOO_SMALL", "CA_MD_TOO_WEAK"], "are too weak"),
}
_UNKNOWN_ISSUER = 2, 7, 18, 19, 20, 21
"""OpenSSL's codes."""


def server_context(certificate: Path, key: Path, authority: Path) -> ssl.SSLContext:
    """It demands a certificate of each client, from this authority alone."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version, context.verify_mode = ssl.TLSVersion.TLSv1_2, ssl.CERT_REQUIRED
    context.num_tickets = 0  # every connection shows its certificate
    context.options |= ssl.OP_NO_TICKET
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the authority may be an intermediate
    for path in certificate, key, authority:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file")
        if not os.access(path, os.R_OK):
            raise InputError(f"{path}: this user may not read it")

    def no_password() -> str:
        raise InputError(
            f"{key}: has a password. Remove that with `openssl pkey -in FILE -out NEW`"
        )

    try:
        context.load_cert_chain(certificate, key, no_password)
    except ssl.SSLError as error:
        files = f"{certificate} and {key}" if key != certificate else f"{key}, with no --key"
        why = _UNFIT.get(error.reason, "must be a certificate and its key, as PEM")
        raise InputError(f"{files}: {why}") from None
    try:
        context.load_verify_locations(authority)
    except ssl.SSLError:
        raise InputError(f"{authority}: must hold a CA's certificate, as PEM") from None
    return context


async def shake_hands(client: ssl.SSLSocket) -> None:
    loop = asyncio.get_running_loop()
    while True:
        try:
            return client.do_handshake()
        except ssl.SSLWantReadError:
            add, remove = loop.add_reader, loop.remove_reader
        except ssl.SSLWantWriteError:
            add, remove = loop.add_writer, loop.remove_writer
        ready = asyncio.Event()
        add(client, ready.set)
        try:
            await ready.wait()
        finally:
            remove(client)


async def let_alert_arrive(client: ssl.SSLSocket) -> None:
    """Closing with bytes unread would reset the connection, and hide the cause from the client."""
    with suppress(OSError), socket.socket(fileno=client.detach()) as plain:
        plain.setblocking(False)
        plain.shutdown(socket.SHUT_WR)
        async with asyncio.timeout(_LINGER_SECONDS):
            while await asyncio.get_running_loop().sock_recv(plain, 2**16):
                pass


def cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        if error.verify_code in _UNKNOWN_ISSUER:
            return (
                f"the client's certificate is from another CA ({error.verify_message}). It needs "
                "one from this site's, or from that of --ca, and must send any intermediate too"
            )
        return f"the client's certificate, or its CA's, is refused: {error.verify_message}"
    reason = getattr(error, "reason", None)
    if isinstance(error, ssl.SSLEOFError) or not reason:
        return HUNG_UP
    return _CAUSES.get(reason, str(reason).lower().replace("_", " "))
