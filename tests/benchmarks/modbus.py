"""Modbus reads, by one libmodbus client that waits for each reply."""

import contextlib
import statistics
from collections import defaultdict

from tests.benchmarks import ramp
from tests.benchmarks.figures import Figure, require
from tests.benchmarks.processes import PEERS, bridge, module, started
from tests.plant import execute, free_port, until

SPAN = 125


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


async def _compare(folder, tool, size, registers, scan):
    """The three servers take turns, so that a noisy spell of the machine hits each."""
    ports = {name: free_port() for name in ("fieldbridge", "pymodbus", "libmodbus")}
    ours, python, c = ports.values()

    async def served():
        return (await execute(tool, "read", ours, registers, 0.1)).status == 0

    results = defaultdict(list)
    async with contextlib.AsyncExitStack() as stack:
        for server in (
            _bridge(folder / "bridge", ours, registers, f"{scan}s"),
            started(folder / "pymodbus", *module("peers.stock_pymodbus", python, registers), port=python),
            started(folder / "c", tool, "serve", c, registers, port=c),
        ):
            await stack.enter_async_context(server)
        await until(served)
        for _ in range(size.rounds):
            for name, port in ports.items():
                results[name].append(await read(tool, port, registers, size.seconds / 2))
    rates = {name: statistics.median(rate for rate, _ in rounds) for name, rounds in results.items()}
    news = statistics.median(news for _, news in results["fieldbridge"]) / (registers // SPAN / scan)
    case = f"{registers:,} registers, new each {scan * 1000:g} ms"
    return [
        *(Figure(f"{case}: {name}", rate, "reads/s") for name, rate in rates.items()),
        Figure(f"{case}: share of the sweeps seen", news, at_least=0.9),
        Figure(f"{case}: ratio to pymodbus", rates["fieldbridge"] / rates["pymodbus"], "x", at_least=5),
        Figure(f"{case}: ratio to libmodbus", rates["fieldbridge"] / rates["libmodbus"], "x", at_least=0.5),
    ]


async def modbus(folder, size):
    """Reads of 125 registers, beside pymodbus and libmodbus, whose values do not change"""
    tool = await build(folder)
    return [
        *await _compare(folder / "one", tool, size, SPAN, 0.01),
        *await _compare(folder / "many", tool, size, max(2, size.tags // SPAN) * SPAN, 0.5),
    ]
