"""Monitored items (Part 4): their modes and their queues."""

import asyncio
import itertools
from collections.abc import Callable, Iterable, Iterator

from asyncua import ua

from northbound.opcua.sessions import Session
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.journal import Journal

Mode = ua.MonitoringMode
_DISABLED, _REPORTING = int(Mode.Disabled), int(Mode.Reporting)  # looking up an enumeration's member is slow
_AT_ONCE = 2000
"""Items that are removed, or sent again, or given a new timing, in one turn of the loop."""


class Item:
    """A monitored item has a queue of encoded notifications, each without the client's handle."""

    __slots__ = (
        "discard_oldest",
        "handle",
        "journaled",
        "links",
        "marks",
        "mode",
        "outbox",
        "queue",
        "reporting",
        "size",
    )

    of_events = False

    def __init__(self, outbox: "Outbox") -> None:
        self.outbox = outbox
        self.handle = b""
        self.mode: int = _DISABLED
        self.reporting = False
        self.journaled = False
        self.size = 0
        self.discard_oldest = True
        self.queue: list[bytes] = []
        self.marks = 0
        """Info bits for the first notification in the queue."""
        self.links: dict[int, None] | None = None
        """The numbers of the items that this one triggers."""

    def set_mode(self, mode: int) -> None:
        self.leave_journal()
        before, self.mode, self.reporting = self.mode, mode, mode == _REPORTING
        if mode == _DISABLED:
            self.queue.clear()
            self.marks = 0
        if self.reporting and self.queue:
            self.outbox.ready[self] = None
        elif mode != before:
            self.outbox.ready.pop(self, None)
        if mode == _DISABLED and before != _DISABLED:
            self.outbox.enabled_items -= 1
            self.stop()
        elif mode != _DISABLED and before == _DISABLED:
            self.outbox.enabled_items += 1
            self.start()
        self.join_journal()

    def begin(self, mode: int) -> None:
        """Give a new item its mode."""
        self.set_mode(mode)

    def end(self) -> None:
        """The item is being removed."""
        self.set_mode(_DISABLED)

    def set_queue(self, size: int, discard_oldest: bool) -> None:
        self.outbox.places += size - self.size
        self.size, self.discard_oldest = size, discard_oldest
        if len(self.queue) > size:
            self.queue, excess = self.queue[:size], self.queue[size:]
            for data in excess:
                self.overflow(data)

    def put(self, data: bytes) -> None:
        queue = self.queue
        if not queue:
            queue.append(data)
            if self.reporting:
                self.outbox.ready[self] = None
        elif len(queue) < self.size:
            queue.append(data)
        else:
            self.overflow(data)
        if self.links:
            self.outbox.trigger(self.links)

    def refill(self) -> None:
        """Called after some of an event item's queue has been sent."""

    def join_journal(self) -> None:
        """Only a data item can."""

    def leave_journal(self) -> None:
        """Only a data item is in one."""

    def start(self) -> None:
        raise NotImplementedError

    def stop(self) -> None:
        raise NotImplementedError

    def overflow(self, data: bytes) -> None:
        """Take a notification into a full queue."""
        raise NotImplementedError

    def apply_marks(self) -> None:
        """Called before the queue is sent, if there are any."""
        raise NotImplementedError

    def stand_in(self) -> bytes:
        """For a notification that is larger than any message that the client takes."""
        raise NotImplementedError


class Outbox:
    """An outbox holds the monitored items of one subscription, and all that they have yet to report."""

    def __init__(self, session: Session) -> None:
        self.session = session
        """Attributes are read with its rights."""
        self.interval = 0.0
        """The publishing interval."""
        self.items: dict[int, Item] = {}
        self.ready: dict[Item, None] = {}
        """The items that have something to report, in the order in which they got it."""
        self.journal = Journal()
        self.places = 0
        """The sum of the queue sizes."""
        self.event_items = 0
        self.links = 0
        self.enabled_items = 0
        self.dropped = 0
        self.events_dropped = 0
        self.chores: dict[Callable[[Item], None], Iterator[Item]] = {}
        """What is being done to all items, each with those that are left. No message falls due meanwhile."""
        self._numbers = itertools.count(1)

    def add(self, item: Item) -> int:
        number = next(self._numbers)
        self.items[number] = item
        self.event_items += item.of_events
        return number

    def find(self, number: int) -> Item:
        if number not in self.items:
            raise Fault(Status.BadMonitoredItemIdInvalid)
        return self.items[number]

    def remove(self, number: int) -> None:
        item = self.find(number)
        item.end()
        del self.items[number]
        self.places -= item.size
        self.event_items -= item.of_events
        self.links -= len(item.links or ())

    def trigger(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if (item := self.items.get(number)) and item.queue:
                self.ready[item] = None

    def apply_to_all(self, chore: Callable[[Item], None]) -> None:
        """A part of the items in each turn of the loop, the first at once. A chore that is under way starts again."""
        under_way = chore in self.chores
        self.chores[chore] = iter(list(self.items.values()))
        if not under_way:
            self._continue(chore)

    def clear(self) -> None:
        """Remove all items, a part of them in each turn of the loop."""
        self.chores.clear()
        self._dismantle()

    def _continue(self, chore: Callable[[Item], None]) -> None:
        part = list(itertools.islice(self.chores.get(chore, ()), _AT_ONCE))
        for item in part:
            chore(item)
        if len(part) == _AT_ONCE:
            asyncio.get_running_loop().call_soon(self._continue, chore)
        else:
            self.chores.pop(chore, None)

    def _dismantle(self) -> None:
        self.journal.clear()  # nobody will get what has come meanwhile
        for number in list(itertools.islice(reversed(self.items), _AT_ONCE)):
            self.remove(number)
        if self.items:
            asyncio.get_running_loop().call_soon(self._dismantle)
