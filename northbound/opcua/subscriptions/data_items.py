"""Monitored items of values and attributes (Part 4), and how they are sampled."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

from bridge.tags import Tag
from northbound.opcua.status import Status
from northbound.opcua.subscriptions.data_filter import DataChangeFilter
from northbound.opcua.subscriptions.items import Item, Mode, Outbox
from northbound.opcua.subscriptions.journal import Audience, Audiences
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import Key, Mark
from northbound.opcua.wire.ranges import cut

_OVERFLOW = int(Mark.OVERFLOW)
_DISABLED, _REPORTING = int(Mode.Disabled), int(Mode.Reporting)
_FORMS = {kind: (pack, encoding.BUILT_IN[kind]) for kind, pack in encoding.PACKERS.items()}
_SLOTS = 200
"""A second: samples that fall due within the same slot share a timer."""


class Feed:
    """A feed holds the latest value of one attribute. That of a tag is shared by all its items; any other has one."""

    __slots__ = (
        "attribute",
        "audience",
        "key",
        "live",
        "minimum_sampling",
        "number",
        "pack",
        "state",
        "tag",
        "times",
        "visited",
    )

    def __init__(self, key: Key, attribute: int, live: bool, tag: Tag | None, minimum_sampling: float) -> None:
        self.minimum_sampling = minimum_sampling
        self.key = key
        self.attribute = attribute
        self.live = live
        self.visited: dict[DataItem, None] | None = None
        """Those of its items that are in no journal, or lead. Most feeds have none."""
        self.audience: Audience | None = None
        self.state = b""
        """The encoded DataValue up to its timestamps. As bytes, NaN equals itself."""
        self.times = b""
        self.tag: Tag | None = None
        """The last that had this name. It stays when the tag is removed."""
        if tag:
            self.follow(tag)

    @property
    def items(self) -> list["DataItem"]:
        """All that sample it."""
        found = list(self.visited or ())
        for audience in filter(None, [self.audience, *(leader.audience for leader in found)]):
            found += [cast(DataItem, journal.items[self]) for journal in audience.journals]
        return list(dict.fromkeys(found))

    def follow(self, tag: Tag) -> None:
        self.tag = tag
        self.pack, self.number = _FORMS[tag.spec.type]

    def hold(self, data: bytes) -> None:
        """Take an encoded DataValue, and tell no item."""
        self.state = encoding.without_times(data)
        self.times = data[len(self.state) :]

    def visit(self, item: "DataItem") -> None:
        if self.visited is None:
            self.visited = {}
        self.visited[item] = None

    def stop_visiting(self, item: "DataItem") -> None:
        assert self.visited
        del self.visited[item]
        self.visited = self.visited or None


class DataItem(Item):
    """A data item samples by exception: at most one change in each interval, and an earlier one waits for its end."""

    __slots__ = (
        "audience",
        "data_filter",
        "deferred",
        "due",
        "feed",
        "interval",
        "leader",
        "reported",
        "sampler",
        "sampling",
        "trim",
    )

    def __init__(self, outbox: Outbox, feed: Feed, sampler: "Sampler") -> None:
        Item.__init__(self, outbox)  # quicker than `super`
        self.sampler = sampler
        self.feed = feed
        self.sampling = 0.0
        """The interval that the client asked for."""
        self.interval = 0.0
        """The same, or 0 where publishing thins the changes as much."""
        self.due = 0.0
        self.deferred = False
        self.leader: DataItem | None = None
        """In a journal: the item that samples for it, which may be itself. None if it takes every change."""
        self.audience: Audience | None = None
        """While it leads."""
        self.reported = b""
        """The DataValue that was last queued."""
        self.data_filter: DataChangeFilter | None = None
        self.trim: Callable[[bytes], bytes] | None = None

    def begin(self, mode: int) -> None:
        """`set_mode` for a new item. The usual one goes straight into the journal."""
        outbox, data_filter = self.outbox, self.data_filter
        if mode != _REPORTING or self.feed.tag is None or (data_filter and data_filter.index_range):
            self.set_mode(mode)
            return
        feed = self.feed = self.sampler.attach(self)
        self.mode, self.reporting = mode, True
        outbox.enabled_items += 1
        data = feed.state + feed.times
        self.queue.append(self.trim(data) if self.trim else data)
        outbox.ready[self] = None
        admitted = outbox.journal.admits(feed, self)
        if self.interval or data_filter or not admitted:
            self.reported = data
        if not (admitted and self._enter_journal()):
            feed.visit(self)

    @property
    def takes_every_change(self) -> bool:
        """It reports through the journal, with no timer and no filter."""
        return self.journaled and self.leader is None

    def add_alike(self, feeds: Sequence[Feed], handles: Sequence[bytes]) -> list[int]:
        """Add and `begin` an item for each tag's feed, with the settings of this one, which `takes_every_change`.

        Returns their numbers. The steps are written out in one loop, as calls are slow.
        """
        outbox, sampler, trim = self.outbox, self.sampler, self.trim
        journal, ready, toggle = outbox.journal, outbox.ready, sampler.audiences.toggle
        items = [DataItem(outbox, feed, sampler) for feed in feeds]
        for item, handle in zip(items, handles, strict=True):
            item.handle, item.trim, item.sampling = handle, trim, self.sampling
            item.size, item.discard_oldest = self.size, self.discard_oldest
            item.mode, item.reporting = _REPORTING, True
            feed = item.feed = sampler.attach(item)
            data = feed.state + feed.times
            item.queue.append(trim(data) if trim else data)
            ready[item] = None
            if feed in journal.items:  # the subscription has this tag twice
                item.reported = data
                feed.visit(item)
            else:
                item.journaled = True
                journal.admit(feed, item)
                feed.audience = toggle(feed.audience, journal)
        outbox.enabled_items += len(items)
        outbox.places += len(items) * self.size
        return outbox.add_data_items(items)

    def end(self) -> None:
        if not self.journaled or self.leader:
            super().end()
            return
        self.outbox.journal.dismiss(self.feed, self)
        self._toggle_audience()
        self.mode, self.reporting, self.journaled = _DISABLED, False, False
        self.queue.clear()
        self.outbox.ready.pop(self, None)
        self.outbox.enabled_items -= 1
        self.sampler.detach(self)

    def join_journal(self) -> None:
        """Unless its queue needs a look at each value."""
        feed, journal = self.feed, self.outbox.journal
        if (
            not (self.reporting and feed.tag and journal.admits(feed, self))
            or self.links
            or (self.marks and not self.queue)
        ):
            return
        if self._enter_journal():
            feed.stop_visiting(self)

    def _enter_journal(self) -> bool:
        """Returns whether the feed need not visit it there."""
        feed = self.feed
        self.journaled = True
        self.outbox.journal.admit(feed, self)
        if self.interval or self.data_filter:
            self.leader = next(filter(self._can_follow, feed.visited), self) if feed.visited else self
        self._toggle_audience()
        return self.leader is not self

    def leave_journal(self) -> None:
        """Before anything about it is changed."""
        if not self.journaled:
            return
        feed, leader = self.feed, self.leader
        self.outbox.journal.dismiss(feed, self)
        self._toggle_audience()
        self.journaled, self.leader = False, None
        if leader is None:
            self.reported = feed.state + feed.times
            feed.visit(self)
        elif leader is not self:
            self._take_over(leader)
        elif self.audience:
            followers = [cast(DataItem, journal.items[feed]) for journal in self.audience.journals]
            heir = followers[0]
            heir._take_over(self)
            heir.audience, self.audience = self.audience, None
            for item in followers:
                item.leader = heir

    def _can_follow(self, other: "DataItem") -> bool:
        alike = (other.reported, other.interval, other.data_filter) == (self.reported, self.interval, self.data_filter)
        return alike and other.leader is other and not (self.deferred or other.deferred) and other.due >= self.due

    def _toggle_audience(self) -> None:
        source = self.leader or self.feed
        source.audience = self.sampler.audiences.toggle(source.audience, self.outbox.journal)

    def _take_over(self, leader: "DataItem") -> None:
        """Sample for itself from where the leader is."""
        self.reported, self.due = leader.reported, leader.due
        self.feed.visit(self)
        if leader.deferred:
            self.sampler.defer(self)

    def resend(self) -> None:
        """Queue the present value. Its journal has been spilled."""
        if self.leader:
            self.leave_journal()
        self.sample(forced=True)
        if not self.journaled:
            self.join_journal()

    @property
    def needed_interval(self) -> float:
        """A queue of one that is published no more often than it is sampled needs no timer: it holds the latest."""
        return 0.0 if self.size == 1 and self.sampling <= self.outbox.interval else self.sampling

    def retime(self) -> None:
        """The publishing interval has changed."""
        if self.interval != self.needed_interval:
            self.leave_journal()
            self.interval, self.due, self.deferred = self.needed_interval, 0.0, False
            if self.mode != _DISABLED:
                self.sample()  # a change that was held back
            self.join_journal()

    def start(self) -> None:
        self.feed = self.sampler.attach(self)
        self.feed.visit(self)
        self.sample(forced=True)

    def stop(self) -> None:
        self.feed.stop_visiting(self)
        self.sampler.detach(self)

    def offer(self, now: float) -> None:
        """The feed has changed."""
        if self.interval:
            if now < self.due or self.deferred:
                if not self.deferred:
                    self.sampler.defer(self)
                return
            self.due = now + self.interval
        self.sample()

    def sample(self, forced: bool = False) -> None:
        feed, data_filter = self.feed, self.data_filter
        data = feed.state + feed.times
        if data_filter:
            data = cut(data, data_filter.index_range) if data_filter.index_range else data
            if not (forced or data_filter.is_news(data, self.reported, feed.tag)):
                return
        elif not forced and self.reported.startswith(feed.state):
            return
        self.reported = data
        if self.audience:
            self.audience.gather(feed, data)
        else:
            self.put(self.trim(data) if self.trim else data)

    def overflow(self, data: bytes) -> None:
        """A queue of one holds the latest value, and by Part 4 does not overflow."""
        queue = self.queue
        if self.size == 1:
            queue[0] = data
            return
        self.outbox.dropped += 1
        if self.discard_oldest:
            del queue[0]
            queue.append(data)
            self.marks |= _OVERFLOW
        else:
            queue[-1] = encoding.marked(data, _OVERFLOW)

    def apply_marks(self) -> None:
        self.queue[0] = encoding.marked(self.queue[0], self.marks)
        self.marks = 0

    def stand_in(self) -> bytes:
        return encoding.data_value(b"", Status.BadEncodingLimitsExceeded)


class Sampler(ABC):
    """A sampler gives data items their feeds, and runs the timers of those that have a sampling interval."""

    def __init__(self) -> None:
        self.audiences = Audiences()
        self._slots: dict[int, list[DataItem]] = {}

    @abstractmethod
    def attach(self, item: DataItem) -> Feed:
        """Returns the feed that the item is to use, with a present value. The item then sees to being told."""

    @abstractmethod
    def detach(self, item: DataItem) -> None:
        """The item no longer samples, and its feed no longer tells it."""

    def defer(self, item: DataItem) -> None:
        """Sample the item when its interval has passed."""
        item.deferred = True
        slot = math.ceil(item.due * _SLOTS)
        if slot not in self._slots:
            self._slots[slot] = []
            asyncio.get_running_loop().call_later(slot / _SLOTS - time.monotonic(), self._sample, slot)
        self._slots[slot].append(item)

    def _sample(self, slot: int) -> None:
        for item in self._slots.pop(slot):
            # One whose interval was modified meanwhile is no longer waiting for this slot.
            if item.deferred and math.ceil(item.due * _SLOTS) == slot:
                item.deferred = False
                item.due += item.interval
                if item.mode != _DISABLED:
                    item.sample()
        self.audiences.deliver()
