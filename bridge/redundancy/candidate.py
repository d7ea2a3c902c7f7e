"""Keeps this bridge's lease, and stands in etcd's election. `timing` has the rules for the deadline.

It has a thread of its own, so that a large reload does not cost the lease. In each round it:
1. renews the lease, and reads the pair's keys, which a majority of etcd's members must confirm;
2. extends its term, if it is still the leader, or wins again at once if its lease was revoked;
3. says that it is there;
4. resigns once its devices are closed, or campaigns once nobody else can be driving them.
A round in which nothing has changed writes nothing, so etcd's history does not grow with time.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Mapping

import structlog

from bridge.errors import UserError
from bridge.last_exchange import uptime
from bridge.redundancy.etcd import Entry, Etcd, EtcdError, Header, put, unchanged
from bridge.redundancy.records import BRIDGES, ELECTION, EMPTY, HOLDER, STATE, Holder, Snapshot, Stage
from bridge.redundancy.timing import MARGIN, Predecessor, Term, Times
from bridge.worker.fence import Deadline
from bridge.worker.messages import HANG_LIMIT

PERIOD = 0.25
RETRY = 0.1
EAGER = 0.05
"""The period while the holder's lease is about to run out, or should have."""
GIVE_WAY = 1.0
"""After a lost term, a partner has this long to win first. Its workers are ready, and this bridge's are starting."""
MAX_EXCHANGES = 10_000
log = structlog.get_logger()


