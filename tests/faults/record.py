"""All that a campaign notes: what the simulators held, what clients saw, and which faults were on."""

import bisect
import math
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

BUSY_MACHINE = 1.0
"""How long any process may stand still where tests run side by side."""
LONGEST_STEP = 0.06
NOTICEABLE = 0.25
GOOD = "Good"
GONE = "no connection"
UNSURE = frozenset({GONE, "BadTimeout", "0B"})
"""The device may or may not have taken such a write. Every other result but GOOD is a refusal."""


class Clock:
    """Leaves out the time in which this process stood still: its simulators then fail the bridge, not the reverse."""

    def __init__(self, real=time.monotonic):
        self._real = real
        self._looked = real()
        self._marks = [(self._looked, 0.0)]
        self._now = 0.0
        self.stood_still = 0.0
        self.standstills = []
        """When each one ended that a device's driver may have noticed."""

    def __call__(self):
        real = self._real()
        step, self._looked = real - self._looked, real
        self._now += min(step, LONGEST_STEP)
        if step > LONGEST_STEP:
            self.stood_still += step - LONGEST_STEP
            self._marks.append((real, self._now))
        if step > NOTICEABLE:
            self.standstills.append(self._now)
        return self._now

    def at(self, real):
        """This clock's reading at a time of the monotonic clock."""
        place = max(bisect.bisect(self._marks, (real, math.inf)), 1)
        since, reading = self._marks[place - 1]
        return min(reading + real - since, self._marks[place][1] if place < len(self._marks) else math.inf)


@dataclass(slots=True)
class Span:
    """A value, from the earliest to the latest moment at which the device can have held it."""

    value: float
    begin: float
    end: float = math.inf


class Take(NamedTuple):
    """The device took a write, or its output was found changed."""

    at: float
    device: str
    address: str
    value: float


class Sight(NamedTuple):
    asked: float
    answered: float
    via: str
    device: str
    tag: str
    status: str
    value: float | None = None
    stamps: tuple[float, ...] = ()
    """The source timestamp, by the campaign's clock. It has several meanings after a step of the bridge's clock."""


@dataclass(slots=True)
class Write:
    device: str
    via: str
    value: float
    sent: float
    ended: float = math.inf
    result: str = GONE
    forbidden: bool = False
    """By the tag's limits, or for this client."""


@dataclass(slots=True)
class Episode:
    fault: str
    devices: tuple[str, ...]
    """Those that it gives the right to be Bad."""
    begin: float
    end: float = math.inf
    recovered: float = math.inf

    def covers(self, begin, end):
        return self.begin <= end and begin <= self.recovered


class Reading(NamedTuple):
    """From this time on, the device's simulator has had these switches."""

    at: float
    device: str
    switches: dict


class Usage(NamedTuple):
    at: float
    process: str
    pid: int
    megabytes: float
    descriptors: int
    threads: int
    tasks: int


class Breach(NamedTuple):
    promise: int
    rule: str
    device: str
    at: float
    detail: str


@dataclass
class Record:
    held: dict[tuple[str, str], list[Span]] = field(default_factory=lambda: defaultdict(list))
    """By device and tag."""
    takes: list[Take] = field(default_factory=list)
    sights: list[Sight] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    audit: list[dict] = field(default_factory=list)
    listings: list[tuple[float, dict]] = field(default_factory=list)
    """Each tag's Modbus address, as `fieldbridge tags` gave it."""
    usage: list[Usage] = field(default_factory=list)
    standstills: list[float] = field(default_factory=list)
    breaches: list[Breach] = field(default_factory=list)
    """What a fault's own steps found amiss."""
    served: object = None
    """A `Served`, if the campaign tries the servers too."""
    ended: float = math.inf
    """When the campaign began to stop the bridge for good."""
    readings: list[Reading] = field(default_factory=list)
    side_writes: Counter = field(default_factory=Counter)
    """By device, address and result."""

    def switches(self, device, at):
        return next((one.switches for one in reversed(self.readings) if one.device == device and one.at <= at), {})

    def hold(self, device, tag, value, since, now):
        """The value changed at some time between `since` and `now`."""
        spans = self.held[device, tag]
        if spans:
            spans[-1].end = now
        spans.append(Span(value, since))
