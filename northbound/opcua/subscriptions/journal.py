"""A short cut, so that one more subscriber costs little.

An item in its subscription's journal gets no values one by one. Whole batches are appended to the journal, and a
message is joined from that, all within Python's built-in loops. The journal stands for the tail of its items' queues:
whenever the difference could show, it is first *spilled* into them.

Items that want every change get the feed's own batches. Of those with a sampling interval or a filter, one *leads*:
it samples for all that have its settings and were last told the same.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from typing import Protocol
from weakref import WeakValueDictionary

from northbound.opcua.wire import encoding

MAX_ENTRIES = 250_000
"""Spilling this many holds the loop for about a tenth of a second."""
_HANDLE = 4
_JOINED_AT_ONCE = 500
"""`bytes.join` sets up 80 bytes for each part. With many more, that no longer fits into the processor's cache."""


Source = Hashable
"""Where values come from: a feed. Here it is only a key."""


class Member(Protocol):
    """A member of a journal is a monitored item, whose queue takes what the journal spills."""

    handle: bytes
    size: int
    trim: Callable[[bytes], bytes] | None

    def put(self, data: bytes) -> None: ...


class Journal:
    """A journal holds the newest values of one subscription's items, in batches."""

    def __init__(self) -> None:
        self.items: dict[Source, Member] = {}
        self.trim: Callable[[bytes], bytes] | None = None
        """All items of a journal want the same timestamps."""
        self._handles: dict[Source, bytes] = {}
        self._sizes: defaultdict[int, int] = defaultdict(int)
        """How many of the items have each queue size."""
        self._places = 0
        self._feeds: list[Source] = []
        self._data: list[bytes] = []
        self._batches = 0
        """No item has more entries than this."""

    def __bool__(self) -> bool:
        return bool(self._data)

    def admits(self, feed: Source, item: Member) -> bool:
        return not self.items or (item.trim is self.trim and feed not in self.items)

    def admit(self, feed: Source, item: Member) -> None:
        self.trim = item.trim
        self.items[feed] = item
        self._handles[feed] = item.handle
        self._sizes[item.size] += 1
        self._places += item.size

    def dismiss(self, feed: Source, item: Member) -> None:
        if self._data:
            self.spill()
        del self.items[feed], self._handles[feed]
        if not self.items:
            self.items, self._handles = {}, {}  # a dict keeps its size
        self._places -= item.size
        self._sizes[item.size] -= 1
        if not self._sizes[item.size]:
            del self._sizes[item.size]

    def extend(self, feeds: list[Source], data: list[bytes]) -> None:
        self._feeds += feeds
        self._data += data
        self._batches += 1
        if len(self._data) > (most := min(4 * self._places, MAX_ENTRIES)):
            self.settle()
            if len(self._data) > most // 2:
                self.spill()

    def spill(self) -> None:
        if self._data:
            items = self.items
            for feed, data in zip(self._feeds, self._data, strict=True):
                items[feed].put(data)
            self.clear()

    def clear(self) -> None:
        self._feeds, self._data, self._batches = [], [], 0

    def settle(self) -> None:
        """Before `take`: leave only what the items' queues would hold."""
        if not self._data or self._batches <= min(self._sizes):
            return
        if max(self._sizes) == 1:
            latest = dict(zip(self._feeds, self._data, strict=True))
            self._feeds, self._data, self._batches = list(latest), list(latest.values()), 1
            return
        self._batches = max(Counter(self._feeds).values())
        if self._batches > min(self._sizes):
            self.spill()

    def take(self, most: int, room: int) -> tuple[int, bytes]:
        """The oldest notifications, and how many they are. None, if the first does not fit."""
        count, chunk = max(0, min(most, len(self._data), room // (_HANDLE + len(self._data[0])))), b""
        while count and len(chunk := self._joined(count)) > room:
            count, chunk = count * room // len(chunk), b""
        if count == len(self._data):
            self.clear()
        else:
            del self._feeds[:count], self._data[:count]
        return count, chunk

    def _joined(self, count: int) -> bytes:
        pieces = []
        for start in range(0, count, _JOINED_AT_ONCE):
            end = min(start + _JOINED_AT_ONCE, count)
            parts = [b""] * (2 * (end - start))
            parts[0::2] = map(self._handles.__getitem__, self._feeds[start:end])
            parts[1::2] = self._data[start:end]
            pieces.append(b"".join(parts))
        return b"".join(pieces)


class Audience:
    """An audience is the journals that follow a feed. Feeds with the same ones share it, and gather a batch in it."""

    __slots__ = ("__weakref__", "data", "feeds", "journals", "waiting")

    def __init__(self, journals: frozenset[Journal], waiting: list["Audience"]) -> None:
        self.journals = journals
        self.waiting = waiting
        self.feeds: list[Source] = []
        self.data: list[bytes] = []

    def gather(self, feed: Source, data: bytes) -> None:
        if not self.data:
            self.waiting.append(self)
        self.feeds.append(feed)
        self.data.append(data)

    def deliver(self) -> None:
        feeds, data, self.feeds, self.data = self.feeds, self.data, [], []
        trimmed: dict[object, list[bytes]] = {None: data}
        for journal in self.journals:
            if (trim := journal.trim) and trim not in trimmed:
                trimmed[trim] = encoding.trim_all(trim, data)
            journal.extend(feeds, trimmed[trim])


class Audiences:
    """The audiences of all feeds, one for each set of journals."""

    def __init__(self) -> None:
        self._known: WeakValueDictionary[frozenset[Journal], Audience] = WeakValueDictionary()
        self._waiting: list[Audience] = []
        self._last_toggle: tuple[Audience | None, Journal | None, Audience | None] = None, None, None
        """Items come and go by the thousand, and most of them make the same change."""

    def deliver(self) -> None:
        """Follows whatever gathers, in the same turn of the loop."""
        while self._waiting:
            self._waiting.pop().deliver()

    def toggle(self, audience: Audience | None, journal: Journal) -> Audience | None:
        """The audience with the journal added, or taken out if it was in."""
        before, toggled, after = self._last_toggle
        if audience is before and journal is toggled:
            return after
        after = None
        if journals := (audience.journals if audience else frozenset()) ^ {journal}:
            after = self._known.get(journals) or self._known.setdefault(journals, Audience(journals, self._waiting))
        self._last_toggle = audience, journal, after
        return after
