"""The active bridge fails or hands over, with a real etcd and one simulated Modbus device."""

import asyncio
import json
import signal
import time

import psutil
import pytest

from bridge.errors import UserError
from bridge.events import EventKind
from bridge.role import Role
from bridge.values import BAD, Quality, Verdict
from tests.bridge.redundancy.rig import has_role, pair_of, roles_seen, site_of
from tests.etcd import Etcd, needs_etcd
from tests.plant import until

pytestmark = needs_etcd

METER = {
    "driver": "modbus",
    "host": "127.0.0.1:502",
    "scan": "100ms",
    "timeout": "5s",
    "units": {1: {}},
    "tags": {
        "level": {"address": "u1.hr0", "access": "rw"},
        "_status.online": {"alarms": {"when": False, "delay": "3s"}},
    },
}
MAPPING = {"devices": {"meter": METER}, "derived": {"twice": "meter.level * 2", "fixed": "1 + 1"}}


def all_bad(bridge):
    return all(tag.quality >= BAD for tag in bridge.embedded.store)


def connections_to(plant, pids):
    """Of these processes, to the simulated device."""
    port = int(plant.mapping["devices"]["meter"]["host"].rpartition(":")[2])
    return [c for pid in pids for c in psutil.Process(pid).net_connections() if c.raddr and c.raddr.port == port]


def workers_of(bridge):
    return [worker.pid for worker in bridge.embedded.workers.values() if worker.pid]


async def test_a_standby_is_silent_until_it_is_handed_the_devices(tmp_path):
    async with site_of(tmp_path, MAPPING, Etcd(tmp_path / "etcd", members=1)) as site:
        await site.skip_first_wait()
        a = await site.start("a", Role.ACTIVE)
        await a.shows("meter.level", 0)
        with pytest.raises(UserError, match="no other bridge is a standby"):
            await pair_of(a).hand_over("test")
        assert (await a.write("meter.level", 7)).verdict is Verdict.GOOD

        b = await site.start("b", Role.STANDBY)
        await until(lambda: roles_seen(a) == {"b": Role.STANDBY} and b.embedded.workers["main"].fresh_until < 1e99)
        assert pair_of(b).reason == "a is active"
        assert all_bad(b)
        assert (await b.write("meter.level", 8)).verdict is Verdict.NO_COMMUNICATION
        assert connections_to(site.plant, workers_of(a))
        assert not connections_to(site.plant, ready_workers := workers_of(b))

        assert await pair_of(a).hand_over("test", hold=True) == "b"
        await b.shows("derived.twice", 14)
        await b.shows("derived.fixed", 2)
        await b.shows("meter._status.online", True)
        assert workers_of(b) == ready_workers
        assert all_bad(a)
        assert not connections_to(site.plant, workers_of(a))
        for bridge in (a, b):
            assert not bridge.embedded.events.recent[EventKind.OFFLINE]
            assert not bridge.embedded.alarms.by_name["meter#Offline"].state.changed_at
            assert bridge.embedded.counters()["worker_restarts_total"] == 0

        # Maintenance outlives a restart. After a clean stop nobody waits for the lease of 30 s.
        await a.stop()
        await until(lambda: roles_seen(b) == {"a": Role.ABSENT})
        await a.embed()
        await until(lambda: roles_seen(b) == {"a": Role.MAINTENANCE})
        await b.stop()
        await until(lambda: roles_seen(a).get("b", Role.ABSENT) is Role.ABSENT)
        assert pair_of(a).role is Role.MAINTENANCE
        began = time.monotonic()
        assert await pair_of(a).resume("test")
        await has_role(a, Role.ACTIVE)
        assert time.monotonic() - began < site.lease - 5
        await a.shows("meter.level", 7)
        assert [taken.value for taken in site.plant.simulators["meter"].taken] == [7]


async def test_a_bridge_that_is_active_again_shows_nothing_of_its_last_turn(tmp_path):
    async with site_of(tmp_path, MAPPING, Etcd(tmp_path / "etcd", members=1)) as site:
        await site.skip_first_wait()
        a, b = await site.pair()
        await a.shows("derived.twice", 0)
        await pair_of(a).hand_over("test")
        site.plant.simulators["meter"].set("u1.hr0", 4)
        await b.shows("derived.twice", 8)
        await until(lambda: roles_seen(b) == {"a": Role.STANDBY})

        tags, seen = [a.tag("meter.level"), a.tag("derived.twice")], []

        def look(_changed):
            if a.embedded.store.tags["derived.fixed"].quality < BAD:  # the takeover has released the tags
                seen.extend((tag.name, tag.quality < BAD and tag.value, tag.server_time) for tag in tags)

        stop_looking = a.embedded.store.changed.connect(look)
        asked_at = time.time()
        await pair_of(b).hand_over("test")
        await a.shows("derived.twice", 8)
        stop_looking()
        assert {(name, value) for name, value, _ in seen if value is not False} <= {
            ("meter.level", 4),
            ("derived.twice", 8),
        }
        # Nor does a subscriber get a time from before the partner's last values.
        assert min(moment for _, _, moment in seen) >= asked_at


