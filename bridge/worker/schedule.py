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
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from bridge.driver import Block, Driver
from bridge.late_replies import GuardedRead
from bridge.mapping.compact import one_of_each_sort, shared_parts
from bridge.mapping.layout import Layout
from bridge.points import Point, lane_of
from bridge.settings import DeviceSettings
from bridge.tags import TagSpec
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
    """What its read takes when nothing disturbs it. This falls at once, and rises only slowly."""
    guard: GuardedRead | None = None
    """What the transport said of its latest read, if it guards against late replies."""
    confirmed: float = 0.0
    """When its latest read was answered; or asked, if the transport has held the answer back."""
    live: bool = True
    key: int = -1
    """What its sources know it by."""

    @property
    def station(self) -> str:
        """The station at fault if the block gets no answer."""
        return self.stations[0] if len(self.stations) == 1 else ""

    @property
    def repeated(self) -> bool:
        return self.guard is not None and self.guard.repeats > 0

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


@dataclass(eq=False, slots=True)
class _Polling:
    """Where and how often a point is read."""

    station: str
    lane: str
    period: float
    parameter: bool
    """It is read in spare time."""
    wished: bool
    """An entry under `tags` asks for this period, which then goes before that of the point's other tags."""


class Schedule:
    """A schedule groups one device's polled points into blocks."""

    def __init__(self, driver: Driver[Any], layout: Layout, settings: DeviceSettings | None = None) -> None:
        """`settings` gives the scan rates, where a reload has changed them under a running driver."""
        self._driver = driver
        self._settings = settings or driver.settings
        self.sources: dict[str, Source] = {}
        self.fragmented = False
        self.by_station: defaultdict[str, dict[Entry, None]] = defaultdict(dict)
        self._entries: dict[int, Entry] = {}
        self._keys = itertools.count()
        self._groups: defaultdict[tuple[str, float, bool], list[Source]] = defaultdict(list)
        self._members: defaultdict[str, list[Source]] = defaultdict(list)
        self._numbers: defaultdict[str, array[int]] = defaultdict(lambda: array("I"))
        """These two by station, made beforehand so that losing a large one does not hold the loop."""
        groups = self._add_tags(layout.tags)
        self._watch_stations(layout.offer.points, groups)
        sources = iter(self.sources.values())
        for group, neighbours in itertools.groupby(groups):
            alike = list(itertools.islice(sources, len(list(neighbours))))
            self._members[group.station] += alike
            self._groups[group.lane, group.period, group.parameter] += alike
        self.replan()

    def _add_tags(self, tags: Sequence[TagSpec]) -> list[_Polling]:
        """Make the sources. Returns how each is polled, in their order."""
        sources, groups = self.sources, []
        sorts: dict[Hashable, tuple[_Polling | None, bool, array[int]]] = {}
        changed: dict[str, _Polling] = {}
        latest = None
        for number, spec in enumerate(tags):
            point = spec.point
            if (key := shared_parts(spec)) != latest:
                if key not in sorts:
                    is_plain = spec.bit is None and not (spec.invert or spec.scale or spec.deadband)
                    sorts[key] = self._polling(spec), is_plain, self._numbers[point.station]
                latest = key
                polling, is_plain, numbers = sorts[key]
            if polling is None:
                continue
            numbers.append(number)
            source = sources.get(point.address)
            if source is None:
                source = sources[point.address] = Source(point, number if is_plain else -1)
                groups.append(polling)
                if is_plain:
                    continue
            elif polling.wished:
                before = changed.get(point.address) or self._polling(tags[source.number])
                if before and (not before.wished or polling.period < before.period):
                    changed[point.address] = polling
            source.add(Sink(number, spec))
        return self._with_changes(groups, changed)

    def _polling(self, spec: TagSpec) -> _Polling | None:
        """How this tag by itself would have its point polled. None if not at all."""
        if spec.status or not spec.resolved:
            return None
        settings, place = self._settings, (spec.point.station, lane_of(spec.point))
        if spec.scan or not spec.is_parameter:
            return _Polling(*place, spec.scan or settings.scan, False, wished=bool(spec.scan or spec.listed))
        return _Polling(*place, settings.parameter_scan, True, wished=False)

    def _watch_stations(self, offered: Sequence[Point], groups: list[_Polling]) -> None:
        """Poll the first point of each station that has none at the device's scan or faster."""
        scan = self._settings.scan
        watched = {group.station for group in set(groups) if (group.period, group.parameter) <= (scan, False)}
        unwatched = {point.station for point in one_of_each_sort(offered)} - watched
        changed = {}
        for point in offered if unwatched else ():
            if point.station in unwatched:
                unwatched.remove(point.station)
                changed[point.address] = _Polling(point.station, lane_of(point), scan, False, wished=False)
                if point.address not in self.sources:
                    self.sources[point.address] = Source(point)
                    groups.append(changed[point.address])
        groups[:] = self._with_changes(groups, changed)

    def _with_changes(self, groups: list[_Polling], changed: dict[str, _Polling]) -> list[_Polling]:
        if not changed:
            return groups
        return [changed.get(address, group) for address, group in zip(self.sources, groups, strict=True)]

    def entry_of(self, address: str) -> Entry | None:
        """The block that reads a point, if it is polled."""
        source = self.sources.get(address)
        return self._entries.get(source.entry_key) if source else None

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
        return list(self._entries.values())

    def split(self, entry: Entry) -> list[Entry]:
        """Replace a block that was refused by its halves."""
        entry.live, self.fragmented = False, True
        del self._entries[entry.key]
        for station in entry.stations:
            del self.by_station[station][entry]
        middle = len(entry.sources) // 2
        halves = entry.sources[:middle], entry.sources[middle:]
        return [new for half in halves for new in self._plan(half, entry.lane, entry.period, entry.parameter)]

    def scan_time(self) -> float:
        lanes: defaultdict[str, float] = defaultdict(float)
        for entry in self._entries.values():
            if not (entry.parameter or entry.refused):
                lanes[entry.lane] += entry.duration
        return max(lanes.values(), default=0.0)

    def _plan(self, sources: Sequence[Source], lane: str, period: float, parameter: bool) -> list[Entry]:
        entries = []
        for block in self._driver.plan([source.point for source in sources]):
            stations = tuple(dict.fromkeys(map(attrgetter("station"), one_of_each_sort(block.points))))
            entry = Entry(block, [self.sources[p.address] for p in block.points], lane, stations, period, parameter)
            entry.key = key = next(self._keys)
            for source in entry.sources:
                source.entry_key = key
            for station in stations:
                self.by_station[station][entry] = None
            self._entries[key] = entry
            entries.append(entry)
        return entries
