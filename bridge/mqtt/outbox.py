"""Keeps each change until there is evidence that it has arrived.

    stored -> handed out -> sent -> accepted -> settled, and forgotten
                              '---> held, if the broker refused it or gave no evidence

A broker that has accepted a message may still die before it passes it on, and a host may be gone without the broker
knowing yet. So a change is settled only when the broker is still heard `resend` after it accepted the change.
"""

import asyncio
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import structlog

from bridge.feed import Change
from bridge.storage.database import Unusable
from bridge.storage.disk_queue import BATCH, DiskQueue, Entry, Stage
from bridge.values import BAD

T = TypeVar("T")

MAX_UNSETTLED = 250_000
"""Past this many, accepted changes leave the memory early."""
MAX_UNSTORED = 250_000
"""Changes that wait in memory while the disk takes none."""
log = structlog.get_logger()


@dataclass(eq=False, slots=True)
class _Source:
    """The batches that were read from the disk together. They are deleted when all their changes are settled."""

    numbers: list[int]
    unsettled: int
    keep_until: float = -math.inf


@dataclass(eq=False, slots=True)
class Parcel:
    """A parcel is some changes that move together. Once sent, it is those of one message."""

    entries: deque[Entry]
    historical: bool
    source: _Source | None = None
    """None for changes that are in memory only, and join the end of the queue if they must be sent again."""
    stored_before: int = 0
    """For live changes: how many changes had been stored by then. Those are older, and stay ahead in the queue."""
    accepted_at: float = math.inf


def entry_of(change: Change) -> Entry:
    tag, moment, quality, value = change
    return tag.name, moment, quality, tag.spec.type, value


def worth_storing(changes: Iterable[Change]) -> list[Entry]:
    """All but the Bad changes of tags that have never had a value."""
    return [entry_of(change) for change in changes if change[2] < BAD or change[0].source_time]


