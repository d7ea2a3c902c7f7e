"""A server that publishes to a broker: it tries its brokers for ever, and stores the changes that no session takes.

Of a redundant pair, only the active bridge is connected, and only it stores changes. Both have the same client ID.
So the broker ends a frozen bridge's connection, and publishes its will, before it accepts the partner's [MQTT-3.1.4-3].
"""

import asyncio
import contextlib
import itertools
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable

import structlog

from bridge.backoff import Backoff
from bridge.broker_settings import Broker, BrokerSettings
from bridge.feed import Change, Feed
from bridge.history import NOT_RECORDED
from bridge.mqtt.broker_record import BrokerRecord
from bridge.mqtt.connection import Identity, LinkLost, Message
from bridge.mqtt.credentials import Credentials
from bridge.mqtt.link import BrokerLink
from bridge.mqtt.outbox import Outbox, worth_storing
from bridge.mqtt.session import BrokerSession, Resources
from bridge.role import Role, is_active
from bridge.selection import chooser
from bridge.server import BridgeView, Client, Server
from bridge.settings import show_size
from bridge.storage.disk_queue import DiskQueue

STORE_EVERY = 0.25
GOODBYE = 5.0
"""How long a stop waits for the broker."""
STEADY = 10.0
"""After a session that lasted this long, the next try comes at once."""
LONG_STEADY = 600.0
"""After a session that lasted this long, the link no longer counts as slow."""
_COUNTED = (
    "connections_total",
    "messages_sent_total",
    "messages_refused_total",
    "changes_sent_total",
    "changes_forwarded_total",
    "changes_unconfirmed_total",
)
log = structlog.get_logger()


