"""Which block is read next. No I/O.

The rules:
- A point is read at the fastest scan among its entries under `tags`; with none, at the device's.
- In a lane, the process block that has been due longest goes first. Spare blocks (parameters, and
  addresses that were refused) are read when none is due, and one at least every `SPARE_SHARE` seconds.
- The device and each station always have a block at the device's scan or faster, so that silence is noticed.
"""

import heapq
import itertools
import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bridge.driver import Block, Driver
from bridge.mapping.layout import Layout
from bridge.points import Kind, lane_of
from bridge.settings import DeviceSettings
from bridge.worker.changes import LOST, UNREAD, Sink, Source

SPARE_SHARE = 2.0
REFUSED_PERIOD = 10.0
"""How often an address that the device refused is tried again."""


@dataclass(eq=False, slots=True)
class Entry:
    """An entry is one block in the schedule, with the time that it is due."""

    block: Block
    sources: list[Source]
    lane: str
    stations: tuple[str, ...]
    period: float
    parameter: bool
    refused: bool = False
    due: float = 0.0
    ticket: int = -1
    """Tells the entry's place in the queue from places that it has left."""
    duration: float = 0.0
    usual: float = 0.0
    """The duration of its latest read during which no reply was lost."""
    healthy: float = 0.0
    """The same, but not while its station recovers from a lost reply."""
    confirmed: float = 0.0
    """When its latest read was answered."""
    live: bool = True

    @property
    def station(self) -> str:
        """The station at fault if the block gets no answer."""
        return self.stations[0] if len(self.stations) == 1 else ""

    @property
    def spare(self) -> bool:
        return self.parameter or self.refused


@dataclass
class Queue:
    """The blocks of one lane, by the time that they are due."""

    _heaps: tuple[list[tuple[float, int, Entry]], ...] = field(default_factory=lambda: ([], []))
    _tickets: "itertools.count[int]" = field(default_factory=itertools.count)
    _last_spare: float = 0.0

    def put(self, entry: Entry, due: float) -> None:
        entry.due, entry.ticket = due, next(self._tickets)
        heap = self._heaps[entry.spare]
        heapq.heappush(heap, (due, entry.ticket, entry))
        if entry.ticket % 1024 == 0:  # an entry that is often hurried leaves many dead places behind
            for heap in self._heaps:
                heap[:] = sorted(place for place in heap if place[2].live and place[2].ticket == place[1])

    def clear(self) -> None:
        self._heaps = [], []

    def next_due(self) -> float:
        """When there will be an entry to read. Infinite if the queue is empty."""
        return min(self._first_due(self._heaps[0]), self._first_due(self._heaps[1]))

    def take(self, now: float) -> Entry:
        """The entry to read now. Call it straight after `next_due` has shown that there is one."""
        process, spare = self._heaps
        use_spare = False
        if spare and spare[0][0] <= now:
            use_spare = not process or process[0][0] > now or now - self._last_spare > SPARE_SHARE
        if use_spare or not self._last_spare:
            self._last_spare = now
        return heapq.heappop(self._heaps[use_spare])[2]

    @staticmethod
    def _first_due(heap: list[tuple[float, int, Entry]]) -> float:
        while heap and not (heap[0][2].live and heap[0][2].ticket == heap[0][1]):
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf


