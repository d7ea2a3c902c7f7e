"""The births, data and deaths of one session.

- NBIRTH has seq 0, and each later message the next, modulo 256.
- All DBIRTHs follow NBIRTH, ahead of any DATA. Each birth waits for its fate, so a refused one uses up no seq.
- A device is born while it is online. Its last changes go out before its DDEATH.
- Only a born device may publish. For an offline device the node sends a DBIRTH with stale metrics, then the stored
  changes, then a DDEATH.
- A device whose messages the broker refuses is left out for a while, and its changes are held.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Container, Iterable

from bridge.broker import (
    SMALL_MESSAGE,
    BrokerSession,
    Entry,
    Fate,
    LinkLost,
    Message,
    Parcel,
    Publication,
    Resources,
    entry_of,
    worth_storing,
)
from bridge.feed import Change
from bridge.server import BridgeView
from bridge.tags import Tag
from northbound.sparkplug import codec
from northbound.sparkplug.catalog import Catalog
from northbound.sparkplug.commands import may_write
from northbound.sparkplug.names import NODE, Verb, topic
from northbound.sparkplug.settings import SparkplugSettings

JUST_NOW = 1.0
"""A birth is stamped now. It stands in for a change that is at most this old; an older one is also stored."""
LATEST_READ = 12.0
"""The longest time from a read until its value is here, if the worker and then this process stall."""
RETRY_BIRTHS = 300.0
_ENVELOPE = 32
"""The bytes of a payload beside its metrics, and of a PUBLISH beside its topic and payload."""


class Publisher(BrokerSession):
    """The publisher turns changes into Sparkplug messages. Its keys for held changes are the owners' names."""

    def __init__(self, settings: SparkplugSettings, bridge: BridgeView, resources: Resources, bd_seq: int) -> None:
        super().__init__(settings, resources)
        self.settings = settings
        self.bd_seq = bd_seq
        self.catalog = Catalog(settings, [])
        self.birth_due = True
        """No DATA may be sent until the next NBIRTH."""
        self.born: dict[str, float] = {}
        """The time in each owner's birth, while values that were read before it can still come. Later, -inf."""
        self._bridge = bridge
        self._seq = 0
        self._retry_births_at = 0.0
        self._born_for_history: set[str] = set()
        self._unconfirmed_births: set[str] = set()
        self._behind: set[Tag] = set()
        """The tags whose latest change was stored to keep the order. Hosts take no present value from history."""

    def forget_births(self) -> None:
        self.born.clear()
        self._born_for_history.clear()
        self._behind.clear()
        self._seq = 0

    async def send_present(self) -> None:
        """Births, changes and deaths. All is decided, and left with the outbox, before the first pause."""
        changes = self.take_changes()
        now = time.time()
        alive = [owner for owner in self.catalog.owners if self._is_alive(owner)]
        newborn = [owner for owner in alive if owner not in self.born and not self._is_left_out(owner)]
        parcels = self._sort(changes, newborn, now)
        if NODE in newborn:
            newborn += self._offline_with_backlog(alive)
            self._born_for_history.update(newborn)
        self._born_for_history.difference_update(alive)
        # The smallest first: the others are then born even if a large birth costs the connection.
        newborn.sort(key=lambda owner: (owner != NODE, len(self.catalog.owners[owner])))
        births = {owner: self._definitions(owner, now) for owner in newborn}
        for owner, definitions in births.items():
            await self._birth(owner, definitions, now, parcels.pop(owner, None))
        for owner, parcel in parcels.items():
            await self._data(owner, parcel)
        self.outbox.recall()
        for owner, born_at in self.born.items():
            if not born_at <= now < born_at + LATEST_READ:
                self.born[owner] = -math.inf
        for owner in sorted(self.born.keys() - alive):
            if not (self.birth_due or (owner in self._born_for_history and self.outbox.has_backlog)):
                await self._death(owner)

    async def send_stored(self) -> bool:
        """Returns whether there was anything."""
        if self.birth_due or not (backlog := await self.take_backlog()):
            return False
        for owner, parcel in self.outbox.divide(backlog, self._owner_of).items():
            if self.birth_due:
                break
            if owner is None:
                self.counts["changes_orphaned_total"] += len(parcel.entries)
                self.outbox.discard(self.outbox.sending(parcel, len(parcel.entries)))
                continue
            if owner not in self.born and not self._is_left_out(owner):
                if self._is_alive(owner):
                    continue  # `send_present` has its birth next
                now = time.time()
                self._born_for_history.add(owner)
                await self._birth(owner, self._definitions(owner, now), now, None)
            await self._data(owner, parcel)
        self.outbox.recall()
        return True

    def on_fate(self, publication: Publication, key: str, sent: Parcel) -> None:
        if publication.message.topic == topic(self.settings, Verb.BIRTH, key):
            self._on_fate_of_birth(publication, key, sent)
        elif publication.fate is Fate.ACCEPTED and not self._unconfirmed_births.isdisjoint((NODE, key)):
            self.outbox.hold(sent, key)  # without the births, a host can do nothing with it
            if time.monotonic() >= self._retry_births_at:  # the broker's rules may have been corrected
                self._retry_births_at = time.monotonic() + RETRY_BIRTHS
                self.birth_due = True
        else:
            missing = publication.fate is Fate.UNCONFIRMED and self.link.has_reason_codes
            if missing or (publication.fate is Fate.REFUSED and not self.link.record.is_paused(key)):
                self.birth_due = True  # hosts have missed a seq
            super().on_fate(publication, key, sent)

    def _on_fate_of_birth(self, publication: Publication, owner: str, sent: Parcel) -> None:
        if publication.fate is Fate.UNCONFIRMED and owner != NODE and self._other_births_come_back(owner):
            publication.fate = Fate.REFUSED
            publication.reason = (
                f"dropped {publication.message.topic}, which has {publication.size:,} bytes."
                " Check its size limit and access rules"
            )
        if publication.fate is Fate.UNCONFIRMED:
            self._unconfirmed_births.add(owner)
        else:
            self._unconfirmed_births.discard(owner)
        super().on_fate(publication, owner, sent)

    def _other_births_come_back(self, owner: str) -> bool:
        """In MQTT 3.1.1, this tells a dropped DBIRTH from one that the node may not read."""
        if self.link.has_reason_codes:
            return False
        others = self.born.keys() - self._unconfirmed_births - {NODE, owner}
        return bool(others)

    def _is_alive(self, owner: str) -> bool:
        device = self._bridge.devices.get(owner)
        return owner == NODE or bool(device and device.online.get(""))

    def _is_left_out(self, owner: str) -> bool:
        return owner != NODE and self.link.record.is_paused(owner)

    def _offline_with_backlog(self, alive: Container[str]) -> list[str]:
        return [
            owner
            for owner, metrics in self.catalog.owners.items()
            if owner not in alive
            and not self._is_left_out(owner)
            and self.outbox.may_have(owner, (metric.tag.name for metric in metrics.values()))
        ]

    def _owner_of(self, entry: Entry) -> str | None:
        """None if no birth can declare the change any more."""
        name, _, _, kind, _ = entry
        metric = self.catalog.by_tag.get(name)
        return metric.owner if metric and metric.tag.spec.type is kind else None

    def _sort(self, changes: list[Change], newborn: Container[str], now: float) -> dict[str, Parcel]:
        """Hand out, by owner, what goes into data or a birth now. Store the rest."""
        live: defaultdict[str, list[Entry]] = defaultdict(list)
        later = []
        must_wait = self.in_order and self.outbox.has_backlog
        if self._behind and not must_wait:
            caught_up = self._behind.difference(change[0] for change in changes)
            present = [(tag, tag.server_time, tag.quality, tag.value) for tag in caught_up]
            changes = [change for change in present if self._is_born(change[0])] + changes
            self._behind.clear()
        for change in changes:
            tag, moment, _, _ = change
            metric = self.catalog.by_tag.get(tag.name)
            if metric is None or metric.tag is not tag:
                later.append(change)
            elif self._is_left_out(metric.owner):
                live[metric.owner] += worth_storing([change])  # `_data` holds them
            elif must_wait:
                later.append(change)
                if metric.owner in self.born:
                    self._behind.add(tag)
            elif metric.owner in self.born:
                live[metric.owner].append(entry_of(change))
            elif metric.owner in newborn and moment == tag.server_time and now - moment < JUST_NOW:
                live[metric.owner] += worth_storing([change])
            else:
                later.append(change)
        self.outbox.store(worth_storing(later))
        for entries in live.values():
            _sort_by_time(entries)
        return {owner: self.outbox.hand_out(entries) for owner, entries in live.items()}

    def _is_born(self, tag: Tag) -> bool:
        return self.catalog.by_tag[tag.name].owner in self.born

    def _definitions(self, owner: str, now: float) -> list[codec.Definition]:
        definitions = []
        for metric in self.catalog.owners[owner].values():
            tag = metric.tag
            reading = metric.label, now, tag.quality, tag.spec.type, tag.value
            definitions.append(codec.Definition(metric.name, tag.spec, may_write(self.settings, metric), reading))
        return definitions

    async def _birth(self, owner: str, definitions: list[codec.Definition], now: float, parcel: Parcel | None) -> None:
        bd_seq = self.bd_seq if owner == NODE else None
        metrics = await asyncio.to_thread(codec.birth, definitions, now, bd_seq, simulated=self._bridge.simulated)
        count = len(parcel.entries) if parcel else 0
        message = self._message(Verb.BIRTH, owner, metrics)
        await self.link.wait_for_fates()
        await self.link.wait_for_room()
        self.born[owner] = now  # a host may answer with a command before the fate is known
        was_refused = owner in self.link.record.refused()
        publication = self.send(message, owner, parcel, count, want_reason=was_refused)
        await self.link.wait_for_fates()
        if publication.fate is Fate.UNCONFIRMED and self.link.has_reason_codes:
            publication = self.send(message, owner, want_reason=True)
            await self.link.wait_for_fates()
            if publication.fate is Fate.ACCEPTED and owner != NODE:
                self.birth_due = True  # hosts have had this seq twice
        if publication.fate is Fate.REFUSED:
            del self.born[owner]
            if owner == NODE:
                raise LinkLost(publication.reason)
            return
        self.publishing = True
        self._advance_seq()

    async def _data(self, owner: str, parcel: Parcel) -> None:
        """What is left of the parcel when a birth is due goes back to the outbox."""
        while parcel.entries:
            await self.link.wait_for_room()
            if self.birth_due:
                return
            if owner not in self.born or self.link.record.is_paused(owner):
                self.hold(parcel, owner)
                return
            metrics = codec.data(self._readings(owner, parcel), self._room(owner), historical=parcel.historical)
            message = self._message(Verb.DATA, owner, metrics)
            self._advance_seq()
            self.send(message, owner, parcel, len(metrics))

    async def _death(self, owner: str) -> None:
        del self.born[owner]
        self._born_for_history.discard(owner)
        await self.link.wait_for_room()
        message = self._message(Verb.DEATH, owner, [])
        self._advance_seq()
        self.send(message, owner)

    def _readings(self, owner: str, parcel: Parcel) -> Iterable[codec.Reading]:
        # A value may have been read just before the birth. A host would ignore it as older than the birth's.
        # A much earlier time comes from a clock that was set back, and the birth's time would be false.
        born_at = -math.inf if parcel.historical else min(self.born[owner], time.time())
        for name, moment, quality, kind, value in parcel.entries:
            stamp = born_at if born_at - LATEST_READ < moment < born_at else moment
            yield self.catalog.by_tag[name].label, stamp, quality, kind, value

    def _room(self, owner: str) -> int:
        """The bytes for the metrics of one message. A limit that the broker has not told is above its largest birth."""
        link = self.link
        proven = max(link.record.largest_accepted, SMALL_MESSAGE)
        size = min(proven, link.record.size_limit, link.max_packet, link.window // 2)
        return size - len(topic(self.settings, Verb.DATA, owner).encode()) - _ENVELOPE

    def _message(self, verb: Verb, owner: str, metrics: list[bytes]) -> Message:
        return Message(topic(self.settings, verb, owner), codec.encode(metrics, self._seq, time.time()))

    def _advance_seq(self) -> None:
        self._seq = (self._seq + 1) % 256


def _sort_by_time(entries: list[Entry]) -> None:
    """The specification wants the metrics of a message in time order. A tag's last change must still come last."""
    latest: dict[str, float] = {}
    for name, moment, *_ in entries:
        if moment < latest.get(name, moment):
            return  # the clock went back
        latest[name] = moment
    entries.sort(key=lambda entry: entry[1])
