"""A private certificate authority (CA), the broker's certificate, and a check that clients will accept it.

Keys and certificates pass in and out as PEM.
"""

import contextlib
import ipaddress
import re
import ssl
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from bandmarket_runtime.errors import UserError

# Every customer holds the CA's certificate, so it has to outlast many of the broker's.
AUTHORITY_LIFETIME = timedelta(days=20 * 365)
SERVER_LIFETIME = timedelta(days=5 * 365)
_SLOW_CLOCKS = timedelta(days=1)
_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


def parse_host(text: str) -> str:
    """A host name or an IP address, as a certificate spells it. Raises ValueError."""
    with contextlib.suppress(ValueError):
        if "%" not in text:  # an IPv6 zone means something on one machine only
            return str(ipaddress.ip_address(text.strip("[]")))
    with contextlib.suppress(UnicodeError):
        name = text.encode("idna").decode().lower()
        labels = name.split(".")
        if len(name) <= 253 and all(map(_LABEL.fullmatch, labels)) and not labels[-1].isdigit():
            return name
    raise ValueError(f"{text!r} is not a host name or an IP address; write it like broker.example, with no port")


def new_key() -> bytes:
    return _key_as_pem(ec.generate_private_key(ec.SECP256R1()))


def authority_certificate(key_file: Path) -> bytes:
    key, name = _load_key(key_file), _named("bandmarket CA")
    builder = _builder(name, key, AUTHORITY_LIFETIME, is_authority=True).issuer_name(name)
    return _signed(builder, key)


def server_certificate(hosts: Sequence[str], key_file: Path, ca_file: Path, ca_key_file: Path) -> bytes:
    builder = (
        _builder(_named("bandmarket broker"), _load_key(key_file), SERVER_LIFETIME, is_authority=False)
        .issuer_name(_load_certificates(ca_file)[0].subject)
        .add_extension(x509.SubjectAlternativeName(map(_alternative_name, dict.fromkeys(hosts))), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    )
    return _signed(builder, _load_key(ca_key_file))


def read_certificates(path: Path) -> bytes:
    """Only the certificates. A PEM file may hold a key too, which must not travel with them."""
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in _load_certificates(path))


def read_key(path: Path) -> bytes:
    return _key_as_pem(_load_key(path))


def hosts_of(path: Path) -> list[str]:
    try:
        names = _load_certificates(path)[0].extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]


def expiry_of(path: Path) -> datetime:
    return _load_certificates(path)[0].not_valid_after_utc


def check_accepted(hosts: Sequence[str], cert_file: Path, key_file: Path, ca_file: Path | None, advice: str) -> None:
    """Shake hands in memory, as a client on Python 3.13 would. With no `ca_file`, it trusts the system's CAs."""
    # OpenSSL's own errors would not say which file is wrong.
    _load_certificates(cert_file)
    _load_key(key_file)
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        server.load_cert_chain(cert_file, key_file)
    except ssl.SSLError as error:
        raise UserError(f"{cert_file} cannot be used with the key {key_file}: {error.reason}") from None
    client = ssl.create_default_context(cadata=read_certificates(ca_file).decode() if ca_file else None)
    client.verify_flags |= ssl.VERIFY_X509_STRICT
    for host in hosts:
        try:
            _shake_hands(client, server, host)
        except ssl.SSLError as error:
            reason = getattr(error, "verify_message", error.reason).rstrip(".")
            raise UserError(f"clients of {host} would refuse {cert_file}: {reason}. {advice}") from None


def _shake_hands(client: ssl.SSLContext, server: ssl.SSLContext, host: str) -> None:
    to_client, to_server = ssl.MemoryBIO(), ssl.MemoryBIO()
    client_end = client.wrap_bio(to_client, to_server, server_hostname=host)
    server_end = server.wrap_bio(to_server, to_client, server_side=True)
    while True:
        with contextlib.suppress(ssl.SSLWantReadError):
            client_end.do_handshake()
            return
        with contextlib.suppress(ssl.SSLWantReadError):
            server_end.do_handshake()


def _builder(subject: x509.Name, key: Key, lifetime: timedelta, *, is_authority: bool) -> x509.CertificateBuilder:
    """Strict verification asks for the key usage, the critical constraints and both key identifiers."""
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _SLOW_CLOCKS)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _signed(builder: x509.CertificateBuilder, ca_key: Key) -> bytes:
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key())
    certificate = builder.add_extension(signer, critical=False).sign(ca_key, hashes.SHA256())
    return certificate.public_bytes(serialization.Encoding.PEM)


def _named(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _load_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(path.read_bytes())
    except ValueError:
        raise UserError(f"{path}: not a certificate in PEM form") from None


def _load_key(path: Path) -> Key:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except TypeError:
        raise UserError(f"{path}: the key has a passphrase, which a service cannot ask for") from None
    except (ValueError, UnsupportedAlgorithm):
        raise UserError(f"{path}: not a private key in PEM form") from None
    if not isinstance(key, Key):
        raise UserError(f"{path}: the key must be RSA or ECDSA")
    return key


def _key_as_pem(key: Key) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
