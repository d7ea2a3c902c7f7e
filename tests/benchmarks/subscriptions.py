"""Changes on their way from a worker to OPC UA subscribers."""

import asyncio
import contextlib
import statistics
import time
from typing import NamedTuple

from asyncua import ua

from tests.benchmarks.figures import Figure
from tests.benchmarks.processes import PEERS, ramp_bridge, started
from tests.benchmarks.subscriber import Habit, subscribed
from tests.plant import ROOT, free_port

FLAT_OUT = 0.000001
FAN_OUT_SCAN = 0.2
HABITS = {
    "every change": Habit(),
    "every change, encrypted": Habit(encrypted=True),
    "an HMI": Habit(publishing=250, sampling=250, queue=1, timestamps=ua.TimestampsToReturn.Source),
    "a deadband": Habit(publishing=500, sampling=100, queue=10, deadband=0.5),
    "slow sampling": Habit(publishing=500, sampling=500, queue=10),
}


class Flow(NamedTuple):
    rate: float
    """Notifications a second, to each subscriber."""
    load: float
    """Cores."""

    @property
    def cost(self):
        """Microseconds of CPU for each change."""
        return 1e6 * self.load / self.rate


async def flow(program, subscribers, size):
    """The median window. What came in each is checked after it, so that checking takes no CPU from the server."""

    def sample():
        return time.monotonic(), program.cpu(), sum(subscriber.received for subscriber in subscribers)

    windows = []
    for _ in range(size.rounds):
        await asyncio.sleep(size.seconds / 6)  # for what checking has held up
        before = sample()
        await asyncio.sleep(size.seconds)
        elapsed, cpu, received = (new - old for new, old in zip(sample(), before, strict=True))
        windows.append(Flow(received / len(subscribers) / elapsed, cpu / elapsed))
        for subscriber in subscribers:
            await subscriber.check()
    for subscriber in subscribers:
        subscriber.require_all_seen()
    return Flow(*map(statistics.median, zip(*windows, strict=True)))


async def changes(folder, size):
    """Changes a second to one subscriber, beside node-opcua"""
    async with (
        ramp_bridge(folder / "bridge", size.tags, FLAT_OUT) as (program, port),
        subscribed(port, size.tags, Habit(queue=200)) as subscriber,
    ):
        ours = await flow(program, [subscriber], size)
    port, home = free_port(), str(folder / "node")
    env = {"NODE_PATH": str(ROOT / "tests/interop/node_modules"), "HOME": home, "XDG_CONFIG_HOME": home}
    async with (
        started(folder / "node", "node", PEERS / "node_opcua.js", port, size.tags, port=port, env=env) as program,
        subscribed(port, size.tags, Habit(queue=200)) as subscriber,
    ):
        theirs = await flow(program, [subscriber], size)
    return [
        Figure("fieldbridge", ours.rate, "changes/s"),
        Figure("node-opcua", theirs.rate, "changes/s"),
        Figure("ratio of the rates", ours.rate / theirs.rate, "x", at_least=3),
        Figure("fieldbridge, CPU of all processes", ours.cost, "µs/change"),
        Figure("node-opcua, CPU", theirs.cost, "µs/change"),
        Figure("ratio of the changes for the same CPU", theirs.cost / ours.cost, "x", at_least=3),
    ]


async def subscribers(folder, size):
    """CPU with one subscriber and with ten, while each tag changes five times a second"""
    figures = []
    for number, (name, habit) in enumerate(HABITS.items()):
        async with contextlib.AsyncExitStack() as stack:
            home = folder / str(number)
            program, port = await stack.enter_async_context(ramp_bridge(home, size.tags, FAN_OUT_SCAN))
            crowd, flows = [], []
            for count in (1, 10):
                while len(crowd) < count:
                    crowd.append(await stack.enter_async_context(subscribed(port, size.tags, habit, home / "state")))
                for subscriber in crowd:
                    await subscriber.check()
                flows.append(await flow(program, crowd, size._replace(rounds=min(size.rounds, 3))))
        one, ten = flows
        due = size.tags / max(FAN_OUT_SCAN, habit.sampling / 1000)
        figures += [
            Figure(f"{name}: one", 100 * one.load, "% of core"),
            Figure(f"{name}: ten", 100 * ten.load, "% of core"),
            Figure(f"{name}: share delivered to each of ten", ten.rate / due, at_least=0.9),
            Figure(f"{name}: ratio", ten.load / one.load, "x", at_most=4),
        ]
    return figures
