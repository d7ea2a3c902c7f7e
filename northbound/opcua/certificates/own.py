"""The server's own key and certificate. They share one file, so that no crash can leave a pair that does not match."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from bridge import text
from bridge.errors import UserError
from bridge.state import State, write_atomically
from northbound.opcua.certificates.chain import KEY_BITS, MALFORMED, Chain, checked, extension, thumbprint, uris
from northbound.opcua.certificates.store import FOLDER, MAX_FILE, WARN_BEFORE
from northbound.opcua.settings import parse_host

DAYS = 5 * 365
_BACKDATED = timedelta(days=1)
"""For clients whose clocks are behind."""


@dataclass(frozen=True)
class Identity:
    """An identity is the server's private key with its certificate chain."""

    key: rsa.RSAPrivateKey
    chain: Chain

    @cached_property
    def leaf(self) -> bytes:
        return self.chain[0].public_bytes(Encoding.DER)

    @cached_property
    def whole(self) -> bytes:
        return b"".join(certificate.public_bytes(Encoding.DER) for certificate in self.chain)

    @cached_property
    def thumbprint(self) -> bytes:
        return bytes.fromhex(thumbprint(self.chain[0]))

    @cached_property
    def uri(self) -> str:
        """The ApplicationUri. It comes from the certificate, so a container's changing host name does not move it."""
        return uris(self.chain[0])[0]

    @property
    def hosts(self) -> list[str]:
        names = extension(self.chain[0], x509.SubjectAlternativeName) or ()
        return [str(name.value) for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]

    def warnings(self, hosts: Sequence[str] = ()) -> list[str]:
        warnings = []
        now, certificate = datetime.now(UTC), self.chain[0]
        end = certificate.not_valid_after_utc
        if end < now + WARN_BEFORE:
            tense = "expired" if end < now else "expires"
            warnings.append(f"the server's certificate {tense} on {end:%Y-%m-%d}. Run: fieldbridge cert renew")
        if now < certificate.not_valid_before_utc:
            warnings.append("the server's certificate is not valid yet. Check this computer's clock.")
        if missing := [host for host in hosts if host not in self.hosts]:
            command = "fieldbridge cert renew" + "".join(f" --host {host}" for host in missing)
            warnings.append(f"the server's certificate does not name {', '.join(missing)}. Run: {command}")
        return warnings


class OwnCertificate:
    """The server's own certificate and key, in the state folder. Every method blocks on the disk."""

    def __init__(self, state: State, bridge_name: str = "") -> None:
        """The name of a redundant bridge goes into a new ApplicationUri, which must differ from its partner's."""
        self._uri = f"urn:{_host_name()}:fieldbridge"
        if bridge_name not in ("", _host_name()):
            self._uri += f":{quote(bridge_name, safe='')}"
        self._state = state
        self.private = state.folder / FOLDER / "own" / "server.pem"
        self.public = self.private.with_suffix(".der")
        self._loaded: tuple[bytes, Identity] | None = None

    def load(self) -> Identity | None:
        try:
            if not self.private.exists():
                return None
            data = text.read_bytes(self.private, MAX_FILE)
            if self._loaded is None or self._loaded[0] != data:
                self._loaded = data, _parse(text.decode(data).encode())
                self._export(self._loaded[1])
        except OSError as error:
            raise UserError(f"{self.private} cannot be read: {error.strerror}.") from error
        except UserError as error:
            raise UserError(f"{self.private} {error} Restore it, or remove it to have a new one made.") from error
        return self._loaded[1]

    def ensure(self, hosts: Iterable[str]) -> Identity:
        """One that exists is never replaced unasked: every client would have to trust the new one."""
        return self.load() or self.renew(hosts)

    def renew(self, hosts: Iterable[str], days: int = DAYS) -> Identity:
        """A new key and certificate, with the ApplicationUri and the hosts of the old."""
        old = self.load()
        if old and old.chain[0].issuer != old.chain[0].subject:
            advice = "Put the next one from that CA in its place, or remove it to have a self-signed one made"
            raise UserError(f"{self.private} was issued by a CA. {advice}.")
        names = [*hosts, *(old.hosts if old else ()), _host_name(), "localhost", "127.0.0.1", "::1"]
        names += [name.lower() for name in names]  # some clients put a URL into lower case
        identity = _make(old.uri if old else self._uri, list(dict.fromkeys(names)), days)
        key = identity.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        data = key + identity.chain[0].public_bytes(Encoding.PEM)
        self._state.create()
        try:
            write_atomically(self.private, data)
        except OSError as error:
            raise UserError(f"cannot write {self.private}: {error.strerror}.") from error
        self._loaded = data, identity
        self._export(identity)
        return identity

    def _export(self, identity: Identity) -> None:
        """Only a copy for handing to clients, so a folder that is mounted read-only is no fault."""
        with contextlib.suppress(OSError):
            if not self.public.exists() or self.public.read_bytes() != identity.leaf:
                write_atomically(self.public, identity.leaf, 0o644)


def _host_name() -> str:
    try:
        return parse_host(socket.gethostname())
    except ValueError:
        return "localhost"


def _parse(data: bytes) -> Identity:
    try:
        # Testing the key's primes would slow each start, and the file is the server's own. A signature tests it below.
        key = serialization.load_pem_private_key(data, None, unsafe_skip_rsa_key_validation=True)
        chain = tuple(map(checked, x509.load_pem_x509_certificates(data)))
    except MALFORMED as error:
        raise UserError("does not hold a private key without a password, and a certificate.") from error
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size not in KEY_BITS:
        raise UserError("needs an RSA key of 2048 to 4096 bits.")
    if chain[0].public_key() != key.public_key() or not _can_sign(key):
        raise UserError("holds a key that does not belong to its first certificate.")
    if not uris(chain[0]):
        raise UserError("holds a certificate with no application URI among its alternative names.")
    return Identity(key, chain)


def _can_sign(key: rsa.RSAPrivateKey) -> bool:
    scheme = padding.PKCS1v15(), hashes.SHA256()
    try:
        key.public_key().verify(key.sign(b"", *scheme), b"", *scheme)
    except (InvalidSignature, ValueError):
        return False
    return True


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _make(uri: str, hosts: Sequence[str], days: int) -> Identity:
    """A self-signed application instance certificate, with the fields of Part 6."""
    key = rsa.generate_private_key(65537, 2048)
    public = key.public_key()
    name = x509.Name(
        [
            x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, "fieldbridge"),
            x509.NameAttribute(x509.NameOID.COMMON_NAME, f"fieldbridge@{_host_name()}"[:64]),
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
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    names = [x509.UniformResourceIdentifier(uri), *map(_alternative_name, hosts)]
    now = datetime.now(UTC)
    builder = (
        x509.CertificateBuilder(name, name, public, x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
    )
    return Identity(key, (builder.sign(key, hashes.SHA256()),))
