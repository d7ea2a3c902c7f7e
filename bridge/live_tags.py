"""The tags of a running bridge, as a server sees them. Every way to a value checks that it is fresh.

If the main process has stood still, what it holds may be stale, and a client's request may be the first thing that it
handles afterwards. So each look-up here first turns Bad what the workers no longer confirm, a `Tag` that a server has
kept checks its own `quality`, and a server that keeps a copy of values gets that copy through `FreshCopy.get`.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter
from time import monotonic
from typing import Generic, TypeVar

from bridge.runtime.store import TagStore
from bridge.tags import Tag, TagSpec
from bridge.values import Quality

T = TypeVar("T")
_UNTIL = attrgetter("until")

OnChange = Callable[[Sequence[Tag]], None]
"""These tags of one device hold a new value or quality now. The listener copies what it needs before it returns.
They have the same quality and server time, and unless they are Bad the same source time."""
OnReshape = Callable[[str, Sequence[Tag], Sequence[Tag]], None]
"""A device, the tags added to it and those removed; also sent when only its actions changed.
A tag that was redefined is in both lists, as two objects. A removed tag stays Bad for good."""
OnRevise = Callable[[Mapping[Tag, TagSpec]], None]
"""These tags have a new `spec`, such as another unit or limits, and keep their value. Each comes with its former spec.
It follows their device's reshape, which lists them as neither added nor removed."""


class FreshCopy(Generic[T]):
    """A fresh copy guards whatever a server builds from changes, such as a register image or a queue."""

    def __init__(self, store: TagStore, copy: T, on_change: OnChange, on_reshape: OnReshape) -> None:
        self._store = store
        self._copy = copy
        self._disconnects = [store.changed.connect(on_change), store.reshaped.connect(on_reshape)]

    def get(self) -> T:
        """The copy, after its listener has been told of all that has turned stale. Ask anew for each request."""
        self._store.expire_stale()
        return self._copy

    def close(self) -> None:
        """Stop the listeners."""
        for disconnect in self._disconnects:
            disconnect()


class LiveTags:
    """The live tags are all that the bridge has now. Use them on the event loop only."""

    def __init__(self, store: TagStore) -> None:
        self._store = store

    @property
    def by_name(self) -> Mapping[str, Tag]:
        """By full name, `device.tag`."""
        self._store.expire_stale()
        return self._store.tags

    @property
    def by_device(self) -> Mapping[str, Mapping[str, Tag]]:
        """By device, then by the name within it."""
        self._store.expire_stale()
        return self._store.devices

    def __len__(self) -> int:
        return len(self._store)

    def __iter__(self) -> Iterator[Tag]:
        return iter(self.by_name.values())

    def find(self, name: str) -> Tag | None:
        """For names that people type: any letter case."""
        self._store.expire_stale()
        return self._store.find(name)

    def confirmed(self) -> bool:
        """Whether no worker is overdue. Then each tag's quality is the one that the listeners were last told of."""
        self._store.expire_stale()
        return monotonic() <= min(map(_UNTIL, self._store.freshness.values()), default=math.inf)

    def qualities(self, tags: Sequence[Tag]) -> list[Quality]:
        """The `quality` of each tag, several times faster than asking them one by one."""
        self._store.expire_stale()
        if len(tags) > len(self._store.freshness) and self.confirmed():
            return [tag._quality for tag in tags]
        return [tag.quality for tag in tags]

    def follow(self, copy: T, on_change: OnChange, on_reshape: OnReshape) -> FreshCopy[T]:
        """Have the two listeners keep `copy` up to date. Keep the result, and not `copy` itself."""
        return FreshCopy(self._store, copy, on_change, on_reshape)

    def on_reshape(self, listener: OnReshape) -> Callable[[], None]:
        """For an index that holds tags but no values. Returns the function that disconnects."""
        return self._store.reshaped.connect(listener)

    def on_revise(self, listener: OnRevise) -> Callable[[], None]:
        """For a server that has told its clients of units or limits. Returns the function that disconnects."""
        return self._store.revised.connect(listener)
