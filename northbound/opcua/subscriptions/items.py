"""Monitored items (Part 4): their modes and their queues."""

import asyncio
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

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


class ItemWork:
    """The item work is what is done to whole subscriptions. All of them together get a few items in each turn."""

    def __init__(self) -> None:
        self._jobs: deque[Callable[[int], int]] = deque()
        self._left: int | None = None
        """Of this turn's items, once it has had any."""

    def add(self, job: Callable[[int], int]) -> None:
        """A job gets the most items that it may do now, and returns how many it did. If fewer, it is finished."""
        self._jobs.append(job)
        self._work()

    def _work(self) -> None:
        if self._left is None:
            self._left = _AT_ONCE
            asyncio.get_running_loop().call_soon(self._next_turn)
        while self._jobs and self._left:
            job = self._jobs.popleft()
            self._left -= job(self._left)
            if not self._left:
                self._jobs.appendleft(job)

    def _next_turn(self) -> None:
        self._left = None
        if self._jobs:
            self._work()


class Outbox:
    """An outbox holds the monitored items of one subscription, and all that they have yet to report."""

    def __init__(self, session: Session, work: ItemWork) -> None:
        self._work = work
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

    def add_data_items(self, items: Sequence[Item]) -> list[int]:
        numbers = list(itertools.islice(self._numbers, len(items)))
        self.items.update(zip(numbers, items, strict=True))
        return numbers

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
        """At once if they are few, else a part in each turn of the loop. A chore that is under way starts again."""
        if not self.items:
            return
        under_way = chore in self.chores
        self.chores[chore] = iter(list(self.items.values()))
        if not under_way:
            self._work.add(functools.partial(self._continue, chore))

    def clear(self) -> None:
        """Remove all items, a part of them in each turn of the loop."""
        self.chores.clear()
        self._work.add(self._dismantle)

    def _continue(self, chore: Callable[[Item], None], most: int) -> int:
        part = list(itertools.islice(self.chores.get(chore, ()), most))
        for item in part:
            chore(item)
        if len(part) < most:
            self.chores.pop(chore, None)
        return len(part)

    def _dismantle(self, most: int) -> int:
        self.journal.clear()  # nobody will get what it holds
        numbers = list(itertools.islice(reversed(self.items), most))
        for number in numbers:
            self.remove(number)
        return len(numbers)
