"""OPC UA certificates and logins: making them, and reading them from files."""

import socket
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from pydantic import Field, SecretStr

from drivers.credentials import credential
from drivers.errors import SetupError
from drivers.files import Table, read_bytes, read_toml
from drivers.settings import Connection


class Login(Table):
    user: str = Field(min_length=1)
    password: SecretStr


@dataclass(frozen=True, slots=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def uri(self) -> str:
        """The application URI. A peer refuses a certificate whose URI differs from the one announced."""
        return _uris(self.certificate)[0]

    @property
    def key_pem(self) -> bytes:
        plain = serialization.NoEncryption()
        return self.key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, plain)


def make_identity(name: str, days: int) -> Identity:
    """A self-signed application certificate, good for a client or a server."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    host, now = socket.gethostname(), datetime.now(UTC)
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, name),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "truesoc"),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    names = [x509.UniformResourceIdentifier(f"urn:{host}:truesoc:{name}"), x509.DNSName(host)]
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    builder = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        # A PLC's clock is often behind.
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
    )
    return Identity(builder.sign(key, hashes.SHA256()), key)


def as_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def thumbprint(certificate: x509.Certificate) -> str:
    """The SHA-1 digest by which OPC UA tools list a certificate."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def load_certificate(path: Path, what: str) -> x509.Certificate:
    content = read_bytes(_locate(path), what)
    load = x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate
    try:
        certificate = load(content)
        is_rsa = isinstance(certificate.public_key(), rsa.RSAPublicKey)
    except (ValueError, UnsupportedAlgorithm):
        raise SetupError(f"{what} {path} is not a certificate in DER or PEM form") from None
    if not is_rsa:
        raise SetupError(f"{what} {path} has no RSA key, which Basic256Sha256 needs")
    return certificate


def load_identity(certificate_file: Path, key_file: Path) -> Identity:
    certificate = load_certificate(certificate_file, "the certificate")
    content = read_bytes(_locate(key_file), "the private key")
    is_pem = b"-----BEGIN" in content
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(content, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise SetupError(f"{key_file} is not a private key in PEM or DER form without a passphrase") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise SetupError(f"{key_file} is not the key of {certificate_file}")
    if not _uris(certificate):
        raise SetupError(
            f"{certificate_file} names no application URI; `truesoc certificate` makes one that does"
        )
    return Identity(certificate, key)


def load_login(path: Path) -> Login:
    return read_toml(_locate(path), Login, "the credentials file")


def client_security(settings: Connection) -> tuple[Identity, x509.Certificate] | None:
    """Who we are and whom we trust, or None where the config asks for no security."""
    if settings.security == "none":
        return None
    if not (settings.certificate and settings.private_key and settings.server_certificate):
        keys = ("certificate", "private_key", "server_certificate")
        missing = ", ".join(f"{settings.section}.{key}" for key in keys if getattr(settings, key) is None)
        raise SetupError(
            f"OPC UA needs {missing} (`truesoc certificate` makes the files); "
            f'to run without security, set {settings.section}.security = "none"'
        )
    identity = load_identity(settings.certificate, settings.private_key)
    return identity, load_certificate(settings.server_certificate, "the server certificate")


def _locate(path: Path) -> Path:
    """A systemd credential of the same name comes first: the service may not be able to read the original."""
    return credential(path.name) or path


def _uris(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return names.get_values_for_type(x509.UniformResourceIdentifier)
