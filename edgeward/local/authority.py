"""The certificate authority of `up --tls`. It is kept between runs, so that it needs trusting only once."""

import fcntl
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from ipaddress import ip_network
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from backbone.errors import EdgewardError

AUTHORITY_DAYS = 3650
LEAF_DAYS = 365
_PEM = serialization.Encoding.PEM

Key = ec.EllipticCurvePrivateKey


@dataclass(frozen=True)
class Issued:
    """The files of the local authority's own certificate and of one that it signed."""

    authority: Path
    # The certificate with its key.
    certificate: Path


def data_folder() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share").absolute() / "edgeward"


def issue(names: Sequence[str], folder: Path, days: int = LEAF_DAYS) -> Issued:
    """Each set of domains has an authority of its own, which can vouch for nothing outside them."""
    domains = sorted({"localhost" if f".{n}".endswith(".localhost") else n.removeprefix("*.") for n in names})
    label = "localhost" if domains == ["localhost"] else _digest(domains)
    home = folder / f"ca-{label}"
    issued = Issued(home / "ca.pem", home / f"edge-{_digest(names)}.pem")
    try:
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (home / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            authority, authority_key = _authority(home / "ca-key.pem", label, domains)
            _write(issued.authority, authority.public_bytes(_PEM), 0o644)
            _write(issued.certificate, _leaf(names, days, authority, authority_key), 0o600)
    except OSError as error:
        raise EdgewardError(
            f"cannot keep a certificate authority in {home}: {error.strerror}; set XDG_DATA_HOME elsewhere"
        ) from None
    return issued


def _authority(path: Path, label: str, domains: list[str]) -> tuple[x509.Certificate, Key]:
    if not path.exists():
        _write(path, _new_authority(label, domains), 0o600)
    pem, mend = path.read_bytes(), f"remove {path.parent}, and trust the new authority"
    try:
        certificate, key = x509.load_pem_x509_certificate(pem), serialization.load_pem_private_key(pem, None)
    except (ValueError, TypeError):
        raise EdgewardError(f"{path} is damaged; {mend}") from None
    if not isinstance(key, Key) or certificate.not_valid_after_utc < datetime.now(UTC):
        raise EdgewardError(f"the authority in {path} has expired, or is not Edgeward's; {mend}")
    return certificate, key


def _new_authority(label: str, domains: list[str]) -> bytes:
    key, name = ec.generate_private_key(ec.SECP256R1()), _name(f"Edgeward local authority ({label})")
    no_addresses = [x509.IPAddress(ip_network(block)) for block in ("0.0.0.0/0", "::/0")]
    draft = (
        _draft(name, name, key, AUTHORITY_DAYS, is_authority=True)
        .add_extension(x509.NameConstraints(list(map(x509.DNSName, domains)), no_addresses), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )
    return _bundle(draft.sign(key, hashes.SHA256()), key)


def _leaf(names: Sequence[str], days: int, authority: x509.Certificate, authority_key: Key) -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
    draft = (
        _draft(_name("Edgeward local edge"), authority.subject, key, days, is_authority=False)
        .add_extension(x509.SubjectAlternativeName(map(x509.DNSName, names)), critical=False)
        .add_extension(signer, critical=False)
    )
    return _bundle(draft.sign(authority_key, hashes.SHA256()), key)


def _draft(
    subject: x509.Name, issuer: x509.Name, key: Key, days: int, is_authority: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _digest(names: Sequence[str]) -> str:
    return sha256(" ".join(names).encode()).hexdigest()[:12]


def _bundle(certificate: x509.Certificate, key: Key) -> bytes:
    secret = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(_PEM) + secret


def _write(path: Path, data: bytes, mode: int) -> None:
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(data)
    draft.replace(path)
