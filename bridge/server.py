"""The contract between the core and a server."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from bridge import plugins
from bridge.alarm_view import Alarms
from bridge.device_view import DeviceView
from bridge.errors import UserError
from bridge.events import Events
from bridge.history import History
from bridge.listeners import listening as listening
from bridge.live_tags import LiveTags
from bridge.mapping.model import LoadedMapping
from bridge.mapping.problems import Problems
from bridge.role import Redundancy
from bridge.settings import HostPort
from bridge.settings import Settings as SettingsBase
from bridge.shared_document import SharedDocument
from bridge.storage.folder import State
from bridge.tags import Tag
from bridge.users import LoginCheck
from bridge.writes import Writes

S = TypeVar("S", bound=SettingsBase)


class Client(NamedTuple):
    """A client is one connection or session of a server, as the web page lists it."""

    address: str
    user: str
    since: float
    detail: str = ""


class Server(ABC):
    """A server offers the tags in one protocol.

    It runs on the main event loop, which it must not block: after 5 s of that, the workers drop their devices.
    """

    @abstractmethod
    async def start(self) -> None:
        """Serve the tags that the bridge has now, and follow their changes. Raises `UserError` if it cannot."""

    @abstractmethod
    async def stop(self) -> None:
        """Also follows a `start` that failed."""

    async def remap(self) -> None:  # noqa: B027
        """`bridge.mapping` was reloaded and this server's own section is as before. Its other keys may differ."""

    def urls(self) -> Sequence[str]:
        """Where to connect."""
        return ()

    def clients(self) -> Sequence[Client]:
        return ()

    def counters(self) -> dict[str, float]:
        """For `/metrics`. A name that ends in `_total` only ever rises; any other is a present level."""
        return {}

    def describe(self, tag: Tag) -> dict[str, str]:
        """How clients address the tag now: the same columns as `ServerPlugin.listing`."""
        return {}


@runtime_checkable
class Reporter(Protocol):
    """A reporter is a server that can fail while the bridge runs, and says so in words."""

    @property
    def healthy(self) -> bool: ...

    def status(self) -> str: ...


class BridgeView(Protocol):
    """The bridge view is all that a server gets of the running bridge."""

    tags: LiveTags
    writes: Writes
    events: Events
    alarms: Alarms
    logins: LoginCheck
    state: State
    """The state folder."""
    servers: Mapping[str, Server]
    """By section. They start in alphabetical order, and a reload may replace one."""
    started_at: float
    simulated: bool
    """The values come from simulators, as under `run --simulate` and `demo`. A server must make that plain."""
    redundancy: Redundancy | None
    """None without a `redundancy` section. It is the same object for as long as the bridge runs."""

    @property
    def devices(self) -> Mapping[str, DeviceView]:
        """By name. As with tags, a device whose worker is overdue is offline before this returns.

        The derived tags are here too, as a device that is always online and whose `config.derived` is not empty.
        """

    @property
    def mapping(self) -> LoadedMapping:
        """During a reload, this is already the new one."""

    @property
    def history(self) -> History | None:
        """None while no server records history. Ask anew each time: a reload may change it."""

    @property
    def ready(self) -> bool:
        """All servers listen and all devices have been handed to their workers."""

    @property
    def missing_servers(self) -> Mapping[str, str]:
        """The sections whose servers should run and do not, and why."""

    @property
    def file_differs(self) -> bool:
        """The mapping's file is gone, or no longer holds the mapping that is in force."""

    @property
    def stuck(self) -> bool:
        """The bridge no longer watches its workers. A device that is off has no bearing on this."""

    def counters(self) -> dict[str, float]:
        """The core's own, named as in `Server.counters`."""

    def shared_document(self, section: str) -> SharedDocument | None:
        """The document that this section's servers share in a redundant pair. None for a bridge that is alone."""

    async def set_enabled(self, device: str, enabled: bool, who: str, comment: str = "") -> bool:
        """Disable or enable a device, and audit it. The server must have checked that `who` may do so.

        Returns whether that was a change; a disabled device is closed by then. Raises `UserError`.
        """


class ServerPlugin(ABC, Generic[S]):
    """A server plugin says what a server adds to the mapping, and builds the server.

    Every command loads it, so it imports no server library.
    """

    Settings: ClassVar[type[SettingsBase]]
    """The model of the top-level section, which has the entry point's name."""
    device_keys: ClassVar[dict[str, Any]] = {}
    """Keys that this server adds to each device, and their types."""
    tag_keys: ClassVar[dict[str, Any]] = {}
    """Keys that this server adds to each entry under `tags`, and their types."""

    columns: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The columns of a tag list that `entry` reads, each with the other headings that people give it."""
    list_formats: ClassVar[tuple[str, ...]] = ()
    """The formats that `export` adds to `fieldbridge tags --format`."""
    broker_key: ClassVar[str] = "broker"
    """The key that names what `brokers` gives, for messages."""

    @classmethod
    def implied(cls, mapping: LoadedMapping) -> bool:
        """Whether the server runs, with its defaults, although its section is absent."""
        return False

    @classmethod
    def check(cls, settings: S, mapping: LoadedMapping, state: State | None, problems: Problems) -> None:
        """Report the mistakes that show only in the whole mapping, which may lack devices that had mistakes."""

    @classmethod
    def endpoints(cls, settings: S) -> Sequence[HostPort]:
        """The TCP ports that the server listens on. A reload makes sure of them before it stops any server."""
        listen = getattr(settings, "listen", None)
        return [listen] if isinstance(listen, HostPort) else []

    @classmethod
    def check_files(cls, settings: S) -> None:
        """Raise `UserError` if a file that the section names, such as a certificate, cannot be used.

        A reload calls this in a thread before it stops any server, and `fieldbridge check` warns of the error.
        """

    @classmethod
    def brokers(cls, settings: S) -> Sequence[HostPort]:
        """Where the server publishes to. A simulated bridge needs a flag for any that is beyond loopback."""
        return ()

    @classmethod
    def listing(cls, settings: S, mapping: LoadedMapping, state: State) -> dict[str, dict[str, str]]:
        """How clients address each tag, by its full name, as columns for `fieldbridge tags`.

        An address that this hands out for the first time, it records in the state folder.
        """
        return {}

    @classmethod
    def export(cls, form: str, settings: S, mapping: LoadedMapping, state: State) -> bytes:
        """The mapping's tags as a file in one of `list_formats`. Raises `UserError`."""
        raise NotImplementedError

    @classmethod
    def entry(cls, cells: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The reverse of `listing`: the device keys and tag keys for one row's filled cells. Raises `ValueError`."""
        return {}, {}

    @classmethod
    @abstractmethod
    def build(cls, settings: S, bridge: BridgeView) -> Server:
        """Import the server and make it. This runs in a thread, as importing is slow: leave the loop alone.

        A plugin that has `create(settings, bridge)` instead, as in version 0.1, is given the core's own object.
        """


def installed_servers() -> dict[str, type[ServerPlugin[Any]]]:
    """One that cannot be loaded is left out; a mapping that has its section is told why."""
    found = {}
    for name in plugins.names("servers"):
        with contextlib.suppress(UserError):
            found[name] = plugins.load("servers", name)
    return found
