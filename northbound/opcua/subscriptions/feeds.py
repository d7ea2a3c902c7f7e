"""Brings values to monitored items. A tag's change is encoded once, and every item's queue holds the same bytes."""

import functools
import itertools
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bridge.live_tags import LiveTags
from bridge.tags import Tag, TagSpec
from bridge.values import BAD
from northbound.opcua.pacing import paced
from northbound.opcua.space.addresses import AddressSpace
from northbound.opcua.space.nodes import Attribute
from northbound.opcua.status import Fault, Status
from northbound.opcua.subscriptions.data_items import DataItem, Feed, Sampler
from northbound.opcua.subscriptions.items import ItemWork, Mode, Outbox
from northbound.opcua.wire import encoding
from northbound.opcua.wire.encoding import GOOD_VALUE, Key, Mark

_AT_ONCE = 2000
"""If a reload changes more tags than this, their feeds follow over several turns of the loop."""


class Feeds(Sampler):
    """The feeds are the server's copy of the tags' values, up to the outboxes in which these wait to be sent."""

    def __init__(self, space: AddressSpace, live: LiveTags) -> None:
        super().__init__()
        self.outboxes: dict[int, Outbox] = {}
        """By the id of their subscription."""
        self.item_work = ItemWork()
        self._space = space
        self._live_tags = live
        self._of_tags: dict[Key, Feed] = {}
        """By name, so that items resume when a tag comes back."""
        self._by_tag: dict[Tag | None, Feed] = {}
        """The same by the tags that they follow, which is quicker."""
        self._absent: defaultdict[str, dict[Feed, None]] = defaultdict(dict)
        """By device: those whose tag has been removed, or has not been discovered yet."""
        self._unbound: dict[Feed, None] = {}
        """Those that were absent, and have yet to look for their tag again."""
        self._removed: deque[Tag] = deque()
        """Tags that were removed or redefined, and whose feeds have yet to follow."""
        self._revised: dict[Feed, TagSpec] = {}
        """Those that have yet to follow a new spec of their tag, with the former one."""
        self.catching_up = False
        """Some feeds still have a value from before a reload. No notification may be sent meanwhile."""
        self._live: set[DataItem] = set()
        self._fixed: set[DataItem] = set()
        self._outdated = False

    def attach(self, item: DataItem) -> Feed:
        feed = item.feed
        if feed.tag is None:
            (self._live if feed.live else self._fixed).add(item)
            feed.hold(self._read(item))
        else:
            feed = self._of_tags.setdefault(feed.key, feed)
            if not (feed.audience or feed.visited):
                self._start(feed)
            elif self.catching_up and feed.tag is not self._live_tags.by_name.get(str(feed.key)):
                self._follow_names([feed])
        return feed

    def detach(self, item: DataItem) -> None:
        feed = item.feed
        if feed.tag is None:
            (self._live if feed.live else self._fixed).discard(item)
        elif not (feed.audience or feed.visited):
            del self._of_tags[feed.key]
            self._by_tag.pop(feed.tag, None)
            if self.catching_up:
                self._unbound.pop(feed, None)
                self._revised.pop(feed, None)
            if self._absent:
                self._absent[_device_of(feed)].pop(feed, None)

    def change(self, tags: Sequence[Tag]) -> None:
        """The hot path. The tags of a batch have their quality and their times in common."""
        if not (self._by_tag and tags):
            return
        first, feeds = tags[0], filter(None, map(self._by_tag.get, tags))
        if first.quality >= BAD:
            self._spread_alike(list(feeds), encoding.tag_value(first, first.server_time))
            return
        left: list[Any] = (
            list(feeds) if first.quality else self._spread_good(feeds, _times(first.source_time, first.server_time))
        )
        if left:
            self._spread_each(left, [encoding.tag_value(feed.tag, feed.tag.server_time) for feed in left])

    def reshape(self, device: str, _added: Sequence[Tag], removed: Sequence[Tag]) -> None:
        """The feed of an added tag was absent, or is that of a removed one."""
        self._outdated = True
        self._unbound |= self._absent.pop(device, {})
        if self._by_tag:
            self._removed.extend(removed)
        self._catch_up()

    def revise(self, former: Mapping[Tag, TagSpec]) -> None:
        """A value whose unit or range has changed is sent again, to carry the mark."""
        for tag, before in former.items():
            if feed := self._by_tag.get(tag):
                self._revised.setdefault(feed, before)
        self._catch_up()

    def _catch_up(self) -> None:
        if self.catching_up:
            return
        if len(self._revised) + len(self._unbound) + len(self._removed) <= _AT_ONCE:
            self._follow_some(_AT_ONCE)
        else:
            self.catching_up = True
            self.item_work.add(self._follow_some)

    def _follow_some(self, most: int) -> int:
        """A job for `ItemWork`."""
        revised = list(itertools.islice(self._revised, most))
        for feed in revised:
            before = self._revised.pop(feed)
            if feed.tag and _mark(feed, before, feed.tag.spec):
                for item in feed.items:
                    item.resend()
        unbound = list(itertools.islice(self._unbound, most - len(revised)))
        room = most - len(revised) - len(unbound)
        removed = [self._removed.popleft() for _ in range(min(room, len(self._removed)))]
        self._follow_names(list(dict.fromkeys([*unbound, *filter(None, map(self._by_tag.get, removed))])))
        done = len(revised) + len(unbound) + len(removed)
        if done < most:
            self.catching_up = False
        return done

    def _follow_names(self, feeds: Sequence[Feed]) -> None:
        """Bind each feed to the tag that has its name now, if any, and tell its items."""
        present, remarked = self._live_tags.by_name, []
        for feed in feeds:
            self._unbound.pop(feed, None)
            if feed.tag and (tag := present.get(str(feed.key))) and _mark(feed, feed.tag.spec, tag.spec):
                remarked.append(feed)
        self._spread_each(feeds, [self._rebind(feed) for feed in feeds])
        for feed in remarked:
            for item in feed.items:
                item.join_journal()

    def outdate(self) -> None:
        """Attributes that do not change by themselves may have changed."""
        self._outdated = True

    def poll_now(self, key: Key) -> None:
        """For one variable that is no tag, and whose change must not wait for `poll`."""
        for item in [item for item in self._live if item.feed.key == key]:
            self._spread_alike([item.feed], self._read(item))

    async def poll(self) -> None:
        items = [*self._live, *(self._fixed if self._outdated else ())]
        self._outdated = False
        async for item in paced(items):
            if item.mode != Mode.Disabled:
                self._spread_alike([item.feed], self._read(item))

    def _spread_good(self, feeds: Iterable[Any], times: bytes) -> list[Any]:
        """`_spread` for feeds whose tags are Good, with the encoding and `gather` in the same loop, as calls are slow.

        Returns the feeds whose value does not fit its type.
        """
        now, unencodable = time.monotonic(), []
        for feed in feeds:
            try:
                state = feed.pack(GOOD_VALUE, feed.number, feed.tag.value)
            except encoding.UNENCODABLE:
                unencodable.append(feed)
                continue
            feed.times = times
            if state != feed.state:
                feed.state = state
                if (audience := feed.audience) is not None:
                    if audience.data:
                        audience.feeds.append(feed)
                        audience.data.append(state + times)
                    else:
                        audience.gather(feed, state + times)
            if feed.visited:
                for item in feed.visited:
                    item.offer(now)
        self.audiences.deliver()
        return unencodable

    def _spread(self, feeds: Sequence[Feed], states: Sequence[bytes], times: bytes) -> None:
        """Give each feed its DataValue, and pass that on to its journals and its other items."""
        now = time.monotonic()
        for feed, state in zip(feeds, states, strict=True):
            feed.times = times
            if state != feed.state:
                feed.state = state
                if feed.audience:
                    feed.audience.gather(feed, state + times)
            if feed.visited:
                for item in feed.visited:
                    item.offer(now)
        self.audiences.deliver()

    def _spread_alike(self, feeds: Sequence[Feed], data: bytes) -> None:
        state = encoding.without_times(data)
        self._spread(feeds, [state] * len(feeds), data[len(state) :])

    def _spread_each(self, feeds: Sequence[Feed], values: Sequence[bytes]) -> None:
        alike: defaultdict[bytes, dict[Feed, bytes]] = defaultdict(dict)
        for feed, data in zip(feeds, values, strict=True):
            state = encoding.without_times(data)
            alike[data[len(state) :]][feed] = state
        for times, states in alike.items():
            self._spread(list(states), list(states.values()), times)

    def _start(self, feed: Feed) -> None:
        """Give a feed that had no items the present value of its tag."""
        tag = feed.tag  # if it is Good, it is still the one that has the name: a removed tag stays Bad
        if tag and not tag.quality and tag.value is not None and tag.source_time:
            try:
                feed.state = feed.pack(GOOD_VALUE, feed.number, tag.value)
            except encoding.UNENCODABLE:
                pass
            else:
                feed.times = _times(tag.source_time, tag.server_time)
                self._by_tag[tag] = feed
                return
        feed.hold(self._rebind(feed))

    def _rebind(self, feed: Feed) -> bytes:
        """Follow the tag that has the feed's name now, and return its value."""
        tag = self._live_tags.by_name.get(str(feed.key))
        if tag is None:
            self._absent[_device_of(feed)][feed] = None
            awaited = self._space.is_awaited(feed.key)
            return encoding.bad_value(Status.BadWaitingForInitialData if awaited else Status.BadNodeIdUnknown)
        self._by_tag.pop(feed.tag, None)
        self._by_tag[tag] = feed
        feed.follow(tag)
        return encoding.tag_value(tag, tag.server_time)

    def _read(self, item: DataItem) -> bytes:
        try:
            return self._space.read(item.feed.key, item.feed.attribute, item.outbox.session)
        except Fault as fault:
            if item.feed.attribute == Attribute.Value:
                return encoding.bad_value(fault.status)
            return encoding.data_value(b"", fault.status, 0.0, time.time())


@functools.lru_cache(maxsize=256)
def _times(source_time: float, server_time: float) -> bytes:
    return encoding.timestamp(source_time) + encoding.timestamp(server_time)


def _device_of(feed: Feed) -> str:
    return str(feed.key).partition(".")[0]


def _mark(feed: Feed, before: TagSpec, after: TagSpec) -> bool:
    """If the tag's meaning changes, its items say so with their next value, which a journal cannot do."""
    if not before.resolved or _meaning(before) == _meaning(after):
        return False
    for item in feed.items:
        item.leave_journal()
        item.marks |= Mark.SEMANTICS_CHANGED
    return True


def _meaning(spec: TagSpec) -> object:
    return spec.range, spec.unit, spec.texts
