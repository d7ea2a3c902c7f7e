"""Reads the password and the certificates for a broker, or for etcd."""

import ssl
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import SecretStr

from bridge import text
from bridge.broker_settings import BrokerSettings, Tls
from bridge.errors import UserError
from bridge.redundancy.settings import EtcdTls


class Credentials(NamedTuple):
    """The credentials are what a section's password and certificate files held when it started."""

    password: str | None
    tls: ssl.SSLContext | None

    @classmethod
    def load(cls, section: str, settings: BrokerSettings) -> Self:
        """Blocks on the disk. Raises `UserError`."""
        password = read_password(section, settings.password, settings.password_file)
        if not any(broker.tls for broker in settings.broker):
            return cls(password, None)
        return cls(password, tls_context(section, settings.tls or Tls()))


def read_password(section: str, given: SecretStr | None, path: Path | None) -> str | None:
    if path is None:
        return given.get_secret_value() if given else None
    try:
        password = text.decode(text.read_bytes(path, 2**20)).strip()
        if not password:
            raise UserError("is empty.")
    except UserError as error:
        raise UserError(f"{section}.password_file: {path} {error}") from None
    return password


def tls_context(section: str, tls: Tls | EtcdTls) -> ssl.SSLContext:
    key, path = "ca", tls.ca
    try:
        context = ssl.create_default_context(cafile=tls.ca)
        if tls.certificate:
            key, path = "certificate", tls.certificate
            context.load_cert_chain(tls.certificate, tls.key, password="")  # never ask at a terminal
    except OSError as error:
        also = f" with the key {tls.key}" if tls.key and key == "certificate" else ""
        reason = (
            "it is not PEM, or the key is encrypted or another's" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise UserError(f"{section}.tls.{key}: cannot use {path}{also}: {reason}.") from None
    return context
