"""One MQTT connection with a clean session, on the event loop. All that touches paho-mqtt is here."""

import asyncio
import contextlib
import socket
import ssl
import threading
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from bridge.broker_settings import Broker, BrokerSettings
from bridge.mqtt.credentials import Credentials
from bridge.signals import Signal

_LARGEST_PACKET = 268_435_455
_MAX_UNACKNOWLEDGED = 100
_BAD_LOGIN, _NOT_AUTHORIZED, _UNSUPPORTED_VERSION, _RETAIN_NOT_SUPPORTED = 0x86, 0x87, 0x84, 0x9A
_OTHER_ERROR, _TOO_LARGE = 0x83, 0x95


class Cause(Enum):
    """The cause of a lost connection, as far as it decides what is tried next."""

    UNREACHABLE = auto()
    SILENT = auto()
    CLOSED = auto()
    LOGIN = auto()
    VERSION = auto()
    RETAIN = auto()
    OTHER = auto()


_REFUSALS = {
    _BAD_LOGIN: Cause.LOGIN,
    _NOT_AUTHORIZED: Cause.LOGIN,
    _UNSUPPORTED_VERSION: Cause.VERSION,
    _RETAIN_NOT_SUPPORTED: Cause.RETAIN,
}


class LinkLost(Exception):
    """The connection has ended. The text says why, in words that follow the broker's address."""

    def __init__(self, reason: str, cause: Cause = Cause.OTHER) -> None:
        super().__init__(reason)
        self.cause = cause


class Message(NamedTuple):
    """A message to or from a broker."""

    topic: str
    payload: bytes
    retained: bool = False

    @property
    def size(self) -> int:
        """The bytes of its PUBLISH packet, at most."""
        return len(self.topic.encode()) + len(self.payload) + 10


class Identity(NamedTuple):
    """The identity is what a client tells the broker as it connects."""

    client_id: str
    login: Credentials
    will: Message
    may_speak: Callable[[], bool] = lambda: True
    """Asked before each message. When a redundant bridge is no longer active, its connection ends in silence."""


class _Client(paho.Client):
    def _handle_pubackcomp(self, cmd: Any) -> Any:
        # mosquitto 2.0 refuses a message above its message_size_limit with a code that the specification does not
        # allow in a PUBACK (observed). paho would drop the connection for that.
        packet = self._in_packet["packet"]
        if len(packet) > 2 and packet[2] == _TOO_LARGE:
            packet[2] = _OTHER_ERROR
        return super()._handle_pubackcomp(cmd)

    def _handle_on_message(self, message: paho.MQTTMessage) -> None:
        # paho looks for a callback by topic, which leaves a reference cycle for each message. Those of a large reload
        # would be frozen with the new tags, and never freed.
        if self.on_message:
            self.on_message(self, None, message)


