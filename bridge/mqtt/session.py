"""What every server does on one connection: it sends parcels of changes, and acts on the fate of each message."""

import asyncio
import contextlib
import math
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from typing import NamedTuple

import structlog

from bridge.broker_settings import BrokerSettings, Replay
from bridge.feed import Change, Feed
from bridge.mqtt.connection import Message
from bridge.mqtt.link import BrokerLink, Fate, Publication
from bridge.mqtt.outbox import Outbox, Parcel, worth_storing

GATHER = 0.02
"""How long a change waits for others to share its message."""
IDLE = 0.25
BEHIND = 1.0
"""A session that has taken no changes for this long is behind them."""
PING_EVERY = 1.0
"""While changes wait to be settled."""
REPLAY_DELAY = 5.0
RESEND_SHARE = 0.1
"""When a connection is lost, accepted changes are sent again for at most this share of the time that it lasted.
Otherwise a link that breaks more often than `resend` would carry the same changes for ever."""
_SHORT_CONNECTION = 60.0
_BYTES_OF_A_CHANGE = 50
log = structlog.get_logger()


class Resources(NamedTuple):
    """The resources that a server lends to each of its sessions."""

    link: BrokerLink
    feed: Feed
    outbox: Outbox
    counts: Counter[str]


class BrokerSession(ABC):
    """A session is what a server says on one connection, from its subscriptions to its goodbye."""

    def __init__(self, settings: BrokerSettings, resources: Resources) -> None:
        self.link, self.feed, self.outbox, self.counts = resources
        self.follows_partner = False
        """The broker answered at once after a takeover, so the subscribers are still connected to it."""
        self.takes_changes = False
        """This session takes the feed's changes. At all other times they are stored."""
        self.publishing = False
        """The broker has not refused the session's first message."""
        self.stopping = False
        self.unconfirmed: dict[str, str] = {}
        """By key, the topic of a last message for which the broker gave no evidence."""
        self.in_order = settings.replay is Replay.IN_ORDER
        self._began = self._took_changes_at = time.monotonic()
        self._replay_delay = settings.replay_delay
        self._replay_at = math.inf
        self._caught_up = False

    @abstractmethod
    async def speak(self) -> None:
        """Publish until `stopping`, then say goodbye. Raises `LinkLost`."""

    def hear(self, message: Message) -> None:  # noqa: B027
        """A message has come that is no echo."""

    def finish(self) -> None:
        """Have `run` send the last changes, say goodbye and return."""
        self.stopping = True
        self.feed.has_changes.set()

    async def run(self) -> None:
        """Raises `LinkLost`, unless `finish` ended it."""
        tasks = [asyncio.create_task(self.speak()), asyncio.create_task(self._listen())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            next(task for task in tasks if task in done).result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def give_back(self) -> None:
        """The connection has ended. What may not have arrived goes back into the queue."""
        heard_at, record = self.link.heard_at, self.link.record
        lasted = max(heard_at - self._began, 0)
        if self._caught_up or lasted > _SHORT_CONNECTION:
            record.delay_share = 1
        elif self.publishing:
            record.delay_share /= 2
        self.takes_changes = self.publishing = False
        self.outbox.rewind(heard_at - lasted * RESEND_SHARE)

    def send(
        self, message: Message, key: str, parcel: Parcel | None = None, count: int = 0, *, want_reason: bool = False
    ) -> Publication:
        """Publish a message that has the first `count` changes of the parcel. `link.wait_for_room` comes first.

        If the broker does not accept it, the changes are held until it accepts another message with the same key.
        """
        sent = Parcel(deque(), historical=False)
        if parcel and count:
            sent = self.outbox.sending(parcel, count)
        self.counts["messages_sent_total"] += 1
        return self.link.publish(message, lambda done: self.on_fate(done, key, sent), want_reason=want_reason)

    def hold(self, parcel: Parcel, key: str, count: int | None = None) -> None:
        """Keep the first changes of a parcel, or all, without sending them."""
        self.outbox.hold(self.outbox.sending(parcel, len(parcel.entries) if count is None else count), key)

    def on_fate(self, publication: Publication, key: str, sent: Parcel) -> None:
        if publication.fate is Fate.ACCEPTED:
            sent.accepted_at = self.link.heard_at
            self.counts["changes_forwarded_total" if sent.historical else "changes_sent_total"] += len(sent.entries)
            self.unconfirmed.pop(key, None)
            self.link.record.end_refusal(key)
            if not self.link.record.is_paused(key):
                self.outbox.release(key)
        elif publication.fate is Fate.REFUSED:
            self.counts["messages_refused_total"] += 1
            self.unconfirmed.pop(key, None)
            self.link.record.refuse(key, publication.reason, closes=publication.closed_connection)
            self.outbox.hold(sent, key)
        else:
            self.hold_unconfirmed(publication, key, sent)

    def hold_unconfirmed(self, publication: Publication, key: str, sent: Parcel) -> None:
        self.counts["changes_unconfirmed_total"] += len(sent.entries)
        if self.link.has_reason_codes:
            self.outbox.hold(sent, key)
        else:
            # The broker has probably accepted them. So they too are sent again if it or the host is lost.
            sent.accepted_at = self.link.heard_at
            self.outbox.hold_copy(sent, key)
        self.unconfirmed[key] = publication.message.topic
        if not (self.link.has_reason_codes or self.link.record.warned_of_no_evidence):
            self.link.record.warned_of_no_evidence = True
            log.warning(f"{self.link.record.section}: {self.describe_unconfirmed()}")

    def describe_unconfirmed(self) -> str:
        topic = next(iter(self.unconfirmed.values()))
        return (
            f"{self.link.record.broker} gives no evidence that it accepts {topic}, so the changes also stay in the"
            " store. Let this client publish and subscribe to its own topics, use MQTT 5, or set `confirm: none`."
        )

    def delay_replay(self, default: float) -> None:
        """From now, give subscribers the time to come back to a broker that has restarted."""
        delay = default if self._replay_delay is None else self._replay_delay
        if self.follows_partner:
            delay = 0
        self._replay_at = time.monotonic() + delay * self.link.record.delay_share

    async def finish_round(self) -> None:
        """Call this before `take_changes`, so that no older change has to be stored after those that it stores."""
        if self._is_behind():
            await self.link.wait_for_fates()

    def take_changes(self) -> list[Change]:
        """The feed's changes. If the link has fallen behind, only each tag's latest, and the others are stored.

        Otherwise live values would grow ever older, and a tag that turns Bad would wait behind all of them.
        """
        changes, is_behind = self.feed.take(), self._is_behind()
        self._took_changes_at = time.monotonic()
        if not is_behind:
            return changes
        latest = {change[0]: change for change in changes}
        self.outbox.store(worth_storing(change for change in changes if change is not latest[change[0]]))
        return [change for change in changes if change is latest[change[0]]]

    def _is_behind(self) -> bool:
        return not (self.in_order or self.stopping) and time.monotonic() > self._took_changes_at + BEHIND

    async def take_backlog(self) -> Parcel | None:
        """About as many stored changes as the link carries at once, so that live ones soon have their turn."""
        if not self.outbox.has_backlog:
            self._caught_up = True
            return None
        if time.monotonic() < self._replay_at:
            return None
        return await self.outbox.take_backlog(self.link.window // _BYTES_OF_A_CHANGE)

    def settle(self) -> None:
        self.outbox.settle(self.link.heard_at)
        if self.outbox.awaits_settling:
            self.link.ping_if_quiet(PING_EVERY)

    def settle_all(self) -> None:
        """For a stop in good order: what the broker has accepted is not sent again."""
        self.outbox.settle(math.inf)

    async def wait_for_changes(self) -> None:
        if not self.stopping:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(IDLE):
                    await self.feed.has_changes.wait()
            await asyncio.sleep(GATHER)

    async def _listen(self) -> None:
        async for message in self.link.messages():
            self.hear(message)
