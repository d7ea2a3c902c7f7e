"""Large plants."""

import asyncio
import statistics
import time
from typing import NamedTuple

from tests.benchmarks.figures import Figure
from tests.benchmarks.processes import module, ramp_bridge, started
from tests.benchmarks.ramp import address
from tests.benchmarks.subscriber import Habit, await_ramp, connect, subscribed
from tests.benchmarks.subscriptions import flow
from tests.plant import free_port

SCAN = 1.0


class Start(NamedTuple):
    seconds: float
    memory: float


async def _start(program, port, tags):
    """From the launch until a client has read the last tag, and the memory a few scans later."""
    async with connect(port) as client:
        await await_ramp(client, tags)
        seconds = time.monotonic() - program.began
        await asyncio.sleep(2 * SCAN)
    return Start(seconds, program.memory())


async def scale(folder, size):
    """Start-up, memory and CPU, while each tag changes once a second"""
    small, large = counts = size.tags, 10 * size.tags
    starts, loads, watched = {}, {}, {}
    for tags in counts:
        tries = []
        for attempt in range(min(size.rounds, 3)):
            async with ramp_bridge(folder / f"{tags}-{attempt}", tags, SCAN) as (program, port):
                tries.append(await _start(program, port, tags))
                if attempt == 0:
                    async with subscribed(port, tags, Habit(queue=10)) as subscriber:
                        flowing = await flow(program, [subscriber], size)
                        loads[tags], watched[tags] = flowing, program.memory()
        starts[tags] = Start(*map(statistics.median, zip(*tries, strict=True)))
    names = {address(number): {"unit": "V", "description": f"Input {number}"} for number in range(large)}
    async with ramp_bridge(folder / "named", large, SCAN, expose="listed", tags=names) as (program, port):
        named = await _start(program, port, large)
    port = free_port()
    async with started(folder / "asyncua", *module("peers.stock_asyncua", port, large), port=port) as program:
        stock = await _start(program, port, large)
    figures = []
    for tags in counts:
        figures += [
            Figure(f"{tags:,} tags: until a client can read", starts[tags].seconds, "s"),
            Figure(f"{tags:,} tags: memory of all processes", starts[tags].memory, "MB"),
            Figure(f"{tags:,} tags, all subscribed: memory", watched[tags], "MB"),
            Figure(f"{tags:,} tags, all subscribed: CPU", 100 * loads[tags].load, "% of core"),
            Figure(f"{tags:,} tags: share of the changes delivered", loads[tags].rate * SCAN / tags, at_least=0.9),
        ]
    return [
        *figures,
        Figure(f"{large:,} tags, each with an entry in the mapping: until a client can read", named.seconds, "s"),
        Figure(f"{large:,} tags, each with an entry in the mapping: memory", named.memory, "MB"),
        Figure(f"stock asyncua, {large:,} tags: until a client can read", stock.seconds, "s"),
        Figure(f"stock asyncua, {large:,} tags: memory", stock.memory, "MB"),
        Figure("share of asyncua's time", starts[large].seconds / stock.seconds, "x", at_most=1 / 5),
        Figure("share of asyncua's memory", starts[large].memory / stock.memory, "x", at_most=1 / 3),
        Figure("growth of the start-up", starts[large].seconds / starts[small].seconds, "x", at_most=11),
        Figure("growth of the memory", starts[large].memory / starts[small].memory, "x", at_most=11),
        Figure("growth of the CPU", loads[large].load / loads[small].load, "x", at_most=11),
    ]
