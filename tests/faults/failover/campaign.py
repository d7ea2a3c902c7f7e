"""Two installed bridges, a real etcd of three members, and one set of simulators. Each round strikes the active one."""

import asyncio
import contextlib
import itertools
import random
import signal
import time
from pathlib import Path

from tests.bridge.redundancy.rig import Site
from tests.etcd import Etcd
from tests.faults.failover.checker import NEAR
from tests.faults.failover.computer import Computer, tag
from tests.faults.failover.equipment import EQUIPMENT, put_tap
from tests.faults.failover.record import GOOD, Level, Master, Record, Round, Taken, Write
from tests.plant import Plant, until

FAULTS = ("freeze main", "cut off", "kill all", "freeze all", "freeze workers", "kill main")
HANDOVER = "hand over"
WRITE_EVERY = 0.25
MOST_WAITING = 20
"""Writes to one device that wait at one bridge."""
MARGIN = 1.0
"""A bridge's deadline is this long before its lease ends."""


class Campaign:
    """`keys` are added to the entries of the devices that they name."""

    def __init__(self, folder, lease, seed=1, *, fence=True, keys=None):
        self.folder = folder
        self.lease = lease
        self.record = Record()
        self.computers = []
        self._random = random.Random(seed)
        self._env = {} if fence else {"PYTHONPATH": str(Path(__file__).with_name("without_fence"))}
        self._keys = keys or {}
        self._taps = {}
        self._inputs = {}
        self._counts = {}
        self._on = {}
        self._tasks = set()
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self):
        async with contextlib.AsyncExitStack() as stack:
            etcd = await stack.enter_async_context(Etcd(self.folder / "etcd"))
            await Site(None, etcd, self.lease).skip_first_wait()
            devices = {each.name: each.entry() | self._keys.get(each.name, {}) for each in EQUIPMENT}
            plant = await stack.enter_async_context(Plant(self.folder / "plant", {"devices": devices}))
            self._simulators = plant.simulators
            for name, entry in plant.mapping["devices"].items():
                self._taps[name] = put_tap(name, entry, plant.simulators[name], self.record.frames, self._owner)
                stack.callback(self._taps[name].close)
            mapping = plant.mapping | {"redundancy": {"name": "line1", "lease": f"{self.lease}s"}}
            for name in ("edge-a", "edge-b"):
                self.computers.append(Computer(self.folder, name, mapping, await etcd.route(), self._env))
                stack.push_async_callback(self.computers[-1].stop)
            stack.push_async_callback(self._stop_tasks)
            self._move_inputs()
            await asyncio.gather(*(computer.start() for computer in self.computers))
            self._spawn(self._watch_outputs())
            for each, computer in itertools.product(EQUIPMENT, self.computers):
                self._spawn(self._keep_writing(each, computer))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_):
        await self._stack.aclose()
        self._look_at_outputs()

    @property
    def followed(self):
        """The bridge whose values the subscriber uses."""
        return max(self.computers, key=lambda computer: computer.level)

    async def settle(self):
        """Wait for an active bridge that serves everything, and a standby. Returns the active one."""
        await asyncio.gather(*(computer.start() for computer in self.computers if not computer.running))

        async def settled():
            active = self.followed
            if not (self._serves(active) and await self._has_standby(active)):
                return None
            off = [each for each in EQUIPMENT if each.guarded and not self._on.get(each.name)]
            results = await asyncio.gather(*(self._write(each, active, "guarded") for each in off))
            self._look_at_outputs()
            return all(result == GOOD for result in results) and active

        return await until(settled, self._describe)

    async def strike(self, fault, *, early=None):
        """One round. With `early` the fault ends about when the lease does, and otherwise after the takeover."""
        victim = await self.settle()
        await asyncio.sleep(self._random.uniform(0, WRITE_EVERY))  # anywhere between two renewals, and two writes
        before = {tap.master for tap in self._taps.values()}
        this = Round(fault, victim.name, time.monotonic())
        self.record.rounds.append(this)
        async with asyncio.TaskGroup() as group:
            end_fault = await self._begin(fault, victim, this, group)
            self._move_inputs()
            recovery = group.create_task(self._await_recovery(this, before))
            if self._random.random() < 0.4 if early is None else early:
                await asyncio.sleep(self.lease - MARGIN + self._random.uniform(0.1, 2))
            else:
                await recovery
            await end_fault()
        return this

    async def _begin(self, fault, victim, this, group):
        """Returns the function that ends the fault."""
        main, *workers = victim.processes()
        verb, _, whom = fault.partition(" ")
        struck = {"main": [main], "workers": workers, "all": [main, *workers]}.get(whom)

        async def wake():
            # This read is the first thing that the bridge finds when it wakes.
            reading = asyncio.ensure_future(victim.claims()) if main in struck else None
            await asyncio.sleep(0.02)
            victim.send(signal.SIGCONT, self._random.sample(struck, len(struck)))
            this.on_waking = await reading if reading else []

        async def mend():
            victim.route.mend()

        if verb == "freeze":
            victim.send(signal.SIGSTOP, struck)
            return wake
        if verb == "kill":
            victim.send(signal.SIGKILL, struck)
            return victim.forget
        if fault == HANDOVER:
            group.create_task(victim.ask("hand_over", hold=False))
        else:
            victim.route.cut()
        return mend

    async def _await_recovery(self, this, masters_before):
        def recovered():
            computer, masters = self.followed, {tap.master for tap in self._taps.values()}
            is_new = masters.isdisjoint(masters_before) and {master.bridge for master in masters} == {computer.name}
            return is_new and self._serves(computer) and computer

        deadline = this.struck + self.lease + 30
        while not (successor := recovered()) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        if successor:
            this.successor, this.recovered = successor.name, time.monotonic()

    def _serves(self, computer):
        """The subscriber has the present value of each input from it."""
        seen = [(computer.good_input(name), value) for name, value in self._inputs.items()]
        return computer.level > 0 and all(got is not None and abs(got - value) < NEAR for got, value in seen)

    async def _has_standby(self, active):
        pair = await active.pair()
        if not (pair and pair["role"] == "active" and [each["role"] for each in pair["partners"]] == ["standby"]):
            return False
        return all(computer.level >= 50 for computer in self.computers)

    def _describe(self):
        return {
            computer.name: {str(node.Identifier): (data.Value.Value, data.StatusCode.name) for node, data in seen}
            for computer in self.computers
            if (seen := computer.seen.items())
        }

    def _owner(self, inode):
        for computer in self.computers:
            if pid := computer.owner_of(inode):
                return Master(computer.name, pid)
        return None

    def _next_value(self, equipment, name):
        count = self._counts[equipment.name, name] = self._counts.get((equipment.name, name), 0) + 1
        return equipment.value(count)

    def _move_inputs(self):
        for each in EQUIPMENT:
            self._simulators[each.name].set(each.input, self._next_value(each, "input"))
            self._inputs[each.name] = self._simulators[each.name].get(each.input)

    async def _write(self, equipment, computer, name):
        value = self._next_value(equipment, name)
        write = Write(equipment.name, getattr(equipment, name), value, computer.name, time.monotonic())
        self.record.writes.append(write)
        if result := await computer.write(tag(equipment.name, name), value):
            write.result, write.answered = result, time.monotonic()
        return result

    async def _keep_writing(self, equipment, computer):
        """To each bridge, whatever its role, and without waiting for answers: so writes pile up in a frozen one."""
        waiting = set()
        while True:
            await asyncio.sleep(self._random.uniform(0.5, 1.5) * WRITE_EVERY)
            waiting = {task for task in waiting if not task.done()}
            if computer.client and len(waiting) < MOST_WAITING:
                waiting.add(self._spawn(self._write(equipment, computer, "output")))

    async def _watch_outputs(self):
        while True:
            self._look_at_outputs()
            await asyncio.sleep(0.05)

    def _look_at_outputs(self):
        for each in EQUIPMENT:
            simulator = self._simulators[each.name]
            while simulator.taken:
                at, address, value = simulator.taken.popleft()
                if address in (each.output, each.guarded):
                    self.record.taken.append(Taken(at, each.name, address, value))
            if each.guarded and (on := abs(simulator.get(each.guarded)) > NEAR) != self._on.get(each.name, False):
                self._on[each.name] = on
                self.record.levels.append(Level(time.monotonic(), each.name, each.guarded, on))

    def _spawn(self, work):
        def done(task):
            if task.cancelled() or not task.exception():  # one that has failed is kept, to be raised at the end
                self._tasks.discard(task)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(done)
        return task

    async def _stop_tasks(self):
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        for result in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(result, Exception):
                raise result
