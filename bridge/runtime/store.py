"""The one copy of each value. Servers reach it through `bridge.live_tags`."""

import asyncio
import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from bridge.runtime.redefinition import Redefinition
from bridge.signals import Signal
from bridge.tags import Freshness, Tag, TagSpec
from bridge.values import BAD, Quality, Value

NO_TAGS: Sequence[TagSpec] = ()
_WORTH_PREPARING = 1000


class TagStore:
    """The tag store holds all tags, and tells listeners when they change."""

    def __init__(self) -> None:
        self.tags: dict[str, Tag] = {}
        """By full name, `device.tag`."""
        self.devices: dict[str, dict[str, Tag]] = {}
        """By device, then by the name within it."""
        self.changed: Signal[[Sequence[Tag]]] = Signal()
        self.reshaped: Signal[[str, Sequence[Tag], Sequence[Tag]]] = Signal()
        self.revised: Signal[[Mapping[Tag, TagSpec]]] = Signal()
        """`bridge.live_tags` says what each of the three tells."""
        self.fresh_until = math.inf
        """Until then, no worker can be overdue."""
        self.overdue: Signal[[]] = Signal()
        self.freshness: defaultdict[str, Freshness] = defaultdict(Freshness)
        """By device."""
        self.partly_read: set[str] = set()
        """The devices of whose latest read only a part has arrived."""
        self._withheld: dict[Tag, Quality] | None = None
        """On a standby: the tags that are Bad for that reason alone, with the quality that they would have."""
        self._prepared: dict[str, Redefinition] = {}
        self._notifying = False
        self._thread = threading.get_ident()  # a server is built in another thread, and may look at tags there

    def __len__(self) -> int:
        return len(self.tags)

    def __iter__(self) -> Iterator[Tag]:
        return iter(self.tags.values())

    def find(self, name: str) -> Tag | None:
        """For names that people type: any letter case."""
        folded = name.lower()
        return self.tags.get(name) or next((tag for tag in self if tag.name.lower() == folded), None)

    def expire_stale(self) -> None:
        """If the process has stood still, hear the workers now, and turn Bad what they no longer confirm."""
        if time.monotonic() > self.fresh_until and not self._notifying and threading.get_ident() == self._thread:
            self.overdue.emit()

    def announce_confirmed(self) -> None:
        """Tell the listeners of each tag that was seen as overdue, if its worker has been heard after all."""
        now = time.monotonic()
        for freshness in list(self.freshness.values()):
            if freshness.shown_bad and now < freshness.until:
                shown_bad, freshness.shown_bad = freshness.shown_bad, set()
                for tag in shown_bad:
                    if tag._quality < BAD:
                        tag.server_time = time.time()
                        self._announce([tag])

    async def prepare(self, specs: Mapping[str, Sequence[TagSpec]]) -> None:
        """Do the slow part of `define` beforehand, for these devices, while the servers go on answering."""
        self._prepared = {}
        for device, own in specs.items():
            await self.prepare_device(device, own)

    async def prepare_device(self, device: str, specs: Sequence[TagSpec]) -> None:
        """The same for one more device."""
        if len(specs) >= _WORTH_PREPARING:
            freshness = self.freshness.get(device) or Freshness()
            before = self.devices.get(device)
            self._prepared[device] = await asyncio.to_thread(Redefinition, device, before, specs, freshness)

    async def prepare_removal(self, device: str) -> None:
        """The same for a device that is about to get `NO_TAGS`."""
        if len(before := self.devices.get(device, {})) >= _WORTH_PREPARING:
            freshness = self.freshness[device]
            self._prepared[device] = await asyncio.to_thread(Redefinition, device, before, NO_TAGS, freshness)

    def drop_prepared(self) -> None:
        self._prepared = {}

    def _redefinition(self, device: str, specs: Iterable[TagSpec]) -> Redefinition:
        """The prepared one, if all that it was made from still holds."""
        before, change = self.devices.get(device), self._prepared.pop(device, None)
        if change and change.specs is specs and change.before is before:
            self.freshness.setdefault(device, change.freshness)
            if change.freshness is self.freshness[device]:
                return change
        return Redefinition(device, before, specs, self.freshness[device])

    def define(self, device: str, specs: Iterable[TagSpec]) -> Sequence[Tag]:
        """Set a device's tags, and return those that are removed. A tag that shows the same value as before stays."""
        change, now, tags = self._redefinition(device, specs), time.time(), self.tags
        after, added, removed = change.after, change.added, change.removed
        revised = {tag: tag.spec for tag in change.revised}
        for tag, spec in change.revised.items():
            tag.spec = spec
        gone = Quality.CONFIGURATION_ERROR
        for tag in removed:
            tag._quality, tag.server_time = gone, now
            del tags[tag.name]
        for tag in added:
            tag.server_time = now
            tags[tag.name] = tag
        self.devices[device] = after
        if not after:
            del self.devices[device]
            self.freshness.pop(device, None)
        notifying, self._notifying = self._notifying, True
        self.reshaped.emit(device, added, removed)
        if revised:
            self.revised.emit(revised)
        self._notifying = notifying
        return removed

    def update(self, tags: Sequence[Tag], values: Sequence[Value], quality: Quality, read_at: float) -> None:
        """Take what one read brought from one device. `quality` is not Bad."""
        if self._withheld is not None:
            self._withheld.update(dict.fromkeys(tags, quality))
            quality = Quality.NO_COMMUNICATION
        for tag, value in zip(tags, values, strict=True):
            tag.value = value
            tag._quality = quality
            tag.source_time = tag.server_time = read_at
        if tags:
            self._announce(tags)

    def mark_bad(self, tags: Iterable[Tag], quality: Quality) -> None:
        """Turn tags Bad. Their last value and its source time stay."""
        assert quality >= BAD
        now = time.time()
        if self._withheld:
            tags = list(tags)
            for tag in tags:
                self._withheld.pop(tag, None)
        changed = [tag for tag in tags if tag._quality is not quality]
        for tag in changed:
            tag._quality, tag.server_time = quality, now
        if changed:
            self._announce(changed)

    def withhold(self) -> None:
        """Keep every tag Bad until `release`, also those that need no device, such as status tags."""
        if self._withheld is None:
            self._withheld = {}
        for tags in list(self.devices.values()):
            qualities = {tag: tag._quality for tag in tags.values() if tag._quality < BAD}
            self.mark_bad(qualities, Quality.NO_COMMUNICATION)
            self._withheld.update(qualities)

    def release(self) -> None:
        """A tag that was withheld has its quality again, unless it has been marked as Bad since."""
        withheld, self._withheld = self._withheld or {}, None
        # The partner has published values since these tags turned Bad here. A tag's time must not go back.
        now = time.time()
        for tag in self:
            tag.server_time = now
        batches: defaultdict[tuple[str, Quality], list[Tag]] = defaultdict(list)
        for tag, quality in withheld.items():
            if self.tags.get(tag.name) is tag:
                batches[tag.device, quality].append(tag)
        for (_, quality), tags in batches.items():
            tags = [tag for tag in tags if tag._quality >= BAD]  # a listener may have been first
            values: list[Any] = [tag.value for tag in tags]
            self.update(tags, values, quality, time.time())

    def _announce(self, tags: Sequence[Tag]) -> None:
        freshness = tags[0]._freshness
        before = self._notifying, freshness.paused
        self._notifying = freshness.paused = True
        self.changed.emit(tags)
        self._notifying, freshness.paused = before
