"""Finds the process values that have not been confirmed for too long. No I/O.

The rules:
- A value may be as old as its period, plus the timeouts of all tries, plus a margin of at least `GRACE`.
- On a healthy line the margin is two rounds of reads, as they were last measured. So a slow line stays Good.
- After a lost reply it is one round, as measured before the loss. What a driver then does to recover earns no time.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from bridge.settings import DeviceSettings
from bridge.worker.health import DeviceHealth
from bridge.worker.schedule import Entry

GRACE = 0.6
"""What is added to a device's patience. With the poller's tick, it stays within the promised second."""
HEALTHY_ROUNDS = 2
"""The second round is room for writes, parameters and reads that vary."""
RECOVERY_TIMEOUTS = 20
RECOVERY_SECONDS = 10.0
"""A station recovers from a lost reply for the longer of these times, as a serial exchange does."""

LOST_REPLIES = "as too many replies are lost. Check the line for noise."
HELD_UP = "as other requests hold up its read. Check the line and its stations."


class OverdueWatch:
    """An overdue watch learns how long a device's reads take, and finds the blocks whose values are too old."""

    def __init__(self, health: DeviceHealth, settings: DeviceSettings) -> None:
        self._health = health
        self._waits = settings.timeout * (settings.retries + 1)
        self._recovery = max(RECOVERY_TIMEOUTS * settings.timeout, RECOVERY_SECONDS)
        self.standstill = 0.0, 0.0
        """When the worker's latest standstill began and ended. That time is no fault of a healthy line."""
        self.next_check = 0.0
        """Until then `find` can find nothing. Set it to 0 when there are new blocks, or a station is lost."""

    def measure(self, entry: Entry, began: float, ended: float) -> None:
        """Note a read that was answered."""
        entry.duration = ended - began
        if self._health.last_miss < began:
            entry.usual = entry.duration
            if not self._is_recovering(entry, began):
                entry.healthy = entry.duration

    def find(self, entries: list[Entry], under_way: Iterable[Entry], now: float) -> Iterator[tuple[Entry, str]]:
        """Each overdue block, with the cause. Call this at every tick from `next_check` on."""
        polled, late = [], []
        self.next_check = now + self._waits + GRACE  # for a refused block that is answered again
        for entry in entries:
            if not self._health.any_open(entry.stations):
                entry.confirmed = now  # it is not Good, and its time starts when its station opens
                self.next_check = now
                continue
            polled.append(entry)
            entry.confirmed = entry.confirmed or now
            if not entry.spare:
                late_at = entry.confirmed + entry.period + self._waits + GRACE
                self.next_check = min(self.next_check, late_at)
                if now > late_at:
                    late.append(entry)
        if not late:
            return
        healthy_rounds, margins = _healthy_rounds(polled), _margins(polled, under_way)
        for entry in late:
            if self._is_recovering(entry, now):
                since, margin, cause = entry.confirmed, healthy_rounds[entry.lane], LOST_REPLIES
            else:
                since, margin, cause = entry.confirmed + self._stood_still(entry), margins[entry.lane], HELD_UP
            if now - since > entry.period + self._waits + max(GRACE, margin):
                yield entry, cause

    def _stood_still(self, entry: Entry) -> float:
        began, ended = self.standstill
        return max(ended - max(began, entry.confirmed), 0.0)

    def _is_recovering(self, entry: Entry, now: float) -> bool:
        missed = self._health.missed
        if now - self._health.last_miss >= self._recovery:
            return False
        return any(name in missed and now - missed[name] < self._recovery for name in ("", *entry.stations))


def _wire_time(entries: list[Entry]) -> float:
    """No round is shorter than this, as all lanes share the line."""
    return sum(entry.block.wire_time or 0.0 for entry in entries if not entry.spare)


def _healthy_rounds(entries: list[Entry]) -> dict[str, float]:
    """By lane, how long a round of reads took when the line was last healthy."""
    rounds: defaultdict[str, float] = defaultdict(float)
    for entry in entries:
        if not entry.spare:
            rounds[entry.lane] += entry.healthy
    wire_time = _wire_time(entries)
    return {lane: max(seconds, wire_time) for lane, seconds in rounds.items()}


def _margins(entries: list[Entry], under_way: Iterable[Entry]) -> dict[str, float]:
    """By lane, how long a block may wait for its values while no reply is lost."""
    rounds: defaultdict[str, float] = defaultdict(float)
    longest_other: defaultdict[str, float] = defaultdict(float)
    for entry in entries:
        if entry.spare:
            longest_other[entry.lane] = max(longest_other[entry.lane], entry.duration)
        else:
            rounds[entry.lane] += entry.duration or entry.block.allowance
    for entry in under_way:
        longest_other[entry.lane] = max(longest_other[entry.lane], entry.block.allowance)
    wire_time = _wire_time(entries)
    return {lane: HEALTHY_ROUNDS * max(seconds, wire_time) + longest_other[lane] for lane, seconds in rounds.items()}
