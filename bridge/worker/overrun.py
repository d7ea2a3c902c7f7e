"""Notices that a device's reads take longer than its scan allows."""

from collections import defaultdict

from bridge.worker.health import DeviceHealth
from bridge.worker.scan_plan import show_time
from bridge.worker.schedule import Entry, Schedule

OVERRUN = "overrun"
"""The topic of the fault."""
CHECK_PERIOD = 0.5
LASTING = 3.0
"""An overrun is reported, and so is its end, once it has lasted this long."""
MARGIN = 0.1
"""An overrun has ended when this share of the time is free again."""


class OverrunWatch:
    """An overrun watch compares the measured time of the reads with their periods, and reports a lasting excess."""

    def __init__(self, health: DeviceHealth) -> None:
        self._health = health
        self._overruns = False
        self._checked = self._agreed = 0.0

    def check(self, schedule: Schedule, now: float) -> None:
        if now - self._checked < CHECK_PERIOD:
            return
        self._checked = now
        if not self._overruns and self._has_room(schedule):
            self._agreed = now
            return
        lanes: defaultdict[str, list[Entry]] = defaultdict(list)
        for entry in schedule.entries():
            if not entry.spare and self._health.any_open(entry.stations):
                lanes[entry.lane].append(entry)
        busiest = max(lanes.values(), key=_load, default=[])
        limit = 1 - MARGIN if self._overruns else 1
        overruns = _load(busiest) > limit
        if overruns is self._overruns or not self._agreed:
            self._agreed = now
        elif now - self._agreed >= LASTING:
            self._overruns, self._agreed = overruns, now
            self._health.report(OVERRUN, _describe(busiest) if overruns else None)

    @staticmethod
    def _has_room(schedule: Schedule) -> bool:
        """The quick test: all reads would fit even into one lane."""
        return _load(schedule.entries()) <= 1


def _load(entries: list[Entry]) -> float:
    return sum([entry.usual / entry.period for entry in entries])


def _describe(entries: list[Entry]) -> str:
    takes, scan = sum(entry.usual for entry in entries), min(entry.period for entry in entries)
    return (
        f"the scan overruns: its reads take {show_time(takes)}, and `scan` is {show_time(scan)}. "
        "Values are older than the mapping asks. `fieldbridge plan` lists the reads."
    )
