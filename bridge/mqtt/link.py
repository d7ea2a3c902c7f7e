"""Publishes over one connection at the pace of the link, and finds out what became of each message.

Only two things show that a broker has accepted a message:

- Its reason code in MQTT 5, which takes QoS 1.
- The *echo*: the bridge subscribes to its own topics, and the broker delivers the message back.

An acknowledgement in MQTT 3.1.1 shows nothing: a broker may send it for a message that it denies [MQTT-3.3.5-2].
A *ping* here is an UNSUBSCRIBE of an unused topic. Its answer shows that the broker has read all before it, so
that a missing echo is not just late.
"""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from enum import Enum, auto

from bridge.broker_settings import BrokerSettings, Confirm, MqttVersion
from bridge.mqtt.broker_record import BrokerRecord
from bridge.mqtt.connection import Cause, Connection, Identity, LinkLost, Message

MAX_RECEIVED = 1000
"""Messages that wait to be looked at."""
SMALL_MESSAGE = 1000
"""Any broker is taken to allow this many bytes."""
ECHO_GRACE = 1.0
"""How long an echo may come after the answer to a later ping."""
SLOW_LINK = 2000
"""Bytes a second. A message gets the time that it needs at this rate, on top of `timeout`."""
_TICK = 0.25
_TURN = 0.003
"""How long publishing may hold the event loop."""
_QUEUEING = 0.5
"""The window grows while answers take at most this much longer than the quickest one."""
_SMALLEST_WINDOW, _LARGEST_WINDOW = 2000, 1_000_000
_MOST_PATIENCE = 16
_CLOSES_TO_BLAME = 2


class Fate(Enum):
    """What became of a message."""

    OPEN = auto()
    ACCEPTED = auto()
    REFUSED = auto()
    UNCONFIRMED = auto()
    """The broker has read it, and gave no evidence either way."""


class _Evidence(Enum):
    REASON_CODE = auto()
    ECHO = auto()
    NONE = auto()


@dataclass(eq=False, slots=True)
class Publication:
    """A publication is one message that was given to the link, and its fate."""

    message: Message
    size: int
    on_fate: "Callable[[Publication], None]"
    evidence: _Evidence
    sent_at: float
    read_at: float = math.inf
    """When it became known that the broker has read it."""
    fate: Fate = Fate.OPEN
    reason: str = ""
    """Why it was refused, in words that follow the broker's address."""
    closed_connection: bool = False


