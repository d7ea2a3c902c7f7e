"""Brings values to monitored items. A tag's change is encoded once, and every item's queue holds the same bytes."""

import asyncio
import math
import time
from collections.abc import Sequence

from bridge.store import TagStore
from bridge.tags import Tag
from northbound.opcua import encoding
from northbound.opcua.encoding import GOOD_VALUE, Key, Mark
from northbound.opcua.pacing import paced
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.items import DataItem
from northbound.opcua.subscriptions.journal import Audience, Audiences

_SLOTS = 200
"""A second: samples that fall due within the same slot share a timer."""


class Feed:
    """The latest value of one attribute. That of a tag is shared by all its items; any other has one item."""

    __slots__ = ("attribute", "audience", "data", "items", "key", "live", "number", "pack", "state", "tag", "visited")

    def __init__(self, key: Key, attribute: int, live: bool, tag: Tag | None) -> None:
        self.key = key
        self.attribute = attribute
        self.live = live
        self.items: dict[DataItem, None] = {}
        self.visited: dict[DataItem, None] = {}
        """Those of `items` that are in no journal."""
        self.audience: Audience | None = None
        self.data = b""
        """The encoded DataValue."""
        self.state = b""
        """The same without its timestamps. As bytes, NaN equals itself."""
        self.tag: Tag | None = None
        """The last that had this name. It stays when the tag is removed."""
        if tag:
            self.follow(tag)

    def follow(self, tag: Tag) -> None:
        self.tag = tag
        self.pack = encoding.PACKERS[tag.spec.type]
        self.number = encoding.BUILT_IN[tag.spec.type]

    def hold(self, data: bytes) -> None:
        self.data, self.state = data, encoding.without_times(data)

    def offer(self, data: bytes) -> None:
        for item in self.items:
            item.leave_journal()
        self.hold(data)
        now = time.monotonic()
        for item in self.items:
            item.offer(now)
            item.join_journal()


class Feeds:
    def __init__(self, space: AddressSpace, store: TagStore) -> None:
        self._space = space
        self._store = store
        self._of_tags: dict[Key, Feed] = {}
        """By name, so that items resume when a tag comes back."""
        self._live: set[DataItem] = set()
        self._fixed: set[DataItem] = set()
        self._outdated = False
        self.audiences = Audiences()
        self._slots: dict[int, list[DataItem]] = {}

    def attach(self, item: DataItem) -> Feed:
        """Returns the feed that the item is to use, with a present value."""
        self._store.vouch()
        feed = item.feed
        if feed.tag is None:
            (self._live if feed.live else self._fixed).add(item)
            feed.hold(self._read(item))
        else:
            feed = self._of_tags.setdefault(feed.key, feed)
            if not feed.items:
                feed.hold(self._rebind(feed))
        feed.items[item] = feed.visited[item] = None
        return feed

    def detach(self, item: DataItem) -> None:
        feed = item.feed
        del feed.items[item], feed.visited[item]
        if feed.tag is None:
            (self._live if feed.live else self._fixed).discard(item)
        elif not feed.items:
            del self._of_tags[feed.key]

    def change(self, tags: Sequence[Tag]) -> None:
        """The hot path."""
        feeds = self._of_tags
        if not feeds:
            return
        now = time.monotonic()
        source_time = server_time = -1.0
        times = b""
        audiences = []
        for tag in tags:
            feed = feeds.get(tag.name)
            if feed is None or feed.tag is not tag:
                continue
            before = feed.state
            try:
                state = b"" if tag.quality else feed.pack(GOOD_VALUE, feed.number, tag.value)
            except encoding.UNENCODABLE:
                state = b""
            if state:
                if tag.source_time != source_time or tag.server_time != server_time:
                    source_time, server_time = tag.source_time, tag.server_time
                    times = encoding.timestamp(source_time) + encoding.timestamp(server_time)
                feed.state, feed.data = state, state + times
            else:
                feed.hold(encoding.tag_value(tag, tag.server_time))
            if (audience := feed.audience) and feed.state != before:
                if not audience.data:
                    audiences.append(audience)
                audience.feeds.append(feed)
                audience.data.append(feed.data)
            if feed.visited:
                for item in feed.visited:
                    item.offer(now)
        for audience in audiences:
            audience.deliver()

    def reshape(self, _device: str, added: Sequence[Tag], removed: Sequence[Tag]) -> None:
        self._outdated = True
        for name in {tag.name for tags in (added, removed) for tag in tags} if self._of_tags else ():
            if feed := self._of_tags.get(name):
                feed.offer(self._rebind(feed))

    def outdate(self) -> None:
        """Attributes that do not change by themselves may have changed."""
        self._outdated = True

    async def poll(self) -> None:
        items = [*self._live, *(self._fixed if self._outdated else ())]
        self._outdated = False
        async for item in paced(items):
            if item in item.feed.items:
                item.feed.offer(self._read(item))

    def defer(self, item: DataItem) -> None:
        """Sample the item when its interval has passed."""
        item.deferred = True
        slot = math.ceil(item.due * _SLOTS)
        if slot not in self._slots:
            self._slots[slot] = []
            asyncio.get_running_loop().call_later(slot / _SLOTS - time.monotonic(), self._sample, slot)
        self._slots[slot].append(item)

    def _sample(self, slot: int) -> None:
        self._store.vouch()
        for item in self._slots.pop(slot):
            # One whose interval was modified meanwhile is no longer waiting for this slot.
            if item.deferred and math.ceil(item.due * _SLOTS) == slot:
                item.deferred = False
                item.due += item.interval
                if item in item.feed.items:
                    item.sample()

    def _rebind(self, feed: Feed) -> bytes:
        """Follow the tag that has the feed's name now, and return its value."""
        old, tag = feed.tag, self._store.tags.get(str(feed.key))
        if tag is None:
            return encoding.data_value(b"", Status.BadNodeIdUnknown, 0.0, time.time())
        if old and _meaning(old) != _meaning(tag):
            for item in feed.items:
                item.marks |= Mark.SEMANTICS_CHANGED
        feed.follow(tag)
        return encoding.tag_value(tag, tag.server_time)

    def _read(self, item: DataItem) -> bytes:
        try:
            return self._space.read(item.feed.key, item.feed.attribute, item.subscription.session.role)
        except Fault as fault:
            return encoding.data_value(b"", fault.status, 0.0, time.time())


def _meaning(tag: Tag) -> object:
    return tag.spec.range, tag.spec.unit, tag.spec.texts
