"""The part of a site that tries the servers: a broker and its subscribers, history, alarms and derived tags."""

import asyncio
import contextlib
import csv
import io
import signal
from datetime import UTC, datetime, timedelta

from tests.faults import mover
from tests.faults.broker import USER, Broker, Link
from tests.faults.control_room import ControlRoom
from tests.faults.delivery_rules import was_delivered
from tests.faults.record import GOOD
from tests.faults.served import BROKERS, DERIVED_FACTOR, HISTORY, MQTT, SPARKPLUG, STORED, Change, Delivery, Gap, Served
from tests.faults.subjects import BYSTANDER, RUNGS
from tests.faults.subscribers import GROUP, HOST, NODE, TOPIC, JsonSubscriber, SparkplugHost
from tests.faults.witnesses import TAGS, connected, opcua_client
from tests.northbound.opcua.client import node

WATCHED = 3
"""Devices beside the bystander. The servers treat all drivers alike, and each more costs CPU."""
LAST_WAIT = 2.5
"""Changes that are missing at the end are given up when none of them has come for this long."""
FAR = timedelta(days=500)
"""Beyond any step of the clock."""


def alarm_limit(subject):
    """Between two rungs in the middle of the input's ladder."""
    return subject.input.lowest + subject.input.step * (RUNGS // 2 + 0.5)


class Servers:
    """Enter this before the site's plant, as it adds to the mapping. `begin` and `finish` need a running bridge."""

    def __init__(self, site, random, *, long):
        self.site, self.long, self._random = site, long, random
        self._served = site.record.served = Served()
        others = site.subjects[1:]
        self.subjects = BYSTANDER, *random.sample(others, min(WATCHED, len(others)))
        self._inputs = [f"{subject.name}.input" for subject in self.subjects]
        self._names = [f"{subject.name}.{tag}" for subject in self.subjects for tag in TAGS]
        self._names += [f"derived.{subject.name}" for subject in self.subjects[1:3]]
        self.host = SparkplugHost(site, set(self._names))
        self.subscribers = self.host, JsonSubscriber(site, set(self._names))
        self.mover = mover.Mover(site)
        self.control_room = None
        self._served.gaps.append(Gap((*BROKERS, HISTORY), 0.0))
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self):
        async with contextlib.AsyncExitStack() as stack:
            self.site.plant.folder.mkdir(parents=True, exist_ok=True)
            self.broker = Broker(self.site.plant.folder)
            stack.callback(self.broker.stop)
            await self.broker.start()
            self.link = await stack.enter_async_context(Link(self.broker))
            await stack.enter_async_context(self.host)
            for subscriber in self.subscribers:
                stack.push_async_callback(subscriber.disconnect)
                await subscriber.connect(self.broker)
                stack.push_async_callback(_end, asyncio.create_task(subscriber.listen()))
            self._extend(self.site.plant.mapping)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()

    def _extend(self, mapping):
        """The seed chooses among the settings that change how the bridge forwards."""
        choose = self._random.choice
        shared = {"broker": self.link.url, "username": USER, "tags": [*self._names, f"{mover.NAME}.*"]}
        shared |= {"exclude": ["*._status.*"], "keepalive": "5s", "timeout": "2s", "resend": "5s", "min_free": "0"}
        mapping[SPARKPLUG] = {"group": GROUP, "node": NODE, "primary_host": HOST, "aliases": choose([True, False])}
        mapping[MQTT] = {"topic": TOPIC, "per": choose(["tag", "device"]), "replay_delay": "200ms"}
        for route in BROKERS:
            mapping[route] |= shared | {
                "protocol": choose(["5", "3.1.1"]),
                "replay": choose(["live_first", "in_order"]),
            }
            if mapping[route]["replay"] == "in_order":
                self._served.in_order.add(route)
        mapping[HISTORY] = {"max_age": f"{2 * FAR.days}d"}
        mapping["derived"] = {}
        for subject in self.subjects:
            mapping["devices"][subject.name]["tags"]["input"]["alarms"] = {"high": alarm_limit(subject)}
            expression = f"{DERIVED_FACTOR} * {subject.name}.input + 0 * {BYSTANDER.name}.input"
            mapping["derived"][subject.name] = expression
            self._served.limits[subject.name] = alarm_limit(subject)
        mapping["devices"][mover.NAME] = self.mover.entry()

    def prepare(self):
        """The simulators run."""
        self.mover.set_inputs()
        self.control_room = ControlRoom(self.site, self.subjects, self.mover.simulator)

    async def begin(self):
        await self.control_room.acknowledge_anew()
        await self.expect_live("live values arrive at the start")

    async def finish(self):
        """The witnesses have stopped, so no more changes are noted. Wait for the last to arrive, and read history."""
        served, now = self._served, self.site.now()
        recent = [change for change in served.changes.values() if change.at > now - 60]
        after_gaps = max(gap.end for gap in served.gaps)
        missing = [(route, change) for change in recent for route in BROKERS if change.at > after_gaps]

        await self.expect_live("live values arrive at the end")
        progress_at = self.site.now()
        while missing and self.site.now() < progress_at + LAST_WAIT:
            await asyncio.sleep(0.2)
            before = len(missing)
            missing = [(route, change) for route, change in missing if not was_delivered(served, route, change)]
            if len(missing) < before:
                progress_at = self.site.now()
        await self._read_history()

    async def expect_live(self, what):
        since, name = self.site.now(), f"{BYSTANDER.name}.input"
        await self.site.expect(4, what, lambda: all(one.shows_live(name, since) for one in self.subscribers))

    def note_change(self, name, value, stamp):
        if name in self._names and (name, stamp) not in self._served.changes:
            now = self.site.now()
            at = max((moment for moment in self.site.clock.moments(stamp) if moment < now + 0.1), default=now)
            self._served.changes[name, stamp] = Change(name, value, stamp, at)

    def note_stop(self, how):
        self._served.gaps.append(Gap((*BROKERS, HISTORY), self.site.now(), killed=how == signal.SIGKILL))

    def note_start(self):
        for gap in self._served.gaps:
            gap.end = min(gap.end, self.site.now())

    @contextlib.contextmanager
    def gap(self, *routes):
        gap = Gap(routes, self.site.now())
        self._served.gaps.append(gap)
        yield
        gap.end = self.site.now()

    async def export_history(self, *, keep):
        """While no bridge runs, each tag's export ends in a gap. `keep` is for a file that is about to be lost."""
        done = await self.site.plant.command("history", "--utc", env=self.site.environment)
        assert done.status == 0, done.err
        rows = list(csv.DictReader(io.StringIO(done.out)))
        for name, last in {row["tag"]: row for row in rows}.items():
            if last["quality"] == GOOD:
                self.site.breach(1, "history outlives the bridge", f"the export ends with {last}", name.split(".")[0])
        for row in [row for row in rows if keep and row["tag"] in self._inputs]:
            value = float(row["value"]) if row["quality"] == GOOD else None
            self._note_sample(row["tag"], value, datetime.fromisoformat(row["time"]))

    async def _read_history(self):
        now = datetime.now(UTC)
        async with connected(opcua_client(self.site)) as client:
            for name in self._inputs:
                for data in await node(client, name).read_raw_history(now - FAR, now + FAR, return_bounds=False):
                    value = data.Value.Value if data.StatusCode.is_good() else None
                    self._note_sample(name, value, data.SourceTimestamp)

    def _note_sample(self, name, value, time):
        stamp = time.timestamp()
        self._served.deliver(
            Delivery(HISTORY, STORED, name, value, self.site.now(), stamp, self.site.clock.moments(stamp))
        )


async def _end(task):
    """Raises what has ended the task, if anything has."""
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