class BrokerLink:
    """A link is one connection to one broker. Its coroutines raise `LinkLost`, and `close` follows any use."""

    def __init__(self, settings: BrokerSettings, record: BrokerRecord, identity: Identity, *, qos: int) -> None:
        """`qos` is that of the server's protocol. The link goes from 0 to 1 if only that brings evidence."""
        self.record = record
        self.overflowed = 0
        """Messages that came faster than they were looked at."""
        self.window = _SMALLEST_WINDOW
        """The bytes that may be on their way."""
        self._settings = settings
        self._identity = identity
        self._qos = qos
        self._connection = self._make_connection(version_5=settings.protocol is not MqttVersion.V3)
        self._timer: asyncio.TimerHandle | None = None
        self._inbox: deque[Message] = deque()
        self._own_topics: set[str] = set()
        self._open: deque[Publication] = deque()
        """Oldest first. The first has no fate yet."""
        self._unread: deque[Publication] = deque()
        self._unread_bytes = 0
        self._by_packet_id: dict[int, Publication] = {}
        self._awaiting_echo: dict[str, deque[Publication]] = {}
        """By topic, oldest first."""
        self._unpinged: list[Publication] = []
        self._pings: dict[int, tuple[float, list[Publication]]] = {}
        self._quickest = math.inf
        self._echoed_at = self._turn_ends = 0.0

    @property
    def heard_at(self) -> float:
        return self._connection.heard_at

    @property
    def has_reason_codes(self) -> bool:
        return self._connection.version_5 and self._connection.max_qos > 0

    @property
    def version(self) -> MqttVersion:
        return MqttVersion.V5 if self._connection.version_5 else MqttVersion.V3

    @property
    def max_packet(self) -> int:
        return self._connection.max_packet

    async def open(self) -> None:
        while True:
            try:
                await self._connection.open()
                break
            except LinkLost as lost:
                self._connection.close()
                self._connection = self._another_way(lost)
        connection = self._connection
        self.record.has_version_5 = connection.version_5
        self.record.note_new_connection()
        connection.acknowledged.connect(self._on_acknowledged)
        connection.unsubscribed.connect(self._on_ping_answered)
        connection.received.connect(self._on_received)
        self._tick()

    async def subscribe(self, topics: list[str]) -> list[str]:
        """Returns those that the broker refused."""
        return await self._connection.subscribe(topics, 1)

    async def ask_for_echoes(self, topics: list[str]) -> None:
        """Subscribe to the server's own topics, if the echo will be needed."""
        if not self._prefers_reason_codes:
            await self._subscribe_to_own(topics)

    async def ask_for_wills(self) -> None:
        """Have `messages` also bring a will that is the same as this link's, which can only be a partner's."""
        await self._subscribe_to_own([self._identity.will.topic])

    async def _subscribe_to_own(self, topics: list[str]) -> None:
        if self._settings.confirm is Confirm.NONE:
            return
        if self.record.closes_on_subscribing >= _CLOSES_TO_BLAME and not self.record.has_subscribed:
            return
        try:
            await self._connection.subscribe(topics, 0)
        except LinkLost as lost:
            if lost.cause is Cause.CLOSED:  # some brokers deny a subscription in this way
                self.record.closes_on_subscribing += 1
            raise
        self.record.has_subscribed = True

    async def wait_for_room(self) -> None:
        """Call this before each `publish`. It also gives other tasks their turn.

        Not for each message: on a busy loop, one message a turn would fall ever further behind the changes.
        """
        if time.monotonic() > self._turn_ends:
            await asyncio.sleep(0)
            self._turn_ends = time.monotonic() + _TURN
        if not self._has_room():
            self._ping_for_open_messages()
            await self._connection.until(self._has_room)
        if self._connection.lost:
            raise self._connection.lost

    def publish(
        self, message: Message, on_fate: Callable[[Publication], None], *, want_reason: bool = False
    ) -> Publication:
        """`on_fate` is called once, unless the connection is lost first."""
        evidence = self._choose_evidence(want_reason)
        publication = Publication(message, message.size, on_fate, evidence, time.monotonic())
        if publication.size > self.max_packet:
            publication.read_at = publication.sent_at
            limit = f"allows messages of {self.max_packet:,} bytes, and {message.topic} has {publication.size:,}"
            self._decide(publication, Fate.REFUSED, limit)
            return publication
        self._own_topics.add(message.topic)
        self._open.append(publication)
        self._unread.append(publication)
        self._unread_bytes += publication.size
        if evidence is _Evidence.ECHO:
            self._awaiting_echo.setdefault(message.topic, deque()).append(publication)
        qos = 1 if evidence is _Evidence.REASON_CODE else min(self._qos, self._connection.max_qos)
        packet_id = self._connection.publish(self._as_allowed(message), qos)
        if qos:
            self._by_packet_id[packet_id] = publication
        else:
            self._unpinged.append(publication)
        return publication

    async def wait_for_fates(self) -> None:
        """Returns when all that was published has its fate."""
        self._ping_for_open_messages()
        await self._connection.until(lambda: not self._open)

    def ping(self) -> None:
        packet_id = self._connection.unsubscribe(f"{self._identity.will.topic}/ping")
        self._pings[packet_id] = time.monotonic(), self._unpinged
        self._unpinged = []

    def ping_if_quiet(self, seconds: float) -> None:
        if not (self._pings or self._unread) and time.monotonic() > self.heard_at + seconds:
            self.ping()

    async def messages(self) -> AsyncIterator[Message]:
        """All but the echoes. It ends only by `LinkLost`."""
        while True:
            await self._connection.until(lambda: self._inbox)
            yield self._inbox.popleft()

    async def say_goodbye(self, last: Message | None) -> None:
        """Publish what the will would say, and leave so that the broker discards the will."""
        connection = self._connection
        if last:
            answered: set[int] = set()
            connection.acknowledged.connect(lambda packet_id, _reason: answered.add(packet_id))
            await connection.until(lambda: len(self._by_packet_id) < connection.max_unacknowledged)
            packet_id = connection.publish(self._as_allowed(last), connection.max_qos)
            self.ping()  # so that a silent broker is noticed
            await connection.until(lambda: packet_id in answered and not self._pings)
        connection.disconnect()

    def explain(self, lost: LinkLost) -> str:
        """The reason for a lost connection. A message on which it closes again and again is refused."""
        if lost.cause is not Cause.CLOSED:
            return str(lost)
        suspect = next((each for each in self._open if each.fate is Fate.OPEN and each.read_at == math.inf), None)
        record = self.record
        if suspect and (suspect.size > record.largest_accepted or suspect.message.topic not in record.accepted_topics):
            topic = suspect.message.topic
            reason = f"{lost} on {topic}, which has {suspect.size:,} bytes. Check its size limit and access rules"
            record.closes[topic] += 1
            if record.closes[topic] >= _CLOSES_TO_BLAME:
                suspect.closed_connection = True
                self._decide(suspect, Fate.REFUSED, reason)
            return reason
        return f"{lost}. If that repeats, check the network, and that no other client has the same client_id"

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._connection.close()

    def _make_connection(self, *, version_5: bool) -> Connection:
        identity = self._identity._replace(will=self._as_allowed(self._identity.will))
        return Connection(self._settings, self.record.broker, identity, version_5=version_5)

    def _as_allowed(self, message: Message) -> Message:
        return message if self.record.retains else message._replace(retained=False)

    def _another_way(self, lost: LinkLost) -> Connection:
        """The connection to try at once after one that was not accepted. Raises `lost` if there is none."""
        if lost.cause is Cause.RETAIN and self.record.retains:
            self.record.retains = False
            return self._make_connection(version_5=True)
        if not self._connection.version_5 or self._settings.protocol is MqttVersion.V5:
            raise lost
        # Old brokers should say that they lack the version. Some just close the connection, or keep silent.
        unclear = lost.cause in (Cause.CLOSED, Cause.SILENT, Cause.OTHER)
        if lost.cause is Cause.VERSION or (unclear and not self.record.has_version_5):
            return self._make_connection(version_5=False)
        if unclear:
            self.record.has_version_5 = False  # the broker may have been replaced
        raise lost

    @property
    def _prefers_reason_codes(self) -> bool:
        return self.has_reason_codes and (self._qos > 0 or self._settings.confirm is Confirm.ACK)

    def _choose_evidence(self, want_reason: bool) -> _Evidence:
        if self._prefers_reason_codes:
            return _Evidence.REASON_CODE
        if self._settings.confirm is Confirm.NONE:
            return _Evidence.NONE
        if self.has_reason_codes and (want_reason or self.record.unechoed):
            return _Evidence.REASON_CODE
        return _Evidence.ECHO

    def _has_room(self) -> bool:
        return self._unread_bytes < self.window and len(self._by_packet_id) < self._connection.max_unacknowledged

    def _ping_for_open_messages(self) -> None:
        if any(publication.fate is Fate.OPEN for publication in self._unpinged):
            self.ping()
        self._unpinged = []

    def _on_acknowledged(self, packet_id: int, refusal: str) -> None:
        publication = self._by_packet_id.pop(packet_id, None)
        if publication is None:
            return
        self._note_read(publication)
        if refusal:
            topic = publication.message.topic
            reason = f"refused {topic}, which has {publication.size:,} bytes ({refusal})"
            self._decide(publication, Fate.REFUSED, f"{reason}. Check its access rules and limits")
        elif publication.evidence is not _Evidence.ECHO:
            self._decide(publication, Fate.ACCEPTED)

    def _on_ping_answered(self, packet_id: int) -> None:
        if packet_id not in self._pings:
            return
        for publication in self._pings.pop(packet_id)[1]:
            self._note_read(publication)
            if publication.evidence is _Evidence.NONE:
                self._decide(publication, Fate.ACCEPTED)

    def _on_received(self, message: Message) -> None:
        will = self._identity.will
        if message.topic not in self._own_topics or (message.topic, message.payload) == (will.topic, will.payload):
            if len(self._inbox) < MAX_RECEIVED:
                self._inbox.append(message)
            else:
                self.overflowed += 1
        elif not message.retained:
            self._on_echo(message)

    def _on_echo(self, message: Message) -> None:
        if message.topic in self.record.unechoed:
            self.record.unechoed.remove(message.topic)
            self.record.echo_patience = min(self.record.echo_patience * 2, _MOST_PATIENCE)
        waiting = self._awaiting_echo.get(message.topic, deque())
        echoed = next((each for each in waiting if each.message.payload == message.payload), None)
        if echoed is None:
            return
        while waiting[0] is not echoed:  # a broker keeps the order within a topic, so these will not come
            self._note_read(waiting[0])
            self._decide(waiting[0], Fate.UNCONFIRMED)
        if echoed is self._open[0]:
            self._echoed_at = time.monotonic()
        self._note_read(echoed)
        self._decide(echoed, Fate.ACCEPTED)

    def _note_read(self, publication: Publication) -> None:
        if publication.read_at < math.inf:
            return
        publication.read_at = time.monotonic()
        delay = publication.read_at - publication.sent_at
        self._quickest = min(self._quickest, delay)
        if delay > self._quickest + _QUEUEING:
            self.window = max(self.window - publication.size // 2, _SMALLEST_WINDOW)
        elif self._unread_bytes >= self.window // 2:
            self.window = min(self.window + publication.size // 2, _LARGEST_WINDOW)
        self._unread_bytes -= publication.size
        while self._unread and self._unread[0].read_at < math.inf:
            self._unread.popleft()

    def _decide(self, publication: Publication, fate: Fate, reason: str = "") -> None:
        if publication.fate is not Fate.OPEN:
            return
        publication.fate, publication.reason = fate, reason
        topic = publication.message.topic
        if waiting := self._awaiting_echo.get(topic):
            with contextlib.suppress(ValueError):
                waiting.remove(publication)
            if not waiting:
                del self._awaiting_echo[topic]
        while self._open and self._open[0].fate is not Fate.OPEN:
            self._open.popleft()
        if fate is Fate.ACCEPTED:
            self.record.accepted_topics.add(topic)
            self.record.largest_accepted = max(self.record.largest_accepted, publication.size)
            self.record.closes.pop(topic, None)
        elif fate is Fate.REFUSED:
            self.record.unechoed.discard(topic)
        publication.on_fate(publication)

    def _tick(self) -> None:
        connection, now = self._connection, time.monotonic()
        if connection.lost:
            return
        self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)
        if self._unpinged and now > self._unpinged[0].sent_at + _TICK:
            self._ping_for_open_messages()
        if now > connection.spoke_at + connection.keepalive * 0.75:
            self.ping()
        self.ping_if_quiet(connection.keepalive)
        self._give_up_echoes(now)
        self._check_silence(now)

    def _give_up_echoes(self, now: float) -> None:
        still_coming = max(self._echoed_at, self._connection.mid_packet_at)
        while self._open:
            oldest = self._open[0]
            grace = ECHO_GRACE * self.record.echo_patience
            if oldest.message.topic in self.record.unechoed:
                grace = _TICK
            if now < max(oldest.read_at, still_coming) + grace:
                return
            self.record.unechoed.add(oldest.message.topic)
            self._decide(oldest, Fate.UNCONFIRMED)
            self._connection.wake()

    def _check_silence(self, now: float) -> None:
        asked = [sent_at for sent_at, _ in self._pings.values()]
        allowed = self._settings.timeout
        if self._unread:
            asked.append(self._unread[0].sent_at)
            allowed = (allowed + self._unread[0].size / SLOW_LINK) * self.record.patience
        if asked and now > max(min(asked), self.heard_at) + allowed:
            if self._unread:
                self.record.patience = min(self.record.patience * 2, _MOST_PATIENCE)
            self._connection.fail(LinkLost(Connection.silence(allowed), Cause.SILENT))
