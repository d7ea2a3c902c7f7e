"""Modbus reads, by libmodbus clients that each wait for their reply."""

import asyncio
import contextlib
import os
import statistics
from collections import defaultdict
from typing import NamedTuple

from tests.benchmarks import ramp
from tests.benchmarks.figures import Figure, ratio, require
from tests.benchmarks.processes import PEERS, bridge, module, started
from tests.plant import execute, free_port, until

SPAN = 125


class Window(NamedTuple):
    rate: float
    """Reads a second, by all clients together."""
    seen: float
    """The share of the ramp's sweeps that a client saw."""
    cpu: float
    """The server's, for each read."""


async def build(folder):
    built = await execute("gcc", "-O2", "-Wall", PEERS / "libmodbus.c", "-o", folder / "libmodbus", "-lmodbus")
    require(built.status == 0, built.err)
    return folder / "libmodbus"


async def read(tool, port, registers, seconds):
    """Reads a second, and how many of those brought new values."""
    finished = await execute(tool, "read", port, registers, seconds)
    require(finished.status == 0, finished.err)
    reads, elapsed, news = map(float, finished.out.split())
    return reads / elapsed, news / elapsed


def _bridge(folder, port, registers, scan):
    tags = {ramp.address(number): {"modbus": {"register": number}} for number in range(registers)}
    device = {"driver": "ramp", "count": registers, "block": SPAN, "words": True, "scan": scan, "tags": tags}
    return bridge(folder, {"modbus": {"listen": f"127.0.0.1:{port}"}, "devices": {"ramp": device}}, port)


@contextlib.contextmanager
def _one_core():
    """For the programs that are started meanwhile. No request then waits for another core to wake."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


async def _compare(folder, tool, size, registers, scan, crowds, where=""):
    """`crowds` are the numbers of clients to try."""
    ports = {name: free_port() for name in ("fieldbridge", "libmodbus", "pymodbus")}
    ours, c, python = ports.values()

    async def served():
        return (await execute(tool, "read", ours, registers, 0.1)).status == 0

    async def window(name, clients):
        before, seconds = programs[name].cpu(), size.seconds / 2
        each = await asyncio.gather(*(read(tool, ports[name], registers, seconds) for _ in range(clients)))
        rate, news = sum(rate for rate, _ in each), max(news for _, news in each)
        return Window(rate, news / (registers // SPAN / scan), (programs[name].cpu() - before) / (rate * seconds))

    figures = []
    async with contextlib.AsyncExitStack() as stack:
        servers = (
            _bridge(folder / "bridge", ours, registers, f"{scan}s"),
            started(folder / "c", tool, "serve", c, registers, port=c),
            started(folder / "pymodbus", *module("peers.stock_pymodbus", python, registers), port=python),
        )
        programs = {name: await stack.enter_async_context(one) for name, one in zip(ports, servers, strict=True)}
        await until(served)
        for clients in crowds:
            windows = defaultdict(list)
            for _ in range(2 * size.rounds - 1):
                for name in ("fieldbridge", "libmodbus"):
                    windows[name].append(await window(name, clients))
            windows["pymodbus"].append(await window("pymodbus", clients))  # no target depends on it
            figures += _figures(
                f"{registers:,} registers, new each {scan * 1000:g} ms, {clients} at once{where}", windows
            )
    return figures


def _figures(case, windows):
    medians = {name: Window(*map(statistics.median, zip(*each, strict=True))) for name, each in windows.items()}
    ours, theirs = ([window.rate for window in windows[name]] for name in ("fieldbridge", "libmodbus"))
    return [
        ratio(f"{case}: ratio", ours, theirs, at_least=0.8),
        *(Figure(f"    {name}", median.rate, "reads/s") for name, median in medians.items()),
        *(Figure(f"    {name}, CPU", 1e6 * median.cpu, "µs/read") for name, median in medians.items()),
        Figure("    share of the sweeps seen", medians["fieldbridge"].seen, at_least=0.9),
    ]


async def modbus(folder, size):
    """Reads of 125 registers, as a ratio to libmodbus. The peers' values do not change"""
    tool = await build(folder)
    many = max(2, size.tags // SPAN) * SPAN
    figures = await _compare(folder / "one", tool, size, SPAN, 0.01, [1])
    figures += await _compare(folder / "many", tool, size, many, 0.5, [1, 16])
    with _one_core():
        return figures + await _compare(folder / "pinned", tool, size, many, 0.5, [1], ", one core")
