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


class Layout(NamedTuple):
    """How many clients there are, and where they and the server run."""

    name: str
    clients: int
    server_cores: set[int]
    client_cores: set[int]


def _layouts():
    """A lone client reads several times as fast on its server's core as on another, whichever the server is.

    On any core, the ratio also depends on where the kernel happens to put the client in each turn.
    """
    cores = os.sched_getaffinity(0)
    require(len(cores) > 1, "this row needs two cores")
    first, last = {min(cores)}, {max(cores)}
    return (
        Layout("1 client, two cores", 1, first, last),
        Layout("1 client, any core", 1, cores, cores),
        Layout("1 client, one core", 1, first, first),
        Layout("16 clients", 16, cores, cores),
    )


@contextlib.contextmanager
def _starting_on(cores):
    """For the programs that are started meanwhile."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def _move(program, cores):
    """With all its processes and threads, so that the bridge's worker gets no core of its own."""
    for process in program.family():
        for thread in process.threads():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)


async def _compare(folder, tool, size, registers, scan, layouts):
    """The servers take short turns, but each turn holds a whole scan, with all the work that its changes cause."""
    seconds = max(scan, size.seconds / 10)
    turns = max(1, round(size.rounds * size.seconds / seconds))
    ports = {name: free_port() for name in ("fieldbridge", "libmodbus", "pymodbus")}
    ours, c, python = ports.values()

    async def served():
        return (await execute(tool, "read", ours, registers, 0.1)).status == 0

    async def window(name, clients):
        before = programs[name].cpu()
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
        for layout in layouts:
            windows = defaultdict(list)
            for program in programs.values():
                _move(program, layout.server_cores)
            with _starting_on(layout.client_cores):
                for name in [*("fieldbridge", "libmodbus") * turns, "pymodbus"]:  # no target depends on pymodbus
                    windows[name].append(await window(name, layout.clients))
            case = f"{registers:,} registers, new each {scan * 1000:g} ms, {layout.name}"
            figures += _figures(case, windows)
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
    layouts = _layouts()
    figures = await _compare(folder / "one", tool, size, SPAN, 0.01, layouts[:2])
    return figures + await _compare(folder / "many", tool, size, many, 0.5, layouts)
