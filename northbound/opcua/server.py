"""The server as the core sees it: it listens, and joins the parts."""

import asyncio
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence

import structlog
from asyncua import ua

from bridge.role import Redundancy
from bridge.server import BridgeView, Client, Server, listening
from bridge.settings import HostPort
from bridge.tags import Tag
from bridge.trust import ClientTrust, RefusedCertificate
from bridge.wakeup import until_next
from northbound.opcua import limits
from northbound.opcua.certificates.guard import CertificateGuard
from northbound.opcua.diagnostics import health, values
from northbound.opcua.history.aggregates import AGGREGATES
from northbound.opcua.namespace import NAMESPACE_URI, columns
from northbound.opcua.review import AccessReview
from northbound.opcua.services.dispatch import Dispatcher
from northbound.opcua.services.login import SessionServices
from northbound.opcua.services.max_age import MaxAgeReader
from northbound.opcua.services.table import services
from northbound.opcua.sessions import Sessions
from northbound.opcua.settings import OpcUaSettings
from northbound.opcua.space import redundant_set
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.server_object import product_name, profiles
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.events import Notifier
from northbound.opcua.subscriptions.registry import Subscriptions
from northbound.opcua.wire.channel import offered
from northbound.opcua.wire.connection import Connection
from northbound.opcua.wire.reverse import keep_connecting

REVIEW_INTERVAL = 1.0
COUNTERS = (
    "requests",
    "requests_refused",
    "connections_refused",
    "certificates_refused",
    "slow_clients_dropped",
    "sessions",
    "sessions_refused",
    "logins_refused",
    "sessions_ended",
    "sessions_timed_out",
    "continuation_points_dropped",
    "subscriptions",
    "subscriptions_timed_out",
    "monitored_items_refused",
    "notifications",
    "notifications_dropped",
    "unacknowledged_messages_dropped",
)
log = structlog.get_logger()