async def test_a_frozen_bridge_has_no_worker_left_when_the_standby_takes_over(tmp_path):
    """Its lease is also revoked by hand, which must not shorten the wait."""
    async with site_of(tmp_path, MAPPING, Etcd(tmp_path / "etcd", members=1), lease=4) as site:
        await site.skip_first_wait()
        a = await site.add("a")
        running = await a.run()
        await until(lambda: running.logged("online"), running.log_file.read_text)
        b = await site.start("b", Role.STANDBY)
        main = psutil.Process(running.process.pid)
        (worker,) = main.children()
        worker_then = []
        pair_of(b).changed.connect(lambda: pair_of(b).role is Role.ACTIVE and worker_then.append(worker.status()))

        async def lease_of_a():
            found = json.loads(await site.etcd.ctl("get", "/fieldbridge/line1/state/bridges/a", "-w", "json"))
            return "kvs" in found and f"{found['kvs'][0]['lease']:x}"

        # As an etcd leader does after a stall: a bridge that is well takes a new lease, and keeps its worker.
        await site.etcd.ctl("lease", "revoke", await lease_of_a())
        await until(lambda: running.logged("the lease was revoked, and this bridge has won a new one in time"))
        lease = await until(lease_of_a)
        assert (main.children(), worker_then) == ([worker], [])

        for process in (main, worker):
            process.send_signal(signal.SIGSTOP)
        await site.etcd.ctl("lease", "revoke", lease)
        await b.shows("meter.level", 0)
        assert worker_then[0] == psutil.STATUS_ZOMBIE

        main.send_signal(signal.SIGCONT)
        await until(lambda: roles_seen(b) == {"a": Role.STANDBY})
        assert not running.logged("offline")
        assert not connections_to(site.plant, [child.pid for child in main.children()])


async def test_a_cut_ends_the_term_and_its_writes_but_the_loss_of_a_member_does_not(tmp_path):
    async with site_of(tmp_path, MAPPING, Etcd(tmp_path / "etcd"), lease=6) as site:
        await site.skip_first_wait()
        a, b = await site.pair()
        await a.shows("meter.level", 0)
        await (await site.etcd.leader()).kill()
        await asyncio.sleep(site.lease)  # longer than any deadline from before
        assert (pair_of(a).role, pair_of(a).counters()["leases_lost_total"]) == (Role.ACTIVE, 0)
        assert pair_of(b).counters()["takeovers_total"] == 0

        simulator = site.plant.simulators["meter"]
        (worker,) = map(psutil.Process, workers_of(a))
        a.route.cut()
        await until(lambda: a.embedded.pair.counters()["etcd_failures_total"] and time_left(a) < 1)
        worker.send_signal(signal.SIGSTOP)
        queued = a.write("meter.level", 9)
        await b.shows("meter.level", 0)
        assert (await queued).verdict in (Verdict.TIMEOUT, Verdict.NO_COMMUNICATION)
        assert not worker.is_running()
        assert (pair_of(a).role, roles_seen(a)) == (Role.NO_CONTACT, {"b": Role.UNKNOWN})
        assert all_bad(a)

        a.route.mend()
        await until(lambda: roles_seen(b) == {"a": Role.STANDBY})
        assert await pair_of(b).hand_over("test") == "a"
        await a.shows("meter.level", 0, Quality.GOOD)
        assert not simulator.taken


def time_left(bridge):
    return bridge.embedded.pair._candidate.contact_until - time.clock_gettime(time.CLOCK_BOOTTIME)


async def test_a_handover_keeps_outputs_only_if_it_is_sure_to_be_within_their_watchdog_time(tmp_path):
    bus = {
        "driver": "group3-dna",
        "can": {"interface": "slcan", "channel": "/dev/ttyACM0", "bitrate": 500000},
        "mac_check": "10ms",
        "timeout": "5s",
        "packet_rate": "5s",
        "modules": {5: {"zeroes_on_disconnect": False}},
        "writable": "*",
        "simulation": {"modules": {5: {"parameters": {57: 1, 58: 60000, 60: 15}}}},
    }
    async with site_of(tmp_path, {"devices": {"bus": bus}}, Etcd(tmp_path / "etcd", members=1)) as site:
        await site.skip_first_wait()
        a, b = await site.pair()
        await a.shows("bus.mac5.do0", False)
        assert (await a.write("bus.mac5.do0", True)).ok
        await pair_of(a).hand_over("test")
        await a.stop()
        assert (await b.shows("bus.mac5.do0")).value is True

        # The first bridge's own exchanges.json is recent, but it cannot know what has happened since.
        await b.stop()
        await a.embed()
        assert (await a.shows("bus.mac5.do0")).value is False
