"""Reads a device's blocks when they are due, and passes on what changed."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bridge.driver import Driver, Reading, Result
from bridge.errors import BadAddress, DeviceError, Unreachable
from bridge.late_replies import guarded_read
from bridge.priority_lock import PriorityLock, Urgency, scan_due, urgency
from bridge.values import Quality, Value
from bridge.wakeup import Wakeup, delay_until
from bridge.worker.changes import LOST, Source, detect
from bridge.worker.channel import MessagePipe
from bridge.worker.health import DeviceHealth
from bridge.worker.messages import Changes
from bridge.worker.overdue import OverdueWatch
from bridge.worker.overrun import OverrunWatch
from bridge.worker.periodic_timer import on_tick
from bridge.worker.read_back import ReadBacks
from bridge.worker.schedule import REFUSED_PERIOD, Entry, Queue, Schedule

MOST_LOST_AT_ONCE = 10_000
"""Tags in one message. The servers answer their clients between two such messages."""
STANDSTILL = 0.5
"""A worker that has not run for this long cannot tell how old the replies are that it then finds."""
TURN = 0.0005
"""A read from memory never waits. After reading for this long, a lane lets the loop run."""
EARLY = 0.001
"""The loop's timers count whole milliseconds. A block that is due within one is read without a second sleep."""


@dataclass
class Lane:
    """A lane is a group of blocks of which only one is read at a time."""

    lock: PriorityLock = field(default_factory=PriorityLock)
    queue: Queue = field(default_factory=Queue)
    wakeup: Wakeup = field(default_factory=Wakeup)


