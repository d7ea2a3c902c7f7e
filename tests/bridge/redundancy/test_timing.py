"""When a term ends, when the next may begin, and the fence that holds a worker to it."""

import math
import signal
import sys

from bridge.last_exchange import uptime
from bridge.redundancy.etcd import Entry, Header
from bridge.redundancy.records import Holder, Snapshot, Stage
from bridge.redundancy.timing import Predecessor, Term
from bridge.worker.fence import Deadline
from tests.plant import execute


def snapshot(revision, leader=False, cluster=1, **holder):
    entries = {"election/1": Entry(b"a", 5, 5, 1)} if leader else {}
    if holder:
        entries["holder"] = Entry(Holder(**{"bridge": "a", "term": 5, "lease": 20} | holder).encode(), 6, revision, 0)
    return Snapshot(entries, Header(cluster, revision, 2))


def watching_a():
    """This bridge's lease is 5 s, and that of the holder is 20 s."""
    predecessor = Predecessor(5)
    predecessor.see(snapshot(10, leader=True, stage=Stage.OPEN), 100, 100.1)
    assert predecessor.gone_at == math.inf
    return predecessor


def test_a_lease_that_was_seen_to_run_out_needs_no_second_wait():
    predecessor = watching_a()
    predecessor.see_lease_run_out(101)
    predecessor.see(snapshot(11, stage=Stage.OPEN), 102, 102)
    assert predecessor.gone_at == 102
    predecessor.see(snapshot(15, term=12), 103, 103)  # that says nothing of a later holder
    assert predecessor.gone_at == 123


def test_a_revoked_lease_is_waited_out_at_the_holders_length():
    predecessor = watching_a()
    for now in (101, 102):
        predecessor.see(snapshot(11, stage=Stage.CLOSING), now, now)
        assert predecessor.gone_at == 121


def test_an_etcd_that_has_lost_its_data_or_gone_back_is_waited_out():
    for after in (
        snapshot(1),
        snapshot(11),
        snapshot(4, term=2, stage="closed"),
        snapshot(50, cluster=2, stage="closed"),
    ):
        predecessor = watching_a()
        predecessor.see(after, 101, 101)
        assert predecessor.gone_at == 121


def test_a_closed_holder_is_not_waited_for_and_its_exchanges_never_look_newer_than_they_are():
    closed = snapshot(12, stage=Stage.CLOSED, exchange_ages={"card": {"": 0.5}})
    predecessor = watching_a()
    predecessor.see(closed, 110, 110)
    assert predecessor.gone_at < 110
    assert predecessor.exchanges() == {"card": {"": 99.5}}
    newcomer = Predecessor(5)
    newcomer.see(closed, 110, 110)
    assert newcomer.exchanges() == {}


def test_a_late_renewal_does_not_revive_a_term():
    shared = Deadline()
    term = Term(1, uptime() + 100, shared)
    term.extend(uptime() + 200)
    assert term.lasts
    assert uptime() + 100 < shared.at <= uptime() + 200
    late = Term(2, uptime() - 0.01, shared)
    late.extend(uptime() + 100)
    assert (late.lasts, shared.at) == (False, 0)
    shared.close()


FENCED = """
import threading, time
from bridge.last_exchange import uptime
from bridge.worker.fence import Deadline, fence
deadline = Deadline()
deadline.set(uptime() + 100)
fence.arm(deadline)
print("armed", flush=True)
deadline.set(uptime() + {seconds})
fence.check()
{then}
print("still here", flush=True)
"""


async def test_the_fence_ends_a_process_at_a_check_and_also_one_that_never_checks():
    for seconds, then in ((-1, ""), (0.5, "threading.Thread(target=time.sleep, args=(30,)).start(); time.sleep(30)")):
        finished = await execute(sys.executable, "-c", FENCED.format(seconds=seconds, then=then))
        assert (finished.status, finished.out) == (-signal.SIGKILL, "armed\n"), finished.err