class Outbox:
    """The outbox has every change of one server that is not settled yet, in memory or in its disk queue."""

    def __init__(self, queue: DiskQueue, resend: float) -> None:
        self.queue = queue
        self.fault = ""
        """Why the disk takes nothing."""
        self.unsettled = 0
        """The changes in sent parcels."""
        self.settled_early = 0
        self._resend = resend
        self._thread = ThreadPoolExecutor(1, "outbox")
        self._disk_turn = asyncio.Lock()
        self._opened = False
        self._repeating = False
        """Accepted changes were sent again, and nothing has been settled since."""
        self._dropped = self._ever_stored = 0
        self._on_file: Counter[int] = Counter()
        """The queue's counts, as they were when its thread last finished."""
        self._backlog_names: set[str] | None = None
        """The tags that may have changes in the backlog; None if any may."""
        self._held_keys: set[str] = set()
        # Parcels, each oldest first.
        self._ready: deque[Parcel] = deque()
        self._handed_out: list[Parcel] = []
        self._sent: deque[Parcel] = deque()
        self._sources: set[_Source] = set()
        # What `persist` has yet to do.
        self._unstored: list[Entry] = []
        self._to_hold: defaultdict[str, list[Entry]] = defaultdict(list)
        self._to_release: set[str] = set()
        self._to_put_back: list[int] = []
        self._to_forget: list[int] = []
        self._being_stored = self._being_held = 0
        self._finished: deque[_Source] = deque()

    @property
    def stored(self) -> int:
        in_memory = len(self._unstored) + self._being_stored + self._held_in_memory
        return self._on_file.total() + in_memory

    @property
    def held(self) -> int:
        return self._on_file[Stage.HELD] + self._held_in_memory

    @property
    def dropped(self) -> int:
        return self._dropped + self.queue.dropped

    @property
    def has_backlog(self) -> bool:
        """There are stored changes to send now. Those that are held do not count."""
        on_the_way = self._unstored or self._being_stored or self._to_release or self._to_put_back
        return bool(self._ready or self._waiting_on_file or on_the_way)

    @property
    def awaits_settling(self) -> bool:
        return bool(self._sent or self._finished)

    def may_have(self, key: str, names: Iterable[str]) -> bool:
        """Whether changes may be waiting for this key, or for any of these tags."""
        if key in self._held_keys:
            return True
        return self.has_backlog and (self._backlog_names is None or not self._backlog_names.isdisjoint(names))

    def store(self, entries: list[Entry]) -> None:
        """To be sent later, as history."""
        self._note_backlog(entries)
        self._unstored += entries
        self._ever_stored += len(entries)

    def hand_out(self, entries: Iterable[Entry]) -> Parcel:
        """For live changes that are about to be sent. `recall` stores what is left of the parcel."""
        self._handed_out.append(Parcel(deque(entries), historical=False, stored_before=self._ever_stored))
        return self._handed_out[-1]

    async def take_backlog(self, most: int) -> Parcel | None:
        """Hand out the oldest stored changes."""
        if not self._ready:
            await asyncio.shield(self._read())
        if self._ready:
            parcel = _split(self._ready[0], most)
            if not self._ready[0].entries:
                self._ready.popleft()
        elif self.fault and self._unstored and not self._being_stored:
            parcel = Parcel(deque(self._unstored[:most]), historical=True)
            del self._unstored[:most]
        else:
            return None
        self._handed_out.append(parcel)
        return parcel

    def divide(self, parcel: Parcel, key_of: Callable[[Entry], T]) -> dict[T, Parcel]:
        """Make several parcels of one that was handed out."""
        parts: dict[T, Parcel] = {}
        while parcel.entries:
            entry = parcel.entries.popleft()
            if (key := key_of(entry)) not in parts:
                parts[key] = Parcel(deque(), parcel.historical, parcel.source, parcel.stored_before)
            parts[key].entries.append(entry)
        self._handed_out += parts.values()
        return parts

    def sending(self, parcel: Parcel, count: int) -> Parcel:
        """The first `count` changes of a parcel that was handed out go into one message."""
        sent = _split(parcel, count)
        self._sent.append(sent)
        self.unsettled += len(sent.entries)
        return sent

    def recall(self) -> None:
        """Take back what was handed out and has not been sent."""
        self._send_again(self._handed_out)
        self._handed_out = []

    def hold(self, sent: Parcel, key: str) -> None:
        """Keep the changes, but do not send them until `release`."""
        self.hold_copy(sent, key)
        self.discard(sent)

    def hold_copy(self, sent: Parcel, key: str) -> None:
        """The same, but the parcel itself stays until it is settled."""
        if sent.entries:
            self._to_hold[key] += sent.entries
            self._held_keys.add(key)

    def release(self, key: str) -> None:
        if key in self._held_keys:
            self._held_keys.remove(key)
            self._to_release.add(key)
            self._backlog_names = None

    def discard(self, sent: Parcel) -> None:
        self.unsettled -= len(sent.entries)
        if (source := sent.source) and sent.entries:
            source.unsettled -= len(sent.entries)
            if not source.unsettled:
                self._sources.discard(source)
                self._finished.append(source)
        sent.entries.clear()

    def settle(self, heard_at: float) -> None:
        """The broker was heard at this time, and no host is known to have missed anything."""
        while self._sent:
            parcel = self._sent[0]
            due_at = parcel.accepted_at + self._resend
            if parcel.entries and (due_at > heard_at or due_at == math.inf):
                if due_at == math.inf or self.unsettled <= MAX_UNSETTLED:
                    break
                if parcel.source and parcel.source.numbers:
                    parcel.source.keep_until = due_at
                else:
                    self.settled_early += len(parcel.entries)
            elif parcel.entries:
                self._repeating = False
            self.discard(self._sent.popleft())
        while self._finished and self._finished[0].keep_until <= heard_at:
            self._to_forget += self._finished.popleft().numbers

    def repeat_unsettled(self) -> None:
        """For a host that may have missed all that is not settled.

        If that happens again before anything is settled, the repeats go behind the backlog. Otherwise a host that
        reconnects more often than `resend` would get the start of the backlog for ever, and never its end.
        """
        accepted = [parcel for parcel in self._sent if parcel.entries and parcel.accepted_at < math.inf]
        if self._repeating and self.has_backlog:
            for parcel in accepted:
                self.store(list(parcel.entries))
                self.discard(parcel)
        self._repeating |= bool(accepted)
        self.rewind()

    def rewind(self, accepted_since: float = -math.inf) -> None:
        """Send again what has not been accepted, and what was accepted since that time."""
        self.recall()
        again, kept = [], []
        for parcel in self._sent:
            if parcel.accepted_at >= accepted_since:
                again.append(parcel)
            elif parcel.entries:
                # If it must be sent again after all, it goes ahead of what is stored from now on.
                parcel.source = parcel.source or _Source([], len(parcel.entries))
                kept.append(parcel)
        self._sent = deque(kept)
        self.unsettled = sum(len(parcel.entries) for parcel in kept)
        self._send_again(again)
        for source in list(self._finished):
            if source.keep_until - self._resend > accepted_since:
                self._finished.remove(source)
                self._to_put_back += source.numbers
                self._backlog_names = None

    async def persist(self) -> None:
        """Bring the disk up to date. Never cancel this."""
        async with self._disk_turn:
            await self._persist()

    async def close(self) -> None:
        """All that is not settled goes to the disk."""
        async with self._disk_turn:
            self.rewind()
            self.settle(-math.inf)
            await self._persist()
            numbers = [number for source in self._sources for number in source.numbers]
            unsent = [entry for parcel in self._ready for entry in parcel.entries]
            if numbers or unsent:
                await self._on_disk(lambda: self.queue.replace(numbers, unsent))
            if lost := len(self._unstored) + self._held_in_memory:
                log.error("changes could not be stored", lost=lost, reason=self.fault)
            await self._on_disk(self.queue.database.close)
        self._thread.shutdown()

    @property
    def _waiting_on_file(self) -> int:
        return self._on_file[Stage.FIRST] + self._on_file[Stage.WAITING]

    @property
    def _held_in_memory(self) -> int:
        return self._being_held + sum(map(len, self._to_hold.values()))

    def _note_backlog(self, entries: Iterable[Entry]) -> None:
        if self._opened and not self.has_backlog:
            self._backlog_names = set()
        if self._backlog_names is not None:
            self._backlog_names.update(entry[0] for entry in entries)

    def _send_again(self, parcels: list[Parcel]) -> None:
        # New parcels, so that a late verdict on an old one finds it empty.
        again = [_split(parcel, len(parcel.entries)) for parcel in parcels if parcel.entries]
        if not again:
            return
        self._note_backlog(entry for parcel in again for entry in parcel.entries)
        left_memory = self._ever_stored - len(self._unstored)
        for parcel in reversed(again):
            if not parcel.source:
                place = max(parcel.stored_before - left_memory, 0)
                self._unstored[place:place] = parcel.entries
                self._ever_stored += len(parcel.entries)
            elif self._ready and self._ready[0].source is parcel.source:
                self._ready[0].entries.extendleft(reversed(parcel.entries))
            else:
                self._ready.appendleft(Parcel(parcel.entries, True, parcel.source))

    async def _read(self) -> None:
        taken: list[tuple[list[int], list[Entry]]] = []
        async with self._disk_turn:
            if self._to_release or self._to_put_back or self._waiting_on_file < BATCH:
                await self._persist()
            if not (self._opened and self._waiting_on_file):
                return
            if not await self._on_disk(lambda: taken.append(self.queue.take())):
                return
            numbers, entries = taken[0]
            if entries:
                source = _Source(numbers, len(entries))
                self._sources.add(source)
                self._ready.append(Parcel(deque(entries), True, source))
            else:
                self._to_forget += numbers

    async def _persist(self) -> None:
        if not self._opened:
            keys: set[str] = set()
            self._opened = await self._on_disk(lambda: keys.update(self.queue.open()))
            self._held_keys |= keys
        if self._opened and (self._unstored or self._to_hold or self.fault):
            await self._add()
        forget, put_back = self._to_forget.copy(), self._to_put_back.copy()
        if self._opened and forget and await self._on_disk(lambda: self.queue.forget(forget)):
            del self._to_forget[: len(forget)]
        if self._opened and put_back and await self._on_disk(lambda: self.queue.put_back(put_back)):
            del self._to_put_back[: len(put_back)]
        if release := self._to_release.copy():
            for key in release:  # those that the disk did not take
                self.store(self._to_hold.pop(key, []))
            if not (self._opened and await self._on_disk(lambda: self.queue.release(release))):
                self._held_keys |= release
            self._to_release -= release
        self._limit_memory()

    async def _add(self) -> None:
        entries, self._unstored = self._unstored, []
        held, self._to_hold = self._to_hold, defaultdict(list)
        self._being_stored, self._being_held = len(entries), sum(map(len, held.values()))
        done = await self._on_disk(lambda: self.queue.add(entries, held))
        self._being_stored = self._being_held = 0
        if not done:
            self._unstored[:0] = entries
            for key, refused in held.items():
                self._to_hold[key][:0] = refused
        elif self.fault:
            log.info("changes are stored again", file=str(self.queue.database.path))
            self.fault = ""

    def _limit_memory(self) -> None:
        if not self.fault:
            return
        excess = len(self._unstored) + self._held_in_memory - MAX_UNSTORED
        for entries in (*self._to_hold.values(), self._unstored):
            count = min(max(excess, 0), len(entries))
            del entries[:count]
            self._dropped += count
            excess -= count

    async def _on_disk(self, work: Callable[[], None]) -> bool:
        """Returns whether the work was done."""
        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except Unusable as error:
            if not self.fault:
                log.error("changes for a broker cannot be stored", reason=str(error))
            self.fault = str(error)
            self._opened = self._opened and self.queue.database.is_open
            return False
        finally:
            self._on_file = self.queue.counts
        return True


def _split(parcel: Parcel, count: int) -> Parcel:
    """Take the first changes out of a parcel."""
    entries = deque(parcel.entries.popleft() for _ in range(min(count, len(parcel.entries))))
    return Parcel(entries, parcel.historical, parcel.source, parcel.stored_before)
