"""The keys of the section `redundancy`. This imports no etcd library."""

import re
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, PlainValidator, SecretStr, WithJsonSchema, model_validator

from bridge.settings import FilePath, HostPort, OneOrMany, Period, Settings, parse_endpoint

REDUNDANCY = "redundancy"
DEFAULT_LEASE = 5.0
MIN_LEASE, MAX_LEASE = 2, 300


class EtcdUrl(NamedTuple):
    """The address of one etcd member, and whether the connection to it is encrypted."""

    address: HostPort
    tls: bool

    def __str__(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.address}"


def _parse_url(value: Any) -> EtcdUrl:
    if "@" in str(value):
        raise ValueError("give the credentials as `username` and `password_file`, not in the address.")
    match = re.fullmatch(r"(?:(https?)://)?(\[[0-9a-f:.]+\]|[\w.-]+)(?::(\d+))?/?", str(value).strip().lower())
    if not match or match[2].isdigit():
        raise ValueError(f"{value!r:.60} is not the address of an etcd member, such as https://etcd1:2379.")
    return EtcdUrl(parse_endpoint(f"{match[2]}:{match[3] or 2379}"), match[1] == "https")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError("a name has up to 64 letters, digits, _, - and dots.")
    return name


def _check_lease(seconds: float) -> float:
    if seconds != int(seconds) or not MIN_LEASE <= seconds <= MAX_LEASE:
        raise ValueError(f"the lease is a whole number of seconds from {MIN_LEASE} to {MAX_LEASE}, such as 5s.")
    return seconds


_Url = Annotated[
    EtcdUrl, PlainValidator(_parse_url), WithJsonSchema({"type": "string", "examples": ["https://etcd1:2379"]})
]
_Name = Annotated[str, AfterValidator(_check_name)]


class EtcdTls(Settings):
    """The certificates for the connections to etcd."""

    ca: FilePath | None = None
    """The PEM certificates that etcd's must be signed by. Default: the system's."""
    certificate: FilePath | None = None
    """This bridge's PEM certificate, for an etcd that asks for one."""
    key: FilePath | None = None
    """Its private key, not encrypted. Default: in the certificate's file."""


class RedundancySettings(Settings):
    """The settings of a bridge that shares its equipment with a standby."""

    etcd: Annotated[tuple[_Url, ...], OneOrMany, Field(max_length=9)]
    """The address of each etcd member."""
    name: _Name
    """The same on all bridges that share equipment, and on no others."""
    bridge: _Name | None = None
    """This bridge's own name. Default: the computer's name, and four characters that stand for the state folder."""
    lease: Annotated[Period, AfterValidator(_check_lease)] = DEFAULT_LEASE
    """How long a standby waits for an active bridge that has fallen silent."""
    username: str | None = None
    password: SecretStr | None = None
    password_file: FilePath | None = None
    tls: EtcdTls | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.etcd:
            raise ValueError("`etcd` needs an address, such as https://etcd1:2379.")
        if self.password is not None and self.password_file:
            raise ValueError("give `password` or `password_file`, not both.")
        if (self.password is not None or bool(self.password_file)) != bool(self.username):
            raise ValueError("a login needs both a `username` and a password.")
        if "tls" in self.model_fields_set and not all(url.tls for url in self.etcd):
            raise ValueError("`tls` is given, so each address under `etcd` must start with https://.")
        if self.tls and self.tls.key and not self.tls.certificate:
            raise ValueError("`tls.key` needs `tls.certificate`.")
        return self

    def warnings(self) -> list[tuple[str, str]]:
        """Each with its key."""
        found = []
        if self.lease < DEFAULT_LEASE:
            found.append(("lease", "a lease under 5s may end while etcd elects a leader, which closes the devices."))
        if plain := [url for url in self.etcd if not (url.tls or url.address.is_loopback)]:
            risk = "anyone on the network can make two bridges active"
            found.append(("etcd", f"{plain[0]} is not encrypted: {risk}. Use https://."))
        return found
