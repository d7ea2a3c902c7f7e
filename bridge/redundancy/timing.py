"""Until when the active bridge may drive its devices, and from when the next one may. No I/O.

Times are in `uptime`. Only lengths of time pass between bridges, so their clocks need not agree. The rules:
- The deadline is one lease, less `MARGIN`, after the last good renewal was *sent*.
- A renewal is good only if its answer arrives before the deadline. A term that has ended never goes on.
- So once etcd says that less than a second of the lease is left, the term has ended for certain. The next bridge
  waits `MARGIN` more, which is about when the lease runs out.
- If it has not seen that, as when the lease was revoked or etcd lost its data, it waits a whole lease.
- It does not wait for a holder that has said that its devices are closed.
"""

import math
import threading

from bridge.last_exchange import uptime
from bridge.redundancy.records import EMPTY, HOLDER, Holder, Snapshot, Stage
from bridge.worker.fence import Deadline

MARGIN = 1.0
"""Not less than this: etcd gives the time that is left in whole seconds."""

Times = dict[str, dict[str, float]]
"""By connection, then by station."""


class Term:
    """A term is one unbroken time for which this bridge holds the lease. Any thread may use it."""

    def __init__(self, number: int, deadline: float, shared: Deadline) -> None:
        self.number = number
        self.stage = Stage.OPEN
        """Set by the event loop, as the devices are closed."""
        self.inherited: Times | None = None
        """The last holder's exchanges with the devices. None if that was this bridge."""
        self.exchanges: Times = {}
        """This bridge's own, once the devices are closed."""
        self.end = ""
        """Why it has ended."""
        self._shared = shared
        self._lock = threading.RLock()
        self._set_deadline(deadline)

    @property
    def lasts(self) -> bool:
        with self._lock:
            if uptime() >= self._deadline:
                self.finish("the lease was not renewed in time")
            return not self.end

    def extend(self, deadline: float) -> None:
        with self._lock:
            if self.lasts:
                self._set_deadline(deadline)

    def finish(self, reason: str) -> None:
        with self._lock:
            if not self.end:
                self.end = reason
                self._shared.set(0)

    def _set_deadline(self, deadline: float) -> None:
        self._shared.set(deadline)
        self._deadline = self._shared.at  # rounded down. A worker that ended before its term would count as a fault


class Predecessor:
    """The predecessor is whoever may still be driving the devices, as far as this bridge has seen."""

    def __init__(self, lease: float) -> None:
        self.holder: Holder | None = None
        self._leases = {lease}
        """Of all bridges that were seen. The longest stands in for that of a holder of whom etcd knows nothing."""
        self._last = EMPTY
        self._seen_at = -math.inf
        self._identity: object = ()
        self._gone_at = math.inf
        self._distrust_until = -math.inf
        self._open_at = -math.inf

    @property
    def gone_at(self) -> float:
        """From then on it sends nothing. Infinite while that is not known."""
        if self.holder and self.holder.stage is Stage.CLOSED:
            return self._distrust_until
        return max(self._gone_at, self._distrust_until)

    def note_lease(self, seconds: float) -> None:
        """Any thread may call this."""
        self._leases.add(seconds)

    def see(self, snapshot: Snapshot, asked_at: float, now: float) -> None:
        """Take a snapshot that was read between these two times. Raises `Unreadable`."""
        last, self._last = self._last, snapshot
        longest_lease = max(self._leases.copy())
        if snapshot.holder is None and asked_at - self._seen_at > longest_lease:
            self._identity = ()  # a holder may have come meanwhile, and etcd may have lost it
        self._seen_at = now
        if snapshot.goes_back_from(last):  # what etcd says of the holder may be old
            self._distrust_until, self._identity = now + longest_lease, ()
        holder = self.holder = Holder.parse(HOLDER, snapshot.holder) if snapshot.holder else None
        identity = holder and (holder.bridge, holder.term)
        if identity != self._identity:
            self._identity, self._gone_at, self._open_at = identity, math.inf, -math.inf
        if holder:
            self.note_lease(holder.lease)
        if holder and holder.stage is Stage.OPEN:
            self._open_at = asked_at
        if snapshot.leader is None:
            self._gone_at = min(self._gone_at, now + (holder.lease if holder else longest_lease))

    def see_lease_run_out(self, now: float) -> None:
        """etcd's leader has said that less than a second is left of the holder's lease."""
        self._gone_at = min(self._gone_at, now + MARGIN)

    def exchanges(self) -> Times:
        """The holder's last exchanges on this computer's clock: maybe too old, but never too new.

        It measured their ages after etcd had it as closing, and so after this bridge last saw it open.
        """
        if self.holder is None or self._open_at == -math.inf:
            return {}
        return {
            connection: {station: self._open_at - max(age, 0) for station, age in ages.items()}
            for connection, ages in self.holder.exchange_ages.items()
        }
