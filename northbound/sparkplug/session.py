"""One connection to one broker, from its subscriptions to its NDEATH.

- With a primary host, nothing is published until its STATE says online.
- When the host goes offline, the node publishes NDEATH and leaves.
- A host that is online anew, or a rebirth request, means that messages were missed. DATA stops at once. Then the
  births, and all that is not settled, go out again.
"""

import asyncio
import math
import time

import structlog

from bridge.broker import REPLAY_DELAY, LinkLost, Message, Resources
from bridge.server import BridgeView
from northbound.sparkplug import codec
from northbound.sparkplug.catalog import Catalog
from northbound.sparkplug.commands import CommandGate
from northbound.sparkplug.host import PrimaryHost
from northbound.sparkplug.names import NODE, Verb, state_topic, topic
from northbound.sparkplug.publisher import Publisher
from northbound.sparkplug.settings import SparkplugSettings

BIRTH_SPACING = 1.0
MAX_MESSAGE_BYTES = 2**20
log = structlog.get_logger()


class NodeSession(Publisher):
    """The node's session decides when to publish, and acts on the messages of the host."""

    def __init__(
        self, settings: SparkplugSettings, bridge: BridgeView, resources: Resources, host: PrimaryHost, bd_seq: int
    ) -> None:
        super().__init__(settings, bridge, resources, bd_seq)
        self._host = host
        self._gate = CommandGate(settings, bridge, f"sparkplug:{self.link.record.broker.address}", self.counts)
        self._tags_changed = True
        self._resend_asked = False
        self._leaving = ""
        """Why the node leaves this broker."""
        self._wake = asyncio.Event()
        self._born_at = self._resent_at = -math.inf

    def finish(self) -> None:
        super().finish()
        self._wake.set()

    def give_back(self) -> None:
        self.counts["messages_dropped_total"] += self.link.overflowed
        if self._host_missed_messages:
            self.outbox.repeat_unsettled()
        super().give_back()

    async def speak(self) -> None:
        disconnect = self.feed.tags_changed.connect(self._note_changed_tags)
        try:
            await self._subscribe()
            await self._wait_for_host()
            if not (self.stopping or self._leaving):
                await self._publish()
        finally:
            disconnect()
        if not self._leaving:
            await self.link.wait_for_fates()
            if self.takes_changes and not self._host_missed_messages:
                self.settle_all()
        death = Message(topic(self.settings, Verb.DEATH), codec.node_death(self.bd_seq, time.time()))
        await self.link.say_goodbye(death if self.takes_changes else None)
        if self._leaving:
            raise LinkLost(self._leaving)

    def hear(self, message: Message) -> None:
        try:
            if len(message.payload) > MAX_MESSAGE_BYTES:
                raise codec.Malformed(f"it is larger than {MAX_MESSAGE_BYTES} bytes")
            if message.topic == state_topic(self.settings.primary_host or ""):
                self._hear_host(codec.decode_state(message.payload))
            elif message.topic == topic(self.settings, Verb.COMMAND):
                self._hear_command(message, NODE)
            elif message.topic == topic(self.settings, Verb.COMMAND, device := message.topic.rpartition("/")[2]):
                self._hear_command(message, device)
        except codec.Malformed as error:
            self.counts["messages_malformed_total"] += 1
            log.warning("a Sparkplug message is ignored", topic=message.topic[:200], reason=str(error))

    @property
    def _host_missed_messages(self) -> bool:
        return self._resend_asked or self._host.is_new

    async def _subscribe(self) -> None:
        """DCMD also where nothing may be written, so that the audit log shows who tried."""
        settings = self.settings
        own = [topic(settings, verb) for verb in (Verb.BIRTH, Verb.DATA)]
        own += [topic(settings, verb, "+") for verb in (Verb.BIRTH, Verb.DATA, Verb.DEATH)]
        await self.link.ask_for_echoes(own)
        state = [state_topic(settings.primary_host)] if settings.primary_host else []
        topics = [topic(settings, Verb.COMMAND), topic(settings, Verb.COMMAND, "+"), *state]
        for refused in await self.link.subscribe(topics):
            if refused in state:
                raise LinkLost(f"does not let this node subscribe to {refused}. Check its access rules")
            log.warning("the broker does not let this node subscribe", topic=refused)

    async def _wait_for_host(self) -> None:
        try:
            async with asyncio.timeout(self.settings.timeout if len(self.settings.broker) > 1 else None):
                while not (self._host.online or self.stopping or self._leaving):
                    await self._wake.wait()
                    self._wake.clear()
        except TimeoutError:
            self._leaving = f"does not have the primary host {self.settings.primary_host}"

    async def _publish(self) -> None:
        self.delay_replay(0 if self.settings.primary_host else REPLAY_DELAY)
        while not self._leaving:
            last = self.stopping
            if self.birth_due:
                await asyncio.sleep(max(self._born_at + BIRTH_SPACING - time.monotonic(), 0))
                await self._prepare_births()
                if self._leaving:
                    return
            await self.send_present()
            if last:
                return
            replayed = await self.send_stored()
            if not self._host_missed_messages:
                self.settle()
            if not (replayed or self.birth_due):
                await self.wait_for_changes()
            if not self._leaving:
                await self.finish_round()

    async def _prepare_births(self) -> None:
        while self._tags_changed:
            self._tags_changed = False
            self.catalog = await asyncio.to_thread(Catalog, self.settings, list(self.feed.tags))
        if self._leaving:
            return
        self._born_at = time.monotonic()
        if self._host_missed_messages:
            if self.takes_changes:
                self._resent_at = self._born_at
            self._resend_asked = False
            self.outbox.repeat_unsettled()
        self._host.note_births()
        self.forget_births()
        self.birth_due = False
        self.takes_changes = True
        self.counts["births_total"] += 1

    def _note_changed_tags(self) -> None:
        self.birth_due = self._tags_changed = True

    def _hear_host(self, state: codec.HostState) -> None:
        was_online = self._host.online
        self._host.hear(state)
        if was_online and not self._host.online:
            self._leaving = f"says that the primary host {self._host.name} is offline"
        if self._host.is_new:
            self.birth_due = True
        self._wake.set()
        self.feed.has_changes.set()

    def _hear_command(self, message: Message, owner: str) -> None:
        command = codec.decode_command(message.payload)
        if owner == NODE:
            asked = any(order.name == codec.REBIRTH and order.raw is True for order in command.orders)
            if asked and not message.retained and self.takes_changes:
                self.birth_due = True
                # Not at each request: a host that keeps asking would keep the backlog from ever ending.
                if time.monotonic() >= self._resent_at + 2 * self.settings.resend:
                    self._resend_asked = True
                self.feed.has_changes.set()
            command = command._replace(orders=[order for order in command.orders if order.name != codec.REBIRTH])
        if command.orders:
            may_command = owner in self.born and not (self.stopping or self._leaving)
            self._gate.execute(command, owner, message.retained, self.catalog if may_command else None)
