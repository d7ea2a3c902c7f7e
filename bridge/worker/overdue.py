"""Finds the process values that have not been confirmed for too long. No I/O.

The rules:
- A value may be as old as its period, plus the timeouts of all tries, plus a margin of at least `GRACE`.
- A lane's *healthy round* is what its reads take when nothing disturbs them. A spell of slow reads hardly changes it.
- If that round is quick, the margin is one such round and the longest other request.
- If it is slow, the margin is two rounds as they were last measured, and that request. So a slow line stays Good.
- After a lost reply or connection, and while reads are repeated to guard against late replies, it is one healthy
  round. What a driver does to recover earns no time.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from bridge.late_replies import recovery_time
from bridge.settings import DeviceSettings
from bridge.worker.health import DeviceHealth
from bridge.worker.schedule import Entry

GRACE = 0.6
"""What is added to a device's patience. With the poller's tick, it stays within the promised second."""
HEALTHY_ROUNDS = 2
"""The second round is room for writes, parameters and reads that vary."""
RISE_FACTOR = 1.1
RISE_SECONDS = 0.002
"""With each slower read, a block's healthy time rises by at most this factor and these seconds."""

LOST_REPLIES = "as too many replies are lost. Check the line for noise."
REPEATED = "as each read is repeated for a while after a start or a fault on the line."
HELD_UP = "as other requests hold up its read. Check the line and its stations."


class OverdueWatch:
    """An overdue watch learns how long a device's reads take, and finds the blocks whose values are too old."""

    def __init__(self, health: DeviceHealth, settings: DeviceSettings) -> None:
        self._health = health
        self._waits = settings.timeout * (settings.retries + 1)
        self._recovery = recovery_time(settings.timeout)
        self.standstill = 0.0, 0.0
        """When the worker's latest standstill began and ended. That time is no fault of a healthy line."""
        self.next_check = 0.0
        """Until then `find` can find nothing. Set it to 0 when there are new blocks, or a station is lost."""

    def measure(self, entry: Entry, began: float, ended: float) -> None:
        """Note a read that was answered."""
        entry.duration = ended - began
        if entry.guard and not entry.healthy:
            entry.healthy = entry.guard.least
        if self._health.last_miss >= began or self.standstill[1] > began:
            return
        entry.usual = entry.duration
        took = entry.guard.least if entry.guard else entry.duration
        if took <= entry.healthy:
            entry.healthy = took
        elif not (entry.repeated or self._is_recovering(entry, began)):
            entry.healthy = min(took, entry.healthy * RISE_FACTOR + RISE_SECONDS) if entry.healthy else took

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
            if entry.repeated or self._is_recovering(entry, now):
                since, margin = entry.confirmed, healthy_rounds[entry.lane]
                cause = LOST_REPLIES if self._is_recovering(entry, now) else REPEATED
            else:
                since, margin, cause = entry.confirmed + self._stood_still(entry), margins[entry.lane], HELD_UP
            if now - since > entry.period + self._waits + max(GRACE, margin):
                yield entry, cause

    def _stood_still(self, entry: Entry) -> float:
        began, ended = self.standstill
        return max(ended - max(began, entry.confirmed), 0.0)

    def _is_recovering(self, entry: Entry, now: float) -> bool:
        disturbed = self._health.disturbed
        if not disturbed:
            return False
        return any(name in disturbed and now - disturbed[name] < self._recovery for name in ("", *entry.stations))


def _wire_time(entries: list[Entry]) -> float:
    """No round is shorter than this, as all lanes share the line. A guarded read's healthy time has no wait for it."""
    process = (entry for entry in entries if not entry.spare)
    return sum(max(entry.block.wire_time or 0.0, entry.healthy if entry.guard else 0.0) for entry in process)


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
    lanes: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        lanes[entry.lane].append(entry)
    allowances = {entry.lane: entry.block.allowance for entry in under_way}
    wire_time = _wire_time(entries)
    return {lane: _margin(own, wire_time, allowances.get(lane, 0.0)) for lane, own in lanes.items()}


def _margin(lane: list[Entry], wire_time: float, allowance: float) -> float:
    """`allowance` is that of the lane's read in progress."""
    process = [entry for entry in lane if not entry.spare]
    spare = [entry for entry in lane if entry.spare]
    healthy_round = max(sum(entry.healthy or entry.duration or entry.block.allowance for entry in process), wire_time)
    if healthy_round <= GRACE:
        return healthy_round + max([allowance, *(entry.healthy for entry in spare)])
    last_round = max(sum(entry.duration or entry.block.allowance for entry in process), wire_time)
    return HEALTHY_ROUNDS * last_round + max([allowance, *(entry.duration for entry in spare)])