class Forwarder(Server):
    """A forwarder is the base of a server with store and forward. Its subclass says what is published."""

    def __init__(self, section: str, settings: BrokerSettings, bridge: BridgeView, *, client_id: str, qos: int) -> None:
        self.bridge = bridge
        self.counts: Counter[str] = Counter(dict.fromkeys(_COUNTED, 0))
        self.feed: Feed | None = None
        self.session: BrokerSession | None = None
        self.broker = settings.broker[0]
        self._section = section
        self._common = settings
        self._client_id = settings.client_id or client_id
        self._qos = qos
        self._login = Credentials.load(section, settings)
        path = bridge.state.folder / section / "outbox.sqlite"
        queue = DiskQueue(path, settings.max_size, settings.min_free, simulated=bridge.simulated)
        self._outbox = Outbox(queue, settings.resend)
        self._records = {broker: BrokerRecord(section, broker) for broker in settings.broker}
        self._trouble: dict[Broker, str] = {}
        self._since = 0.0
        self._stopping = asyncio.Event()
        self._said_goodbye = False
        self._tasks: list[asyncio.Task[None]] = []
        self._was_active = self._is_active()
        self._active_at = time.time()
        """When the bridge was last seen to be active. After a freeze, that is long before its role changes."""
        self._gap_stored = False
        self._follows_partner = False
        """The next try of a broker is the first after a takeover from a partner."""
        self._activated = asyncio.Event()
        self._connecting: asyncio.Task[None] | None = None
        """Tries the brokers, for as long as the bridge stays active."""
        self._disconnect: Callable[[], None] = lambda: None

    @abstractmethod
    def will(self) -> Message:
        """For the connection that is about to be made."""

    @abstractmethod
    async def make_session(self, resources: Resources) -> BrokerSession:
        """The broker has accepted the connection."""

    @abstractmethod
    def describe_session(self) -> str:
        """One sentence for `status`, while there is a session."""

    async def start(self) -> None:
        """An absent broker is no reason not to run."""
        await self._outbox.persist()
        feed = self.feed = Feed(self.bridge.tags, chooser(self._section, self._common, self.bridge.mapping))
        if not self._outbox.stored:
            feed.take()  # the present values: no stored gap needs ending, and each session starts with them
        self._tasks = [
            asyncio.create_task(self._connect_while_active(feed)),
            asyncio.create_task(self._keep_storing(feed)),
        ]
        if self.bridge.redundancy:
            self._disconnect = self.bridge.redundancy.changed.connect(self._follow_role)
            self._note_partner()

    async def stop(self) -> None:
        self._stopping.set()
        self._disconnect()
        if self._tasks:
            if self.session:
                self.session.finish()
                await asyncio.wait(self._tasks[:1], timeout=GOODBYE)
            self._tasks[0].cancel()
            await asyncio.wait(self._tasks)
        if self.feed is not None:
            unsent, gaps = self.feed.take(), self.feed.close()
            self._store(unsent if self._said_goodbye else unsent + gaps)
        await self._outbox.close()

    async def remap(self) -> None:
        if self.feed is not None:
            self.feed.choose(chooser(self._section, self._common, self.bridge.mapping))

    @property
    def publishing(self) -> bool:
        return bool(self.session and self.session.publishing)

    @property
    def healthy(self) -> bool:
        return (self.publishing or not self._is_active()) and not (self._outbox.fault or self._not_accepted())

    def status(self) -> str:
        outbox = self._outbox
        active = self._is_active()
        if not active:
            sentences = ["Not connected: only the active bridge publishes."]
        elif self.session:
            sentences = [self.describe_session()]
            if refused := list(self._records[self.broker].refused().values()):
                sentences.append(f"The broker {refused[0]}.")
            if len(refused) > 1:
                sentences.append(f"It refuses {len(refused) - 1} more.")
            if self.session.unconfirmed:
                sentences.append(self.session.describe_unconfirmed())
        else:
            sentences = []
        if active and not self.publishing:
            sentences += [f"{broker} {reason}." for broker, reason in self._trouble.items()]
        if not sentences:
            sentences.append(f"Connecting to {self.broker}.")
        if outbox.has_backlog or outbox.held:
            size = f"{show_size(outbox.queue.size)} of {show_size(self._common.max_size)}"
            sentences.append(f"{outbox.stored:,} changes are stored; {size}.")
            if not active:
                sentences.append("They are sent when this bridge is active again.")
        if outbox.fault:
            sentences.append(f"Changes cannot be stored: {outbox.fault}")
        if dropped := self.counters()["changes_dropped_total"]:
            sentences.append(f"{dropped:,} changes were dropped.")
        return " ".join(sentences)

    def urls(self) -> list[str]:
        return [str(broker) for broker in self._common.broker]

    def clients(self) -> list[Client]:
        if not self.session:
            return []
        return [Client(str(self.broker.address), self._common.username or "", self._since, "broker")]

    def counters(self) -> dict[str, float]:
        outbox = self._outbox
        return {
            **self.counts,
            "connected": int(self.session is not None),
            "publishing": int(self.publishing),
            "topics_not_accepted": self._not_accepted(),
            "changes_stored": outbox.stored,
            "changes_held": outbox.held,
            "changes_unsettled": outbox.unsettled,
            "changes_settled_early_total": outbox.settled_early,
            "changes_dropped_total": outbox.dropped + (0 if self.feed is None else self.feed.dropped),
            "file_bytes": outbox.queue.size,
            "damaged_files_total": outbox.queue.database.set_aside,
        }

    def _not_accepted(self) -> int:
        if not self.session:
            return 0
        return len(self._records[self.broker].refused().keys() | self.session.unconfirmed.keys())

    def _is_active(self) -> bool:
        return is_active(self.bridge.redundancy)

    def _note_partner(self) -> None:
        redundancy = self.bridge.redundancy
        if redundancy is None or redundancy.role not in (Role.STANDBY, Role.ACTIVE):
            self._follows_partner = False
        elif redundancy.role is Role.STANDBY and any(partner.role is Role.ACTIVE for partner in redundancy.partners):
            self._follows_partner = True

    def _follow_role(self) -> None:
        self._note_partner()
        active, feed = self._is_active(), self.feed
        if active:
            self._activated.set()
        if active == self._was_active or feed is None:
            return
        self._was_active = active
        self._trouble.clear()
        feed.take()  # what the tags do on a standby is not what the plant does
        if active:
            self._store(feed.present() if self._gap_stored else [])
            return
        # Where no will tells the subscribers, the last stored values must not seem to hold from now on.
        self._gap_stored = not self.publishing
        if self._gap_stored:
            self._outbox.store(worth_storing((tag, self._active_at, NOT_RECORDED, None) for tag in feed.tags))
        self._stop_connecting()

    def _stop_connecting(self) -> None:
        if connecting := self._connecting:
            self._connecting = None  # a second cancel would interrupt its clean-up
            connecting.cancel()

    def _store(self, changes: list[Change]) -> None:
        if self._is_active():
            self._active_at = time.time()
            if changes:
                self._outbox.store(worth_storing(changes))

    async def _connect_while_active(self, feed: Feed) -> None:
        while not self._stopping.is_set():
            while not self._is_active():
                self._activated.clear()
                await self._activated.wait()
            connecting = self._connecting = asyncio.create_task(self._try_brokers(feed))
            try:
                await asyncio.wait([connecting])
            finally:
                self._stop_connecting()
                await asyncio.wait([connecting])

    async def _keep_storing(self, feed: Feed) -> None:
        while not self._stopping.is_set():
            self._store([] if self.session and self.session.takes_changes else feed.take())
            await self._outbox.persist()
            await self._pause(STORE_EVERY)

    async def _try_brokers(self, feed: Feed) -> None:
        backoff = Backoff()
        for broker in itertools.cycle(self._common.broker):
            self.broker, self._since = broker, 0.0
            began, delivered = time.monotonic(), self._delivered()
            try:
                await self._use_broker(feed)
            except Exception as error:
                log.exception("a session with a broker failed", server=self._section)
                self._report(f"was left after an internal error ({error!r})")
            lasted = time.monotonic() - began
            if self._since and (lasted > STEADY or self._delivered() > delivered):
                backoff.reset()
            if lasted > LONG_STEADY:
                self._records[broker].patience = 1
            await self._pause(backoff.next())
            if self._stopping.is_set() or not self._is_active():
                return

    def _delivered(self) -> int:
        return self.counts["changes_forwarded_total"]

    async def _use_broker(self, feed: Feed) -> None:
        identity = Identity(self._client_id, self._login, self.will(), self._is_active)
        link = BrokerLink(self._common, self._records[self.broker], identity, qos=self._qos)
        session = None
        follows_partner, self._follows_partner = self._follows_partner, False
        try:
            await link.open()
            self.counts["connections_total"] += 1
            self._since = time.time()
            session = self.session = await self.make_session(Resources(link, feed, self._outbox, self.counts))
            session.follows_partner = follows_partner
            reported = self._trouble.pop(self.broker, None)
            log.info("connected to a broker", server=self._section, broker=str(self.broker), protocol=link.version)
            await session.run()
            self._said_goodbye = session.publishing
        except LinkLost as lost:
            if session and reported and not session.publishing:
                self._trouble[self.broker] = reported  # the same trouble is logged once
            self._report(link.explain(lost))
        finally:
            self.session = None
            link.close()
            if session:
                session.give_back()

    def _report(self, reason: str) -> None:
        if not self._is_active():
            return
        if self._trouble.get(self.broker) != reason:
            log.warning(f"{self._section}: {self.broker} {reason}. Changes are stored meanwhile.")
        self._trouble[self.broker] = reason

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stopping.wait()