class Connection:
    """A connection sends at once, and tells of the broker's answers through its signals. `close` follows any use."""

    def __init__(self, settings: BrokerSettings, broker: Broker, identity: Identity, *, version_5: bool) -> None:
        self.version_5 = version_5
        self.lost: LinkLost | None = None
        self.heard_at = self.spoke_at = time.monotonic()
        self.mid_packet_at = 0.0
        """When bytes last came that did not end a packet."""
        # An MQTT 5 broker may lower these.
        self.keepalive = round(settings.keepalive)
        self.max_packet = _LARGEST_PACKET
        self.max_unacknowledged = _MAX_UNACKNOWLEDGED
        self.max_qos = 1
        self.acknowledged: Signal[[int, str]] = Signal()
        """A publish's packet ID, and the reason if it was refused."""
        self.unsubscribed: Signal[[int]] = Signal()
        self.received: Signal[[Message]] = Signal()
        self._timeout = settings.timeout
        self._broker = broker
        self._may_speak = identity.may_speak
        self._loop = asyncio.get_running_loop()
        self._changed = asyncio.Event()
        self._accepted = False
        self._packets = 0
        self._subscribed: dict[int, list[Any]] = {}
        self._descriptor: int | None = None
        self._writing = False
        self._client = client = _Client(
            CallbackAPIVersion.VERSION2,
            identity.client_id,
            protocol=paho.MQTTv5 if version_5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = settings.timeout
        client.max_inflight_messages = 0
        client.will_set(identity.will.topic, identity.will.payload, 1, identity.will.retained)
        if settings.username:
            client.username_pw_set(settings.username, identity.login.password)
        if broker.tls:
            client.tls_set_context(identity.login.tls)

    async def open(self) -> None:
        """Raises `LinkLost`."""
        if not self._may_speak():
            raise LinkLost("was left", Cause.UNREACHABLE)
        connected: asyncio.Future[Exception | None] = self._loop.create_future()
        threading.Thread(target=self._connect, args=[connected], name="mqtt-connect", daemon=True).start()
        try:
            async with asyncio.timeout(self._timeout):
                error = await connected
        except TimeoutError:
            raise LinkLost(self.silence(self._timeout), Cause.UNREACHABLE) from None
        if error:
            advice = ""
            if isinstance(error, ssl.SSLCertVerificationError):
                advice = ". Check tls.ca, and that the certificate has this host name"
            raise LinkLost(f"cannot be reached ({error}){advice}", Cause.UNREACHABLE)
        self._attach()
        await self._answer(lambda: self._accepted)

    async def subscribe(self, topics: list[str], qos: int) -> list[str]:
        """Returns those that the broker refused. Raises `LinkLost`."""
        packet_id = self._client.subscribe([(topic, qos) for topic in topics])[1] or 0
        self._sent()
        await self._answer(lambda: packet_id in self._subscribed)
        codes = self._subscribed.pop(packet_id)
        return [topic for topic, code in zip(topics, codes, strict=False) if code.is_failure]

    def publish(self, message: Message, qos: int) -> int:
        """Returns the packet ID."""
        if not self._may_speak():
            self.close()
        packet_id = self._client.publish(message.topic, message.payload, qos, message.retained).mid
        self._sent()
        return packet_id

    def unsubscribe(self, topic: str) -> int:
        packet_id = self._client.unsubscribe(topic)[1] or 0
        self._sent()
        return packet_id

    def disconnect(self) -> None:
        """The broker then discards the will."""
        self._client.disconnect()

    async def until(self, condition: Callable[[], object]) -> None:
        """The condition is tested whenever the broker is heard, and at `wake`. Raises `LinkLost`."""
        while not condition():
            if self.lost:
                raise self.lost
            self._changed.clear()
            await self._changed.wait()

    def wake(self) -> None:
        self._changed.set()

    def fail(self, lost: LinkLost) -> None:
        self.lost = self.lost or lost
        self.wake()

    def close(self) -> None:
        """Drop the connection. The broker publishes the will, unless `disconnect` came first."""
        if self._descriptor is not None:
            self._close_socket()
        self.fail(LinkLost("was left"))

    @staticmethod
    def silence(seconds: float) -> str:
        return f"gave no answer within {seconds:.3g} s. Check the network, and mqtt:// or mqtts://"

    async def _answer(self, condition: Callable[[], object]) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self.until(condition)
        except TimeoutError:
            raise LinkLost(self.silence(self._timeout), Cause.SILENT) from None

    def _connect(self, connected: asyncio.Future[Exception | None]) -> None:
        """This runs in a thread, which cannot be stopped. If nobody waits for it any more, its socket is closed."""

        def hand_over(error: Exception | None) -> None:
            if connected.done():
                self._close_socket()
            else:
                connected.set_result(error)

        failure = None
        try:
            self._client.connect(*self._broker.address, self.keepalive)
        except (OSError, ValueError) as error:
            failure = error
        try:
            self._loop.call_soon_threadsafe(hand_over, failure)
        except RuntimeError:  # the loop has ended
            self._close_socket()

    def _close_socket(self) -> None:
        self._client._sock_close()  # paho has no public way to leave without DISCONNECT

    def _attach(self) -> None:
        client, stream = self._client, self._client.socket()
        if not isinstance(stream, socket.socket):
            raise LinkLost("closed the connection at once", Cause.CLOSED)
        with contextlib.suppress(OSError):
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_publish = self._on_publish
        client.on_message = self._on_message
        client.on_socket_close = self._detach
        self._descriptor = stream.fileno()
        self._loop.add_reader(self._descriptor, self._read, stream)
        self._sent()

    def _detach(self, *_: object) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None

    def _read(self, stream: socket.socket) -> None:
        if self._descriptor is None:
            return
        packets = self._packets
        self.heard_at = time.monotonic()
        try:
            self._client.loop_read()
        except (ValueError, LookupError, paho.MQTTException) as error:  # type: ignore[attr-defined]
            self.fail(LinkLost(f"sent something that is not MQTT ({error})", Cause.CLOSED))
            self._close_socket()
        if packets == self._packets:
            self.mid_packet_at = self.heard_at
        if self._descriptor is not None and isinstance(stream, ssl.SSLSocket) and stream.pending():
            self._loop.call_soon(self._read, stream)
        self._watch_writing()
        self.wake()

    def _write(self) -> None:
        if not self._may_speak():
            self.close()
            return
        self._client.loop_write()
        self._watch_writing()

    def _sent(self) -> None:
        self.spoke_at = time.monotonic()
        self._watch_writing()

    def _watch_writing(self) -> None:
        wanted = self._client.want_write()
        if self._descriptor is None or wanted == self._writing:
            return
        self._writing = wanted
        if wanted:
            self._loop.add_writer(self._descriptor, self._write)
        else:
            self._loop.remove_writer(self._descriptor)

    def _on_connect(self, _client: object, _data: object, _flags: object, code: Any, properties: Any) -> None:
        if code.is_failure:
            cause = _REFUSALS.get(code.value, Cause.OTHER)
            if cause is Cause.VERSION:
                self.fail(LinkLost("does not speak this version of MQTT. Check `protocol`", cause))
            else:
                self.fail(LinkLost(f"refused the login ({code}). Check username, password and client_id", cause))
            return
        self._accepted = True
        self.keepalive = getattr(properties, "ServerKeepAlive", 0) or self.keepalive
        self.max_packet = getattr(properties, "MaximumPacketSize", self.max_packet)
        self.max_unacknowledged = getattr(properties, "ReceiveMaximum", self.max_unacknowledged)
        self.max_qos = min(getattr(properties, "MaximumQoS", 1), 1)

    def _on_disconnect(self, _client: object, _data: object, flags: Any, code: Any, _properties: object) -> None:
        reason = "closed the connection"
        if flags.is_disconnect_packet_from_server and code.is_failure:
            reason += f" ({code})"
        self.fail(LinkLost(reason, Cause.CLOSED))

    def _on_subscribe(self, _client: object, _data: object, packet_id: int, codes: list[Any], _: object) -> None:
        self._subscribed[packet_id] = codes

    def _on_unsubscribe(self, _client: object, _data: object, packet_id: int, *_: object) -> None:
        self._packets += 1
        self.unsubscribed.emit(packet_id)

    def _on_publish(self, _client: object, _data: object, packet_id: int, code: Any, _properties: object) -> None:
        """paho also calls this when it has written a message of QoS 0, whose ID nobody waits for."""
        self._packets += 1
        self.acknowledged.emit(packet_id, str(code) if code.is_failure else "")

    def _on_message(self, _client: object, _data: object, message: paho.MQTTMessage) -> None:
        self._packets += 1
        self.received.emit(Message(message.topic, bytes(message.payload), message.retain))
