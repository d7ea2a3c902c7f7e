"""Whether a 7I83 is fed in time while its worker and the servers have much else to do."""

import asyncio
import contextlib
import json
import os
import signal
import time

from asyncua import ua

from tests.benchmarks.figures import Figure, require
from tests.benchmarks.processes import bridge, module, opcua, save, started
from tests.benchmarks.ramp import address
from tests.benchmarks.subscriber import PATIENCE, connect, value_of
from tests.plant import Plant, free_port, until

PROCESS_DATA = 0xBD
WORK = ("browsed", "notified", "read")
"""What the clients count. If one kind got nothing done, the bridge was not under the intended load."""
LONGEST_STALL = 100
"""Of the servers, in milliseconds."""


class Gaps:
    """The longest time between two calls of `mark`."""

    def __init__(self, clock=time.monotonic):
        self._clock = clock
        self._last = clock()
        self._longest = 0.0

    def mark(self):
        before, self._last = self._last, self._clock()
        self._longest = max(self._longest, self._last - before)

    def take(self):
        """In milliseconds, since the last time."""
        longest, self._longest = self._longest, 0.0
        return 1000 * longest


def _schedule(policy, priority):
    """For this thread alone, where that is permitted."""
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


@contextlib.asynccontextmanager
async def _remote(folder, **keys):
    """Gives a 7I83's simulator, its entry in a mapping, and the gaps between its process data by the wall clock."""
    device = {"driver": "mesa-lbp", "port": "/dev/null", "writable": ["analog*"], **keys}
    async with Plant(folder, {"devices": {"remote": device}}) as plant:
        simulator, gaps = plant.simulators["remote"], Gaps()
        receive = simulator.receive

        def received(data):
            if data[0] == PROCESS_DATA:
                gaps.mark()
            receive(data)

        simulator.receive = received
        _schedule(os.SCHED_RR, 2)  # real hardware waits for no core
        try:
            yield simulator, plant.mapping["devices"]["remote"], gaps
        finally:
            _schedule(os.SCHED_OTHER, 0)


async def _energise(client):
    async def taken():
        with contextlib.suppress(ua.UaStatusCodeError):
            await client.get_node("ns=2;s=remote.analogena0").write_value(True)
            return True

    await until(taken)


async def watchdog(folder, size):
    """A 7I83 with its watchdog of 50 ms, in one worker with tags that change five times a second, under load"""
    port, seconds = free_port(), size.watchdog_seconds
    async with _remote(folder / "remote") as (simulator, remote, gaps):
        devices = {"ramp": {"driver": "ramp", "count": size.tags, "scan": "200ms"}, "remote": remote}
        async with bridge(folder / "bridge", {"opcua": opcua(port), "devices": devices}, port) as program:
            async with connect(port) as client:
                await _energise(client)
            bites, cpu = simulator.get("watchdog.bites"), program.cpu()
            simulator.set("watchdog.longest_gap", 0.0)
            gaps.take()
            async with started(folder / "crowd", *module("crowd", "work", port, size.tags, seconds)) as crowd:
                status = await asyncio.wait_for(crowd.process.wait(), seconds + PATIENCE)
            require(status == 0, crowd.log.read_text())
            done = json.loads(crowd.log.read_text().splitlines()[-1])
            return [
                *(Figure(f"{work} by the clients", done.get(work, 0) / seconds, "tags/s", at_least=1) for work in WORK),
                Figure("processes of the bridge with real-time priority", program.real_time()),
                Figure("CPU of the bridge", 100 * (program.cpu() - cpu) / seconds, "% of core"),
                Figure(f"bites in {seconds:g} s", simulator.get("watchdog.bites") - bites, at_most=0),
                Figure("the output is still on", int(simulator.get("analogena0")), at_least=1),
                Figure(
                    "longest gap, while the simulator itself ran", 1000 * simulator.get("watchdog.longest_gap"), "ms"
                ),
                Figure("longest gap by the wall clock", gaps.take(), "ms"),
            ]


async def stalls(folder, size):
    """The longest stop of the worker (a 7I83's gap at a cycle of 2 ms) and of the servers, around a large device"""
    port, tags, plug = free_port(), 10 * size.tags, folder / "unplugged"
    large = {"driver": "ramp", "count": tags, "scan": "1s", "unplugged": str(plug)}
    entries = {address(number): {"unit": "V", "description": f"Input {number}"} for number in range(tags)}
    listed = large | {"expose": "listed", "tags": entries}
    answers, figures = Gaps(), []

    async def ask(client):
        while True:
            await client.get_node("ns=2;s=remote._status.online").read_value()
            answers.mark()
            work.mark()
            await asyncio.sleep(0.005)

    async def reload(**devices):
        before = len(program.logged("reload"))
        save(folder / "bridge", {"opcua": opcua(port), "devices": {"remote": remote, **devices}})
        await asyncio.sleep(0.1)  # writing the file has held up this client and the simulator, and not the bridge
        gaps.take(), answers.take(), work.take()
        program.process.send_signal(signal.SIGHUP)
        await until(lambda: program.logged("reload")[before:], timeout=PATIENCE)
        await asyncio.sleep(size.seconds)  # the worker takes its tags after that

    async def step(name, good):
        async def so():
            return (await value_of(client, tags - 1) is not None) == good

        await until(so, name, PATIENCE)
        await asyncio.sleep(size.seconds / 2)
        figures.append(Figure(f"{tags:,} tags {name}: worker", gaps.take(), "ms"))
        figures.append(Figure(f"{tags:,} tags {name}: servers", answers.take(), "ms", at_most=LONGEST_STALL))
        figures.append(Figure("    most CPU of the main process between two answers", work.take(), "ms"))

    async with (
        _remote(folder / "remote", cycle="2ms", simulation={"watchdog": "20s"}) as (_, remote, gaps),
        bridge(folder / "bridge", {"opcua": opcua(port), "devices": {"remote": remote}}, port) as program,
        connect(port) as client,
    ):
        await _energise(client)
        work = Gaps(program.main_cpu)
        asking = asyncio.create_task(ask(client))
        try:
            await reload(ramp=listed)
            await step("with entries start", True)
            await reload(ramp=listed | {"tags": {"named": {"address": "f0.t0"}, **entries}})
            await step("with entries are reloaded with one more", True)
            plug.touch()
            await step("with entries are lost", False)
            await reload()
            await step("with entries are removed", False)
            plug.unlink()
            await reload(ramp=large)
            await step("start", True)
            await step("run", True)
            plug.touch()
            await step("are lost", False)
            plug.unlink()
            await step("come back", True)
            await reload(ramp=large | {"tags": {"named": "f0.t0"}})
            await step("are reloaded with one more", True)
            async with started(folder / "watcher", *module("crowd", "watch", port, tags, PATIENCE)) as watcher:
                await until(lambda: watcher.log.read_text(), timeout=PATIENCE)
                require(watcher.log.read_text() == "subscribed\n", watcher.log.read_text())
                await step("are subscribed to", True)
                await reload()
                await step("are removed while watched", False)
        finally:
            asking.cancel()
    return figures
