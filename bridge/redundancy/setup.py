"""What a bridge needs before it can join its pair: the library, its name, its credentials and its maintenance flag."""

import re
import socket
import zlib

import structlog

from bridge import plugins
from bridge.mapping.model import LoadedMapping
from bridge.mqtt.credentials import read_password, tls_context
from bridge.redundancy.etcd import Etcd
from bridge.redundancy.settings import REDUNDANCY, EtcdTls, RedundancySettings
from bridge.storage.folder import State

FILE = "redundancy.json"
VERSION = 1
DOCUMENT_TIMEOUT = 2.0
log = structlog.get_logger()


def settings_in_force(mapping: LoadedMapping, simulated: bool) -> RedundancySettings | None:
    """A simulation talks to no etcd but one on its own computer. Otherwise it runs alone."""
    settings = mapping.redundancy
    if settings and simulated and not all(url.address.is_loopback for url in settings.etcd):
        log.warning("simulation: the section redundancy is left out, as its etcd is not at a loopback address")
        return None
    return settings


def own_name(settings: RedundancySettings, state: State) -> str:
    """Not stored in the state folder, as people copy that to set up the second bridge."""
    host = re.sub(r"[^\w-]", "_", socket.gethostname().partition(".")[0])[:59]
    return settings.bridge or f"{host}-{zlib.crc32(bytes(state.folder.resolve())) & 0xFFFF:04x}"


def connect(settings: RedundancySettings) -> tuple[Etcd, Etcd]:
    """One client for the lease, and one for documents. Blocks on the disk, sends nothing, and raises `UserError`."""
    try:
        from bridge.redundancy.client import Connection
    except ImportError as error:
        raise plugins.missing(REDUNDANCY, error) from error
    password = read_password(REDUNDANCY, settings.password, settings.password_file)
    tls = tls_context(REDUNDANCY, settings.tls or EtcdTls()) if any(url.tls for url in settings.etcd) else None

    def client(timeout: float, tries: int) -> Etcd:
        return Etcd([Connection(url, tls) for url in settings.etcd], settings.username, password, timeout, tries)

    # A member that hangs must leave time to try the others before the deadline.
    return client(max(settings.lease / 8, 0.5), tries=1), client(DOCUMENT_TIMEOUT, tries=2)


def load_hold(state: State) -> str:
    """Who has put this bridge into maintenance. Empty if nobody has."""
    return str((state.load(FILE, VERSION) or {}).get("held_by", ""))


def save_hold(state: State, who: str) -> None:
    """Blocks on the disk, and raises OSError."""
    state.save(FILE, VERSION, {"held_by": who})