class OpcUaServer(Server, ClientTrust):
    """The OPC UA server puts the parts together, accepts connections and runs the periodic tasks."""

    subscriptions: Subscriptions
    """From `start` on, as it follows the tags."""

    def __init__(self, settings: OpcUaSettings, bridge: BridgeView) -> None:
        self.settings = settings
        self.counts: Counter[str] = Counter()
        self.connections: dict[Connection, None] = {}
        self.sessions = Sessions(settings.max_sessions, self.counts)
        name = bridge.redundancy.name if bridge.redundancy else ""
        self.guard = CertificateGuard(bridge.state, settings.named_hosts, bridge.events, self.counts, name)
        self._announced_uri = ""
        self.space = AddressSpace(bridge, list(AGGREGATES))
        self._bridge = bridge
        self._max_age = MaxAgeReader(bridge)
        self._access = AccessReview(self.sessions, self.guard, bridge.logins, bridge.events, self.counts)
        self._listener: asyncio.Server | None = None
        self._periodic_tasks: list[asyncio.Task[None]] = []
        self._disconnects: list[Callable[[], None]] = []

    async def start(self) -> None:
        await self.guard.start()
        bridge, anonymous = self._bridge, self.settings.anonymous
        notifier = Notifier(lambda: self.guard.identity.uri, bridge.alarms, bridge.started_at)
        self._disconnects.append(bridge.tags.on_reshape(self.space.tree.reshape))  # before the feeds read the tree
        self._disconnects.append(self.space.changes.follow())
        self.subscriptions = subscriptions = Subscriptions(self.space, bridge.tags, self.counts)
        self._disconnects += [subscriptions.close, bridge.events.raised.connect(notifier.announce)]
        self._disconnects.append(bridge.alarms.changed.connect(notifier.announce_alarms))
        login = SessionServices(
            self.sessions,
            subscriptions,
            self.guard,
            anonymous,
            bridge.logins,
            bridge.events,
            product_name(bridge.simulated),
        )
        table = services(bridge, anonymous, login, self.space, self._max_age, subscriptions, notifier)
        self._dispatcher = Dispatcher(table, self.sessions)
        self._supply_values()
        if bridge.redundancy:
            self._join_redundant_set(bridge.redundancy)
        with listening("opcua", self.settings.listen):
            self._listener = await asyncio.get_running_loop().create_server(self._connection, *self.settings.listen)
        self._periodic_tasks = [
            asyncio.create_task(_repeat(self._review, REVIEW_INTERVAL)),
            asyncio.create_task(_repeat(lambda: subscriptions.feeds.get().poll(), limits.POLL_INTERVAL)),
            *(asyncio.create_task(keep_connecting(to, self._reverse)) for to in self.settings.reverse_clients),
        ]

    async def stop(self) -> None:
        listener, self._listener = self._listener, None
        if listener:
            listener.close()
        for disconnect in self._disconnects:
            disconnect()
        tasks = [*self._periodic_tasks, *(each.work for each in self.connections if each.work)]
        for session in self.sessions:
            self.sessions.close(session)
        for connection in self.connections:
            connection.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        if self._bridge.redundancy and redundant_set.SECTION not in self._bridge.mapping.sections:
            self._bridge.redundancy.announce(redundant_set.SECTION, None)

    async def remap(self) -> None:
        self.subscriptions.feeds.get().outdate()

    def urls(self) -> Sequence[str]:
        return self._urls("localhost")

    @property
    def healthy(self) -> bool:
        return not self.status()

    def status(self) -> str:
        for partner in redundant_set.partner_servers(self._bridge.redundancy):
            if partner.uri == self.guard.identity.uri:
                return (
                    f"{partner.bridge} has the same ApplicationUri, {partner.uri}, so clients cannot tell the two"
                    " apart. On one of them, remove certs/own/server.pem from the state folder and restart it."
                )
        return ""

    def clients(self) -> Sequence[Client]:
        clients = []
        for session in self.sessions:
            if session.active and session.connection:
                items = sum(len(subscription.outbox.items) for subscription in self.subscriptions.of(session))
                detail = f"{session.name}; {session.rights.role}; {session.protection}; {items} monitored items"
                address = str(HostPort(session.host, session.connection.port))
                clients.append(Client(address, session.user_name, session.since, detail))
        return clients

    def counters(self) -> dict[str, float]:
        return {
            "connections": len(self.connections),
            "active_sessions": sum(session.active for session in self.sessions),
            "active_subscriptions": len(self.subscriptions),
            "monitored_items": sum(len(subscription.outbox.items) for subscription in self.subscriptions),
            "certificate_expiry_timestamp_seconds": self.guard.identity.chain[0].not_valid_after_utc.timestamp(),
            "fetches_declined_total": self._max_age.declined,
            **{f"{name}_total": self.counts[name] for name in COUNTERS},
        }

    def describe(self, tag: Tag) -> dict[str, str]:
        return columns(tag.name)

    async def refused_certificates(self) -> Sequence[RefusedCertificate]:
        return await self.guard.list_refused()

    async def trust(self, fingerprint: str) -> str:
        return await self.guard.trust(fingerprint)

    def _supply_values(self) -> None:
        bridge, guard, ids = self._bridge, self.guard, ua.ObjectIds
        self.space.supply(values.server_status(lambda: health.state(bridge), product_name(bridge.simulated)))
        self.space.supply_by_session(values.arrays(self.sessions, self.subscriptions))
        self.space.supply(values.summary(self.sessions, self.subscriptions, self.counts))
        self.space.supply(
            {
                ids.Server_ServiceLevel: lambda: health.service_level(bridge),
                ids.Server_ServerCapabilities_ServerProfileArray: lambda: profiles(with_history=bool(bridge.history)),
                ids.Server_ServerArray: lambda: redundant_set.server_uris(guard.identity.uri, bridge.redundancy),
                ids.Server_NamespaceArray: lambda: ["http://opcfoundation.org/UA/", guard.identity.uri, NAMESPACE_URI],
                ids.Server_ServerCapabilities_MaxSessions: self.settings.max_sessions,
                ids.HistoryServerCapabilities_AccessHistoryDataCapability: lambda: bridge.history is not None,
            }
        )

    def _urls(self, any_host: str) -> list[str]:
        """`any_host` stands for a server that listens on every address, and has no `hosts`."""
        listen = self.settings.listen
        hosts = self.settings.hosts or ([any_host] if listen.host in ("0.0.0.0", "::") else [listen.host])
        return [f"opc.tcp://{HostPort(host, listen.port)}" for host in hosts]

    def _join_redundant_set(self, redundancy: Redundancy) -> None:
        def uris() -> list[str]:
            return sorted(redundant_set.server_uris(self.guard.identity.uri, redundancy))

        def send_level() -> None:
            self.subscriptions.feeds.get().poll_now(ua.ObjectIds.Server_ServiceLevel)

        self.space.supply(
            {
                ua.ObjectIds.Server_ServerRedundancy_RedundancySupport: ua.RedundancySupport.Warm,
                ua.ObjectIds.Server_ServerRedundancy_ServerUriArray: uris,
            }
        )
        self._disconnects.append(redundancy.changed.connect(send_level))
        self._announce()

    def _announce(self) -> None:
        """A new certificate may bring a new ApplicationUri."""
        uri, redundancy = self.guard.identity.uri, self._bridge.redundancy
        if redundancy and uri != self._announced_uri:
            self._announced_uri = uri
            redundancy.announce(redundant_set.SECTION, {"uri": uri, "urls": self._urls(socket.gethostname())})

    def _connection(self) -> Connection:
        connection = Connection(self.guard, offered(self.settings.security), self.counts, self._dispatcher.handle)
        connection.made.connect(self._accept)
        return connection

    def _reverse(self) -> Connection:
        connection = self._connection()
        connection.made.connect(lambda made: made.send_reverse_hello(self.guard.identity.uri, self.urls()[0]))
        return connection

    def _accept(self, connection: Connection) -> None:
        present = [other for other in self.connections if not other.closed]
        if len(present) >= self.settings.max_sessions + limits.SPARE_CONNECTIONS:
            # Those that only hold a socket open cannot keep a real client out.
            idle = next((other for other in present if not other.sessions), connection)
            idle.close(Fault(Status.BadTcpServerTooBusy))
        if self._listener is None and self._periodic_tasks:
            connection.close()
        if not connection.closed:
            self.connections[connection] = None
            connection.ended.connect(self.connections.pop)

    async def _review(self) -> None:
        now = time.monotonic()
        self.sessions.expire(now)
        self._announce()
        for connection in self.connections:
            connection.check(now)
        owners = [subscription.session for subscription in self.subscriptions]  # a closed session may still be one
        await self._access.run([*self.sessions, *owners], self.connections)


async def _repeat(task: Callable[[], Awaitable[None]], interval: float) -> None:
    while True:
        await asyncio.sleep(until_next(interval))
        try:
            await task()
        except Exception:
            log.exception("a periodic task of the OPC UA server failed")
