"""One connection to one broker.

- It starts with the status `online`, and ends with the status `offline`, or else the will says that.
- Every tag's present value is published once on each connection, and again after its stored changes. So a
  subscriber that looks only at the last message is never left with an old value.
- On a redundant bridge, the status `online` is published again if the partner's will comes late.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Iterable

from bridge.broker import (
    REPLAY_DELAY,
    SMALL_MESSAGE,
    BrokerSession,
    Entry,
    Fate,
    Message,
    Parcel,
    Publication,
    Resources,
    entry_of,
    worth_storing,
)
from bridge.tags import Tag
from bridge.values import Quality
from northbound.mqtt import payloads
from northbound.mqtt.settings import MqttSettings, Per

PRESENT_AT_ONCE = 500
"""Live changes wait for this many present values at most."""
LOOK_FOR_RETRIES = 1.0


class JsonSession(BrokerSession):
    """The session turns changes into JSON messages. Its keys for held changes are their topics."""

    def __init__(
        self,
        settings: MqttSettings,
        resources: Resources,
        texts_of: payloads.TextsOf,
        *,
        simulated: bool,
        redundant: bool,
    ) -> None:
        super().__init__(settings, resources)
        self._settings = settings
        self._texts_of = texts_of
        self._simulated = simulated
        self._redundant = redundant
        self._heard_will = False
        self._present_due: dict[Tag, None] = {}
        """An ordered set of the tags whose present value is to be published."""
        self._replayed: set[str] = set()
        """The names of the tags whose last message is a stored change."""
        self._look_for_retries_at = 0.0

    async def speak(self) -> None:
        await self.link.ask_for_echoes([f"{self._settings.topic}/#"])
        if self._redundant:
            await self.link.ask_for_wills()
        await self._announce()
        await self.link.wait_for_fates()
        self.takes_changes = True
        self._present_due = dict.fromkeys(sorted(self.feed.tags, key=lambda tag: tag.name))
        self.delay_replay(REPLAY_DELAY)
        while True:
            await self.finish_round()
            last = self.stopping
            busy = await self._send_live()
            if last:
                break
            busy |= await self._send_stored()
            await self._retry_refused()
            if self._heard_will:
                await self._announce()
            self.settle()
            if not busy:
                await self.wait_for_changes()
        await self.link.wait_for_fates()
        self.settle_all()
        await self.link.say_goodbye(self._status(online=False))

    def hear(self, message: Message) -> None:
        if self._redundant and message.topic == self._settings.status_topic and not message.retained:
            self._heard_will = True
            self.feed.has_changes.set()

    def on_fate(self, publication: Publication, key: str, sent: Parcel) -> None:
        if publication.fate is not Fate.REFUSED:
            self.publishing = True
        if publication.fate is not Fate.ACCEPTED and self._lower_size_limit(publication):
            # The next message for this topic that is accepted releases the changes.
            self.outbox.hold(sent, key)
            self._publish_present_again({key})
        else:
            super().on_fate(publication, key, sent)

    def _lower_size_limit(self, failed: Publication) -> bool:
        """A broker need not tell its limit. Returns whether smaller messages are worth a try."""
        record = self.link.record
        if self._settings.per is Per.TAG or not record.largest_accepted:
            return False
        if (
            failed.size <= max(record.largest_accepted, SMALL_MESSAGE)
            or payloads.changes_in(failed.message.payload) < 2
        ):
            return False
        record.size_limit = max(min(record.size_limit, failed.size // 2), SMALL_MESSAGE)
        return True

    async def _announce(self) -> None:
        await self.link.wait_for_room()
        self._heard_will = False
        self.send(self._status(online=True), self._settings.status_topic)

    def _status(self, *, online: bool) -> Message:
        payload = payloads.status(online, time.time(), payloads.marks(simulated=self._simulated))
        return Message(self._settings.status_topic, payload, retained=True)

    async def _send_live(self) -> bool:
        """The changes, and some present values. Returns whether more of those are due."""
        changes = self.take_changes()
        if self.in_order and self.outbox.has_backlog:
            self.outbox.store(worth_storing(changes))
            return False
        if self._replayed and not self.outbox.has_backlog:
            self._present_due |= dict.fromkeys(tag for tag in self.feed.tags if tag.name in self._replayed)
            self._replayed.clear()
        for tag, _, _, _ in changes:
            self._present_due.pop(tag, None)
        present = self._take_present()
        await self._send_parcel(self.outbox.hand_out(map(entry_of, changes)))
        for topic, entries in self._by_topic(present).items():
            await self._send_present(topic, entries)
        return bool(self._present_due)

    def _take_present(self) -> list[Entry]:
        tags = list(itertools.islice(self._present_due, PRESENT_AT_ONCE))
        for tag in tags:
            del self._present_due[tag]
        # A tag that has not been read yet is no news, unless the broker retains a value from an earlier run.
        return [
            entry_of((tag, tag.server_time, tag.quality, tag.value))
            for tag in tags
            if tag in self.feed.tags and (tag.quality is not Quality.WAITING or self._settings.retain)
        ]

    async def _send_present(self, topic: str, entries: list[Entry]) -> None:
        """The outbox has had these values as changes, so it does not keep them again."""
        while entries and not self.link.record.is_paused(topic):
            await self.link.wait_for_room()
            message, count = self._message(topic, entries, historical=False)
            self.send(message, topic)
            del entries[:count]

    async def _send_stored(self) -> bool:
        """Returns whether there was anything."""
        backlog = await self.take_backlog()
        if backlog is None:
            return False
        self._replayed.update(entry[0] for entry in backlog.entries)
        await self._send_parcel(backlog)
        return True

    async def _send_parcel(self, whole: Parcel) -> None:
        parcels = [whole]
        if self._settings.per is Per.DEVICE:
            parcels = list(self.outbox.divide(whole, lambda entry: self._settings.topic_of(entry[0])).values())
        for parcel in parcels:
            while parcel.entries:
                await self.link.wait_for_room()
                topic = self._settings.topic_of(parcel.entries[0][0])
                message, count = self._message(topic, parcel.entries, historical=parcel.historical)
                if self.link.record.is_paused(topic):
                    self.hold(parcel, topic, count)
                else:
                    self.send(message, topic, parcel, count)
        self.outbox.recall()

    async def _retry_refused(self) -> None:
        """A steady tag has no change that would show that the broker accepts its topic again."""
        if time.monotonic() < self._look_for_retries_at:
            return
        self._look_for_retries_at = time.monotonic() + LOOK_FOR_RETRIES
        record = self.link.record
        if topics := {topic for topic in record.refused() if not record.is_paused(topic)}:
            self._publish_present_again(topics)
            if self._settings.status_topic in topics:
                await self._announce()

    def _publish_present_again(self, topics: set[str]) -> None:
        self._present_due |= dict.fromkeys(tag for tag in self.feed.tags if self._settings.topic_of(tag.name) in topics)

    def _by_topic(self, entries: list[Entry]) -> dict[str, list[Entry]]:
        grouped: defaultdict[str, list[Entry]] = defaultdict(list)
        for entry in entries:
            grouped[self._settings.topic_of(entry[0])].append(entry)
        return grouped

    def _message(self, topic: str, entries: Iterable[Entry], *, historical: bool) -> tuple[Message, int]:
        """The message for the first of the changes, and how many it has."""
        marked = payloads.marks(simulated=self._simulated, historical=historical)
        if self._settings.per is Per.TAG:
            payload = payloads.of_tag(next(iter(entries)), marked, self._texts_of)
            return Message(topic, payload, retained=self._settings.retain and not historical), 1
        size = min(self.link.record.size_limit, self.link.max_packet)
        if historical:  # a message that is under way when the link breaks is sent again whole
            size = min(size, self.link.window // 2)
        room = size - Message(topic, b"").size
        payload, count = payloads.of_device(topic.rpartition("/")[2], entries, marked, room, self._texts_of)
        return Message(topic, payload), count
