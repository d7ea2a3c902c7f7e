"""A subscription (Part 4). Its rules:

- Each publishing interval, it becomes *due* if it has notifications, has never sent a message, or has been quiet
  for its keep-alive count. It stays due until its session has a Publish request for it.
- A keep-alive names the next sequence number and does not use it up.
- A message is kept until it is acknowledged, or newer ones need its room.
- After its lifetime count of intervals with no Publish request and no other use, it ends, and its session is told.
"""

import asyncio
import math
import sys
import time
from collections import Counter
from collections.abc import Callable

from asyncua import ua

from bridge.live_tags import FreshCopy
from northbound.opcua import limits
from northbound.opcua.sessions import Session
from northbound.opcua.subscriptions.data_items import DataItem
from northbound.opcua.subscriptions.feeds import Feeds
from northbound.opcua.subscriptions.items import Item, Outbox
from northbound.opcua.subscriptions.notifications import Notifications
from northbound.opcua.wire import encoding

Id = ua.ObjectIds
_LAST_SEQUENCE = 2**32 - 1
_ENVELOPE = 64
"""More than a message needs around its notifications."""


class Subscription:
    """A subscription decides when a message is due, numbers the messages and keeps them."""

    def __init__(
        self,
        number: int,
        session: Session,
        feeds: FreshCopy[Feeds],
        on_interval: Callable[["Subscription"], None],
        counts: Counter[str],
    ) -> None:
        self.id = number
        self.session = session
        self._feeds = feeds
        self._on_interval = on_interval
        self._counts = counts
        feeds.get().outboxes[number] = Outbox(session, feeds.get().item_work)
        self.enabled = True
        self.due = False
        self.tally: Counter[str] = Counter()
        """By the names of the fields of SubscriptionDiagnosticsDataType."""
        self.served_at = 0.0
        self.kept: dict[int, bytes] = {}
        self._kept_bytes = 0
        self._sequence = 1
        self._quiet = math.inf
        self._unattended = 0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def outbox(self) -> Outbox:
        """This is the only way to what gets published, and it first turns Bad whatever has become stale."""
        return self._feeds.get().outboxes[self.id]

    def revise(self, wanted: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters) -> bytes:
        """Returns the encoded interval, lifetime count and keep-alive count."""
        low, high = limits.PUBLISHING_INTERVAL
        milliseconds = limits.within(wanted.RequestedPublishingInterval, (low * 1000, high * 1000))
        self.interval = interval = milliseconds / 1000
        self._keep_alive = max(1, min(wanted.RequestedMaxKeepAliveCount, int(limits.MAX_KEEP_ALIVE / interval)))
        lifetime = limits.within(wanted.RequestedLifetimeCount * interval, limits.LIFETIME)
        self._lifetime = max(round(lifetime / interval), 3 * self._keep_alive)
        self._most = wanted.MaxNotificationsPerPublish or sys.maxsize
        self.priority: int = wanted.Priority
        self._next = time.monotonic()
        self._schedule()
        outbox = self.outbox
        outbox.interval = interval
        outbox.apply_to_all(_retime)
        return encoding.double(milliseconds) + encoding.uint32(self._lifetime) + encoding.uint32(self._keep_alive)

    def attend(self) -> None:
        """The client has shown that it still wants this subscription."""
        self._unattended = 0

    def resend(self) -> None:
        """Have the next message hold a value for each item that reports."""
        self.outbox.apply_to_all(_resend)

    def move(self, session: Session) -> None:
        self.session = self.outbox.session = session
        self._quiet = math.inf
        self.attend()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._feeds.get().outboxes.pop(self.id).clear()

    def count_interval(self, attended: bool) -> bool:
        """A publishing interval has ended, with a Publish request waiting or not. False if the lifetime is over."""
        outbox = self.outbox
        self._counts["notifications_dropped"] += outbox.dropped
        self.tally["MonitoringQueueOverflowCount"] += outbox.dropped
        outbox.dropped = 0
        self._unattended = 0 if attended else self._unattended + 1
        self._quiet += 1
        if (self._has_news(outbox) or self._quiet >= self._keep_alive) and not outbox.chores:
            if not (self.due or attended):
                self.tally["LatePublishRequestCount"] += 1
            self.due = True
        return self._unattended < self._lifetime

    def diagnostics(self) -> ua.SubscriptionDiagnosticsDataType:
        outbox = self.outbox
        return ua.SubscriptionDiagnosticsDataType(
            SessionId=self.session.id,
            SubscriptionId=self.id,
            Priority=self.priority,
            PublishingInterval=self.interval * 1000,
            MaxKeepAliveCount=self._keep_alive,
            MaxLifetimeCount=self._lifetime,
            MaxNotificationsPerPublish=0 if self._most == sys.maxsize else self._most,
            PublishingEnabled=self.enabled,
            CurrentKeepAliveCount=int(min(self._quiet, self._keep_alive)),
            CurrentLifetimeCount=self._unattended,
            UnacknowledgedMessageCount=len(self.kept),
            MonitoredItemCount=len(outbox.items),
            DisabledMonitoredItemCount=len(outbox.items) - outbox.enabled_items,
            NextSequenceNumber=self._sequence,
            EventQueueOverflowCount=outbox.events_dropped % 2**32,
            **{name: count % 2**32 for name, count in self.tally.items()},
        )

    def acknowledge(self, sequence: int) -> bool:
        message = self.kept.pop(sequence, b"")
        self._kept_bytes -= len(message)
        return bool(message)

    def next_message(self, room: int) -> bytes:
        """A Publish response, up to the results of its acknowledgements: notifications, or else a keep-alive."""
        room = min(room - _ENVELOPE - 4 * (len(self.kept) + 1), limits.MAX_NOTIFICATION)
        outbox, notifications = self.outbox, []
        if self._may_notify():
            taken = Notifications(outbox, self._most, room)
            self._counts["notifications"] += taken.count
            self.tally["NotificationsCount"] += taken.count
            self.tally["EventNotificationsCount"] += taken.event_count
            self.tally["DataChangeNotificationsCount"] += taken.count - taken.event_count
            notifications = taken.encoded()
        self.tally["PublishRequestCount"] += 1
        message = self._message(notifications)
        if notifications:
            self._keep(message)
        self.due = self._has_news(outbox)
        self._quiet, self.served_at = 0, time.monotonic()
        self.attend()
        return encoding.uint32(self.id) + encoding.numbers(self.kept) + encoding.boolean(self.due) + message

    def last_message(self, status: int) -> bytes:
        """The same, to tell a session that it no longer has this subscription."""
        change = encoding.extension(Id.StatusChangeNotification_Encoding_DefaultBinary, encoding.uint32(status) + b"\0")
        return encoding.uint32(self.id) + encoding.EMPTY + encoding.boolean(False) + self._message([change])

    def _has_news(self, outbox: Outbox) -> bool:
        return bool(outbox.ready or outbox.journal) and self._may_notify()

    def _may_notify(self) -> bool:
        return self.enabled and not self._feeds.get().catching_up

    def _message(self, notifications: list[bytes]) -> bytes:
        return encoding.uint32(self._sequence) + encoding.timestamp(time.time()) + encoding.array(notifications)

    def _keep(self, message: bytes) -> None:
        self.kept[self._sequence] = message
        self._kept_bytes += len(message)
        self._sequence = self._sequence % _LAST_SEQUENCE + 1
        while len(self.kept) > limits.MAX_KEPT_MESSAGES or self._kept_bytes > limits.MAX_KEPT_BYTES:
            self.acknowledge(next(iter(self.kept)))
            self.tally["DiscardedMessageCount"] += 1
            self._counts["unacknowledged_messages_dropped"] += 1

    def _schedule(self) -> None:
        """Intervals that were missed while the process stood still are not made up, and cost no lifetime."""
        if self._timer:
            self._timer.cancel()
        now = time.monotonic()
        self._next += self.interval
        if self._next <= now:
            self._next = now + self.interval
        self._timer = asyncio.get_running_loop().call_later(self._next - now, self._tick)

    def _tick(self) -> None:
        self._schedule()
        self._on_interval(self)


def _retime(item: Item) -> None:
    if isinstance(item, DataItem) and item.sampling:
        item.retime()


def _resend(item: Item) -> None:
    if isinstance(item, DataItem) and item.reporting:
        item.outbox.journal.spill()
        if not item.queue:
            item.resend()