class Scanner:
    """A scanner reads one device's blocks when they are due, and sends the changes."""

    def __init__(self, run: int, driver: Driver[Any], health: DeviceHealth, channel: MessagePipe) -> None:
        self._run = run
        self._driver = driver
        self._health = health
        self._channel = channel
        self.lanes: defaultdict[str, Lane] = defaultdict(Lane)
        self.schedule: Schedule | None = None
        self.under_way: dict[Entry, float] = {}
        """The reads that have begun, and when."""
        self._pulsed = time.monotonic()
        self._standstills = 0
        self._read_backs = ReadBacks()
        self._overrun = OverrunWatch(health)
        self._overdue = OverdueWatch(health, driver.settings)
        health.on_lost = self._mark_station_bad

    def pulse(self) -> int:
        """Call this several times in each `STANDSTILL`. Returns how often the worker has stood still."""
        before, self._pulsed = self._pulsed, time.monotonic()
        if self._pulsed - before > STANDSTILL:
            self._standstills += 1
            self._overdue.standstill = before, self._pulsed
        return self._standstills

    def adopt(self, schedule: Schedule) -> None:
        """Change to new tags. A read that is under way ends unheard."""
        self.abandon()
        self.schedule = schedule
        self.restart()
        self._resume()

    def abandon(self) -> None:
        if self.schedule:
            self.schedule.retire()
        self.schedule = None
        self._read_backs.clear()
        for lane in self.lanes.values():
            lane.queue.clear()

    def restart(self) -> None:
        """Make every block due."""
        assert self.schedule
        if self.schedule.fragmented:
            self.schedule.replan()
        self._overdue.next_check = 0.0
        for entry in self.schedule.entries():
            self._enqueue(entry, 0.0)

    def resync(self) -> None:
        """Tell the main process about every tag again, but only from new reads."""
        if self.schedule:
            self.schedule.forget()
            self._resume()

    def _resume(self) -> None:
        for name, station in self._health.stations.items():
            if station.open:
                self.hurry_station(name)
            elif station.online is False:
                self._mark_station_bad(name)

    def hurry_station(self, station: str) -> None:
        assert self.schedule
        for entry in self.schedule.by_station.get(station, ()):
            self._enqueue(entry, 0.0)

    def read_back(self, address: str, written: Value | None) -> None:
        """Read a point soon after a write, and pass on what it brings whatever the deadband."""
        if self.schedule and (entry := self.schedule.entry_of(address)):
            self._read_backs.expect(self.schedule.sources[address], written)
            self._enqueue(entry, min(entry.due, time.monotonic()))

    def expire(self) -> None:
        """Turn Bad the process values that are overdue.

        A device that answers now and then is never given up. Its driver may keep a read waiting behind others,
        and each block waits for the writes, reads and retries of all others in its lane.
        """
        if self.schedule is None:
            return
        now = time.monotonic()
        self._overrun.check(self.schedule, now)
        if now < self._overdue.next_check:
            return
        for entry, cause in self._overdue.find(self.schedule.entries(), self.under_way, now):
            if self._mark_bad(entry):
                self._health.report(entry.block.points[0].address, f"{_extent(entry)} is overdue, {cause}")

    async def work(self, lane: Lane) -> None:
        room, queue = self._channel.room, lane.queue
        turn_began = time.monotonic()
        while True:
            now, due = time.monotonic(), queue.next_due()
            if not room.is_set():
                await room.wait()
            elif due > now + EARLY:
                await lane.wakeup.wait(delay_until(due))
            elif now - turn_began > TURN:
                await asyncio.sleep(0)
            else:
                await self._scan(queue.take(max(now, due)), now)
                continue
            turn_began = time.monotonic()

    async def fetch(self, addresses: Iterable[str]) -> None:
        """Read these points now, whether due or not."""
        done: set[Entry] = set()
        for address in addresses:
            while self.schedule and (entry := self.schedule.entry_of(address)) and entry not in done:
                done.add(entry)
                await self._read(entry)

    async def _scan(self, entry: Entry, now: float) -> None:
        if not self._health.any_open(entry.stations):
            return  # it is queued again when its station opens
        due, ticket = entry.due, entry.ticket
        if due and not entry.spare and now - due > entry.period:
            self._health.counts["overruns"] += 1
        urgency.set(Urgency.SPARE if entry.spare else Urgency.SCAN)
        scan_due.set(due)
        await self._read(entry)
        if entry.live and entry.ticket == ticket:
            period = max(entry.period, REFUSED_PERIOD) if entry.refused else entry.period
            if not due:
                self._enqueue(entry, on_tick(now, period))
            else:
                self._enqueue(entry, due + period if now - due < period else now + period)
        elif entry.live and entry.due < now:
            # It was asked for again meanwhile. If it kept its old place, steady writes would starve all other blocks.
            self._enqueue(entry, now)

    async def _read(self, entry: Entry) -> None:
        health = self._health
        async with self.lanes[entry.lane].lock:
            if not entry.live or not health.any_open(entry.stations):
                return
            began = self.under_way[entry] = time.monotonic()
            try:
                results = await health.attempt(partial(self._read_block, entry))
            except Unreachable as error:
                health.lose(error.station, str(error))
                if entry.live:  # whichever station the driver blames, these were not confirmed
                    self._mark_bad(entry)
                return
            except DeviceError as error:
                self._refused(entry, error)
                return
            finally:
                del self.under_way[entry]
        entry.guard = guarded_read.get()
        self._overdue.measure(entry, began, time.monotonic())
        health.counts["reads"] += 1
        if entry.live:
            entry.refused = False
            health.report(entry.block.points[0].address, None)
            self._answered(entry, results, entry.guard.asked if entry.guard else None)

    async def _read_block(self, entry: Entry) -> Sequence[Result]:
        standstills = self.pulse()
        guarded_read.set(None)
        results = await self._driver.read(entry.block)
        if self.pulse() != standstills:
            self.under_way[entry] = time.monotonic()
            results = await self._driver.read(entry.block)  # only once, or a worker that is always late shows nothing
        if len(results) != len(entry.sources):
            raise ValueError(f"read gave {len(results)} results for {len(entry.sources)} points")
        return results

    def _refused(self, entry: Entry, error: DeviceError) -> None:
        if not entry.live:
            return
        assert self.schedule
        points = entry.block.points
        entry.refused = isinstance(error, BadAddress)
        if entry.refused and len(points) > 1:
            self._overdue.next_check = 0.0
            for half in self.schedule.split(entry):
                self._enqueue(half, time.monotonic())
            return
        self._health.report(points[0].address, f"{_extent(entry)}: {error}")
        quality = Quality.CONFIGURATION_ERROR if entry.refused else Quality.DEVICE_FAILURE
        self._answered(entry, [Reading(None, quality)] * len(points))

    def _answered(self, entry: Entry, results: Sequence[Result], asked: float | None = None) -> None:
        health = self._health
        entry.confirmed = asked or time.monotonic()
        down = set()
        for station in entry.stations:
            if health.is_open(station):
                health.answered(station)
            else:
                down.add(station)
        if down:
            pairs = zip(entry.sources, results, strict=True)
            results = [LOST if source.point.station in down else result for source, result in pairs]
        self._publish(entry.sources, results)

    def _mark_bad(self, entry: Entry) -> bool:
        """Returns whether that is news."""
        sources = [source for source in entry.sources if source.result is not LOST]
        self._publish(sources, [LOST] * len(sources))
        return bool(sources)

    def _mark_station_bad(self, station: str) -> None:
        self._overdue.next_check = 0.0
        if self.schedule and (numbers := self.schedule.lose(station)):
            for start in range(0, len(numbers), MOST_LOST_AT_ONCE):
                end = start + MOST_LOST_AT_ONCE
                self._channel.send(
                    Changes(self._run, time.time(), LOST.quality, numbers[start:end], (), more=end < len(numbers))
                )

    def _publish(self, sources: Sequence[Source], results: Sequence[Result]) -> None:
        if self._read_backs:
            with self._read_backs.without_deadbands(sources, results):
                changes, wrong_type = detect(self._run, sources, results)
        else:
            changes, wrong_type = detect(self._run, sources, results)
        for message in changes:
            self._channel.send(message)
        for source in wrong_type:
            fault = f"{source.point.address}: the driver read a value that is not of type {source.point.type}."
            self._health.report(f"type of {source.point.address}", fault)

    def _enqueue(self, entry: Entry, due: float) -> None:
        lane = self.lanes[entry.lane]
        lane.queue.put(entry, due)
        lane.wakeup.wake()


def _extent(entry: Entry) -> str:
    first, last = entry.block.points[0].address, entry.block.points[-1].address
    return first if first == last else f"{first} to {last}"
