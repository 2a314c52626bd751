"""SITE/tls. Each site has an authority of its own, so the other site's clients get nothing here."""

import datetime
import ipaddress
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from qkdpost import InputError
from qkdpost.errors import show
from qkdpost.formats.key_file import private_file, sync_folder

AUTHORITY, SERVER, FIRST_CLIENT = "ca", "kme", "sae"
LOOPBACK = "localhost", "127.0.0.1", "::1"

_SAE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}")
_YEARS = 10
_USAGES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
    *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)

Extension = tuple[x509.ExtensionType, bool]
"""With whether it is critical."""


def make_authority(folder: Path, name: str) -> None:
    folder.mkdir(0o700)
    _issue(folder, AUTHORITY, name, [(x509.BasicConstraints(ca=True, path_length=0), True)])


def make_server(folder: Path, name: str, hosts: Iterable[str]) -> Path:
    """It keeps the names of the one before."""
    hosts = *LOOPBACK, *server_names(folder), *hosts
    names = x509.SubjectAlternativeName(dict.fromkeys(map(host_name, hosts)))
    return _issue(folder, SERVER, name, [*_leaf(ExtendedKeyUsageOID.SERVER_AUTH), (names, False)])


def server_names(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, x509.ExtensionNotFound):
        certificate = x509.load_pem_x509_certificate((folder / f"{SERVER}.pem").read_bytes())
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return [str(name.value) for name in names.value]
    return []


def make_client(folder: Path, sae: str, file: str) -> Path:
    if not _SAE_ID.fullmatch(sae):
        raise InputError(
            f"SAE id {show(sae)}: must be 1 to 64 letters, digits and the signs _ . @ -, and start "
            "with a letter or digit"
        )
    if (path := folder / f"{file}.pem").exists():
        raise InputError(f"{path}: already exists, and a client's certificate is never replaced")
    return _issue(folder, file, sae, _leaf(ExtendedKeyUsageOID.CLIENT_AUTH))


def host_name(text: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(text.strip().strip("[]")))
    except ValueError:
        pass
    try:
        name = text.strip().removesuffix(".").encode("idna").decode().lower()
    except UnicodeError:
        name = ""
    labels = name.removeprefix("*.").split(".")
    if len(name) > 253 or not all(re.fullmatch(r"\w(?:[\w-]{0,61}\w)?", each) for each in labels):
        raise InputError(
            f"host {show(text)}: must be a name or an address, with no port or https://"
        )
    return x509.DNSName(name)


def _leaf(usage: x509.ObjectIdentifier) -> list[Extension]:
    constraints = x509.BasicConstraints(ca=False, path_length=None)
    return [(constraints, True), (x509.ExtendedKeyUsage([usage]), False)]


def _issue(folder: Path, file: str, name: str, extensions: list[Extension]) -> Path:
    # A renewal keeps its key, so that only one file changes.
    key = signer = _key(folder / f"{file}.key") or ec.generate_private_key(ec.SECP256R1())
    subject = issuer = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    allowed = {"key_cert_sign", "crl_sign"}
    if file != AUTHORITY:
        (signer, issuer), allowed = _authority(folder), {"digital_signature"}
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
    )
    # A day early, for a client whose clock is behind.
    builder = builder.not_valid_before(now - datetime.timedelta(days=1))
    builder = builder.not_valid_after(now + datetime.timedelta(days=365 * _YEARS))
    for extension, critical in (
        *extensions,
        (x509.KeyUsage(**{usage: usage in allowed for usage in _USAGES}), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    for ending, content in (
        ("key", key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)),
        ("pem", builder.sign(signer, hashes.SHA256()).public_bytes(pem)),
    ):
        _replace(path := folder / f"{file}.{ending}", content)
    return path


def _replace(path: Path, content: bytes) -> None:
    (draft := path.with_name(f"{path.name}.new")).unlink(missing_ok=True)
    with private_file(draft) as output:
        output.write(content)
    if os.name == "posix" and not os.geteuid():  # the server runs as the folder's owner
        os.chown(draft, path.parent.stat().st_uid, path.parent.stat().st_gid)
    draft.replace(path)
    sync_folder(path.parent)


def _key(path: Path) -> ec.EllipticCurvePrivateKey | None:
    with suppress(OSError, ValueError, TypeError):
        key = serialization.load_pem_private_key(path.read_bytes(), None)
        return key if isinstance(key, ec.EllipticCurvePrivateKey) else None
    return None


def _authority(folder: Path) -> tuple[ec.EllipticCurvePrivateKey, x509.Name]:
    with suppress(OSError, ValueError):
        certificate = x509.load_pem_x509_certificate((folder / "ca.pem").read_bytes())
        if (key := _key(folder / "ca.key")) and key.public_key() == certificate.public_key():
            return key, certificate.subject
    raise InputError(
        f"{folder}: ca.pem and ca.key are not the authority that `qkdpost pair` made. If you have "
        "a CA of your own, let it issue the certificate"
    )