class Schedule:
    """A schedule groups one device's polled points into blocks."""

    def __init__(self, driver: Driver[Any], layout: Layout, settings: DeviceSettings | None = None) -> None:
        """`settings` gives the scan rates, where a reload has changed them under a running driver."""
        self._driver = driver
        self._settings = settings or driver.settings
        self.sources: dict[str, Source] = {}
        self.fragmented = False
        self.entry_of: dict[str, Entry] = {}
        """By the address of each polled point."""
        self.by_station: defaultdict[str, dict[Entry, None]] = defaultdict(dict)
        self._entries: dict[Entry, None] = {}
        self._groups: defaultdict[tuple[str, float, bool], list[Source]] = defaultdict(list)
        self._members: defaultdict[str, list[Source]] = defaultdict(list)
        self._numbers: defaultdict[str, array[int]] = defaultdict(lambda: array("I"))
        """These two by station, made beforehand so that losing a large one does not hold the loop."""
        for address, (period, parameter) in self._rates(layout).items():
            source = self.sources[address]
            self._members[source.point.station].append(source)
            self._numbers[source.point.station].extend([sink.number for sink in source.sinks])
            self._groups[lane_of(source.point), period, parameter].append(source)
        self.replan()

    def _rates(self, layout: Layout) -> dict[str, tuple[float, bool]]:
        """The period of each point to poll, and whether it is read in spare time."""
        settings = self._settings
        wishes: defaultdict[str, list[float]] = defaultdict(list)
        for number, spec in enumerate(layout.tags):
            if spec.status or not spec.resolved:
                continue
            point = spec.point
            if point.address not in self.sources:
                self.sources[point.address] = Source(point)
            self.sources[point.address].add(Sink(number, spec))
            if spec.scan or (spec.listed and not spec.is_parameter):
                wishes[point.address].append(spec.scan or settings.scan)
        rates, usual, slow = {}, (settings.scan, False), (settings.parameter_scan, True)
        for address, source in self.sources.items():
            if address in wishes:
                rates[address] = min(wishes[address]), False
            elif source.point.kind is Kind.PROCESS:
                rates[address] = usual
            else:
                rates[address] = slow
        watched = {self.sources[address].point.station for address, rate in rates.items() if rate <= usual}
        for point in layout.offer.points:
            if point.station not in watched:
                watched.add(point.station)
                self.sources.setdefault(point.address, Source(point))
                rates[point.address] = usual
        return rates

    def forget(self) -> None:
        """The next read of each point is passed on, whatever it brings."""
        for source in self.sources.values():
            source.result = UNREAD

    def lose(self, station: str) -> Sequence[int]:
        """The numbers of a station's tags, to be turned Bad; none if they all are so already."""
        news = [source for source in self._members.get(station, ()) if source.result is not LOST]
        for source in news:
            source.result = LOST
        return self._numbers[station] if news else ()

    def replan(self) -> None:
        """Plan all blocks afresh, which joins again those that were split."""
        self.retire()
        self.by_station.clear()
        self._entries.clear()
        self.fragmented = False
        for group, sources in self._groups.items():
            self._plan(sources, *group)

    def retire(self) -> None:
        for entry in self.entries():
            entry.live = False

    def entries(self) -> list[Entry]:
        return list(self._entries)

    def split(self, entry: Entry) -> list[Entry]:
        """Replace a block that was refused by its halves."""
        entry.live, self.fragmented = False, True
        del self._entries[entry]
        for station in entry.stations:
            del self.by_station[station][entry]
        middle = len(entry.sources) // 2
        halves = entry.sources[:middle], entry.sources[middle:]
        return [new for half in halves for new in self._plan(half, entry.lane, entry.period, entry.parameter)]

    def scan_time(self) -> float:
        lanes: defaultdict[str, float] = defaultdict(float)
        for entry in self._entries:
            if not (entry.parameter or entry.refused):
                lanes[entry.lane] += entry.duration
        return max(lanes.values(), default=0.0)

    def _plan(self, sources: Sequence[Source], lane: str, period: float, parameter: bool) -> list[Entry]:
        entries = []
        for block in self._driver.plan([source.point for source in sources]):
            stations = tuple(dict.fromkeys(point.station for point in block.points))
            entry = Entry(block, [self.sources[p.address] for p in block.points], lane, stations, period, parameter)
            self.entry_of.update((point.address, entry) for point in block.points)
            for station in stations:
                self.by_station[station][entry] = None
            self._entries[entry] = None
            entries.append(entry)
        return entries
