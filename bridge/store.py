"""The one copy of each value. Servers read from it and hear of changes in batches."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, ParamSpec

import structlog

from bridge.tags import Tag, TagSpec
from bridge.values import BAD, Quality, Value

P = ParamSpec("P")
log = structlog.get_logger()


class Signal(Generic[P]):
    """Calls its listeners at once and in order. One that fails does not stop the others."""

    def __init__(self) -> None:
        self._listeners: tuple[Callable[P, None], ...] = ()

    def __bool__(self) -> bool:
        return bool(self._listeners)

    def connect(self, listener: Callable[P, None]) -> Callable[[], None]:
        """Returns the function that disconnects."""

        def disconnect() -> None:
            self._listeners = tuple(other for other in self._listeners if other is not listener)

        self._listeners += (listener,)
        return disconnect

    def emit(self, *args: P.args, **kwargs: P.kwargs) -> None:
        for listener in self._listeners:
            try:
                listener(*args, **kwargs)
            except Exception:
                log.exception("a listener failed", listener=repr(listener))


class TagStore:
    def __init__(self) -> None:
        self.tags: dict[str, Tag] = {}
        """By full name, `device.tag`."""
        self.devices: dict[str, dict[str, Tag]] = {}
        """By device, then by the name within it."""
        self.changed: Signal[[Sequence[Tag]]] = Signal()
        """These tags hold a new value or quality now. A listener copies what it needs before it returns.
        They have the same quality and server time, and unless they are Bad the same source time."""
        self.reshaped: Signal[[str, Sequence[Tag], Sequence[Tag]]] = Signal()
        """A device, the tags added to it and those removed; also sent when only its actions changed.
        A tag that was redefined is in both lists, as two objects. A removed tag stays Bad for good."""
        self.fresh_until = math.inf
        self.overdue: Signal[[]] = Signal()

    def __len__(self) -> int:
        return len(self.tags)

    def __iter__(self) -> Iterator[Tag]:
        return iter(self.tags.values())

    def find(self, name: str) -> Tag | None:
        """For names that people type: any letter case."""
        folded = name.lower()
        return self.tags.get(name) or next((tag for tag in self if tag.name.lower() == folded), None)

    def vouch(self) -> None:
        """Call this before serving values. If the process has stood still, what is stale turns Bad first."""
        if time.monotonic() > self.fresh_until:
            self.overdue.emit()

    def define(self, device: str, specs: Iterable[TagSpec]) -> None:
        """Set a device's tags. Those defined as before keep their identity and value."""
        before = self.devices.get(device, {})
        after: dict[str, Tag] = {}
        added = []
        now = time.time()
        for spec in specs:
            tag = before.get(spec.name)
            if tag is None or tag.spec != spec:
                tag = Tag(device, spec, now)
                added.append(tag)
            after[spec.name] = tag
        removed = [tag for name, tag in before.items() if after.get(name) is not tag]
        for tag in removed:
            tag.quality, tag.server_time = Quality.CONFIGURATION_ERROR, now
            del self.tags[tag.name]
        self.tags.update((tag.name, tag) for tag in added)
        self.devices[device] = after
        if not after:
            del self.devices[device]
        self.reshaped.emit(device, added, removed)

    def update(self, tags: Sequence[Tag], values: Sequence[Value], quality: Quality, read_at: float) -> None:
        """Take what one read brought. `quality` is not Bad."""
        for tag, value in zip(tags, values, strict=True):
            tag.value = value
            tag.quality = quality
            tag.source_time = tag.server_time = read_at
        self.changed.emit(tags)

    def spoil(self, tags: Iterable[Tag], quality: Quality) -> None:
        """Turn tags Bad. Their last value and its source time stay."""
        assert quality >= BAD
        now = time.time()
        changed = [tag for tag in tags if tag.quality is not quality]
        for tag in changed:
            tag.quality, tag.server_time = quality, now
        if changed:
            self.changed.emit(changed)