class Candidate:
    """The candidate speaks for this bridge in etcd. It and the event loop only ever replace the shared attributes."""

    def __init__(self, etcd: Etcd, root: str, name: str, lease: float, deadline: Deadline) -> None:
        # Set by the event loop:
        self.presence = b""
        self.ready_for: Mapping[str, Entry] | None = None
        """The shared documents that the bridge has taken in. None if it must not become active."""
        self.loop_seen_at = uptime()
        # Set by the thread:
        self.snapshot = EMPTY
        self.term: Term | None = None
        self.contact_until = -math.inf
        self.problem = "etcd has not answered yet"
        self.lease_id = 0
        self.failures = 0
        self.predecessor = Predecessor(lease)

        self._etcd = etcd
        self._state = root + STATE
        self._name = name
        self._lease = lease
        self._deadline = deadline
        self._wake = threading.Event()
        self._stopping = False
        self._give_way_until = -math.inf
        self._thread: threading.Thread | None = None

    @property
    def in_contact(self) -> bool:
        return uptime() < self.contact_until

    def start(self, after_round: Callable[[], object]) -> None:
        self._thread = threading.Thread(target=self._run, args=(after_round,), name="lease", daemon=True)
        self._thread.start()

    def hurry(self) -> None:
        self._wake.set()

    def stop(self, exchanges: Times) -> None:
        """All devices must be closed. Blocks until etcd has been told, or has failed to answer."""
        self._stopping = True
        self.hurry()
        if self._thread:
            self._thread.join()
        self.ready_for = None
        if self.term:
            self.term.exchanges, self.term.stage = exchanges, Stage.CLOSED
        for _ in range(self._etcd.size + 2):
            if self.term and self.in_contact:
                self._try_round()
        if self.in_contact:
            with contextlib.suppress(EtcdError):
                self._etcd.revoke(self.lease_id)
        self._etcd.close()

    def _run(self, after_round: Callable[[], object]) -> None:
        while not self._stopping:
            self._wake.clear()
            # A bridge whose servers hang must let its lease run out.
            succeeded = uptime() - self.loop_seen_at < HANG_LIMIT and self._try_round()
            after_round()
            is_nearly_free = not self.term and abs(self.predecessor.gone_at - uptime()) < MARGIN
            period = EAGER if is_nearly_free else PERIOD
            self._wake.wait(period if succeeded else RETRY)

    def _try_round(self) -> bool:
        try:
            self._round()
        except UserError as error:
            if not (self.in_contact or self.failures):
                log.warning("the bridge cannot join its pair yet, so it opens no device", reason=str(error))
            self.problem = str(error)
        except Exception as error:
            if self.problem != (problem := f"the exchange with etcd failed: {error!r:.200}"):
                log.exception("the exchange with etcd failed")
            self.problem = problem
        else:
            return True
        self.failures += 1
        return False

    def _round(self) -> None:
        sent_at = uptime()
        renewal = self._renew()
        asked_at = uptime()
        header = self._read()
        snapshot, term = self.snapshot, self.term
        # A leader that etcd has replaced may still accept a renewal, of which the new one knows nothing.
        renewed = renewal.raft_term == header.raft_term
        deadline = sent_at + self._lease - MARGIN
        self.predecessor.see(snapshot, asked_at, uptime())
        if term:
            self._keep_term(term, snapshot, deadline if renewed else None)
        else:
            self._watch_holder(snapshot, header)
        self._be_present(snapshot)
        if not self.term and not self._resign(snapshot) and renewed and self._may_campaign(snapshot):
            self._begin_term(snapshot, deadline)
        self.contact_until, self.problem = deadline, ""

    def _renew(self) -> Header:
        if self.lease_id and (header := self._etcd.keep_alive(self.lease_id)):
            return header
        self.lease_id, granted = self._etcd.grant(int(self._lease))
        if granted > self._lease:
            log.warning("etcd grants no lease as short as redundancy.lease, so a takeover is slower", seconds=granted)
        if header := self._etcd.keep_alive(self.lease_id):
            return header
        raise EtcdError("etcd has lost a new lease")

    def _read(self) -> Header:
        header, known = self._etcd.header(self._state), self.snapshot.header
        if header != known:
            entries, header = self._etcd.read(self._state)
            self.snapshot = Snapshot(entries, header)
        return header

    def _keep_term(self, term: Term, snapshot: Snapshot, deadline: float | None) -> None:
        holder = self.predecessor.holder
        if holder is None or (holder.bridge, holder.term) != (self._name, term.number):
            term.finish("etcd no longer has this bridge as the holder")
        elif snapshot.leader and snapshot.leader.created == term.number:
            if deadline:
                term.extend(deadline)
        elif deadline and term.lasts and term.stage is Stage.OPEN:
            # An etcd leader that has stalled may revoke all leases. The others then wait a whole lease, so there is
            # time to win again. The holder is unchanged, which proves that nobody else has opened a device.
            if not self._resign(snapshot) and (number := self._campaign(snapshot)):
                log.warning("the lease was revoked, and this bridge has won a new one in time")
                term.number = number
                term.extend(deadline)
            return
        self._report_stage(term, snapshot)

    def _watch_holder(self, snapshot: Snapshot, header: Header) -> None:
        leader, holder = snapshot.leader, self.predecessor.holder
        if not (leader and holder and leader.created == holder.term):
            return
        if uptime() >= self.predecessor.gone_at:
            self._remove_key(snapshot, leader.lease)  # etcd would, but it looks for ended leases only every 0.5 s
            return
        left, answered = self._etcd.seconds_left(leader.lease)
        # Only the true leader knows of every renewal. If the raft term is the same before and after, it has answered.
        if left == 0 and header.raft_term == answered.raft_term == self._etcd.header(self._state).raft_term:
            self.predecessor.see_lease_run_out(uptime())

    def _be_present(self, snapshot: Snapshot) -> None:
        entry, presence = snapshot.bridges.get(self._name), self.presence
        if entry and entry.lease != self.lease_id:
            raise UserError(
                f"etcd has another bridge with the name {self._name}. After a crash, that ends with the old lease."
                " If it stays, give each bridge its own redundancy.bridge"
            )
        if entry is None or entry.value != presence:
            key = self._state + BRIDGES + self._name
            self._write(key, entry, presence, self.lease_id)

    def _report_stage(self, term: Term, snapshot: Snapshot) -> None:
        stage, holder = term.stage, self.predecessor.holder
        if holder and (holder.bridge, holder.term) == (self._name, term.number) and holder.stage is not stage:
            ages = {}
            if stage is Stage.CLOSED and term.lasts and 0 < sum(map(len, term.exchanges.values())) <= MAX_EXCHANGES:
                if holder.stage is Stage.OPEN:
                    stage = Stage.CLOSING  # see `Predecessor.exchanges`
                else:
                    now = uptime()
                    for connection, times in term.exchanges.items():
                        ages[connection] = {station: now - at for station, at in times.items()}
            record = holder.model_copy(update={"stage": stage, "exchange_ages": ages})
            self._write(self._state + HOLDER, snapshot.holder, record.encode())
        if stage is Stage.CLOSED:
            if not term.lasts and snapshot.bridges.keys() - {self._name}:
                self._give_way_until = uptime() + GIVE_WAY
            term.finish("it was given up")
            self.term = None

    def _resign(self, snapshot: Snapshot) -> bool:
        """Remove this bridge's key from the election, also one that a failed campaign has left there."""
        return self._remove_key(snapshot, self.lease_id)

    def _remove_key(self, snapshot: Snapshot, lease: int) -> bool:
        """Remove the election's key that has this lease, unless the key has been made again since the snapshot."""
        for key, entry in snapshot.candidates.items():
            if entry.lease == lease:
                self._etcd.resign(self._state + ELECTION, f"{self._state}{ELECTION}/{key}", entry)
                self.hurry()
                return True
        return False

    def _may_campaign(self, snapshot: Snapshot) -> bool:
        is_ready = self.ready_for == snapshot.heads and self._name in snapshot.bridges
        return is_ready and snapshot.leader is None and uptime() >= max(self.predecessor.gone_at, self._give_way_until)

    def _begin_term(self, snapshot: Snapshot, deadline: float) -> None:
        before = self.predecessor.holder
        if number := self._campaign(snapshot):
            term = Term(number, deadline, self._deadline)
            if before is None or before.bridge != self._name:
                term.inherited = self.predecessor.exchanges()
            self.term = term

    def _campaign(self, snapshot: Snapshot) -> int:
        """Win the election, and become the holder. Returns the number of the term, or 0."""
        key, number = self._etcd.campaign(self._state + ELECTION, self.lease_id, self._name)
        holder = Holder(bridge=self._name, term=number, lease=self._lease)
        holder_key = self._state + HOLDER
        # The wait was for the holder in the snapshot. It does not count for one that has come since.
        conditions = [unchanged(key, number), unchanged(holder_key, snapshot.holder.modified if snapshot.holder else 0)]
        has_won = self._etcd.change(conditions, [put(holder_key, holder.encode())])
        self.hurry()
        return number if has_won else 0

    def _write(self, key: str, entry: Entry | None, value: bytes, lease: int = 0) -> None:
        if not self._etcd.change([unchanged(key, entry.modified if entry else 0)], [put(key, value, lease)]):
            raise EtcdError(f"{key} was changed meanwhile")
        self.hurry()
