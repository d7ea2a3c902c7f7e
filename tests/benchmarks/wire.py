"""How well a slow serial line is used. The simulators pace their bytes, and all is timed at their end of the line."""

import asyncio
import bisect
import contextlib
import itertools
import math
import random
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua

from tests.benchmarks.figures import Figure, require
from tests.benchmarks.processes import opcua
from tests.benchmarks.subscriber import connect
from tests.plant import Plant, free_port, until

CHARACTER = 10 / 9600

ARRAYS = {"BOOL": (32, 1), "INT": (50, 2), "DINT": (100, 4), "REAL": (20, 4)}
"""Elements, and the bytes of each."""
CHANNELS = {1: [6, 7, 8, 9, 10], 2: [6, 7, 8], 3: [6, 30], 4: [*range(6, 31), 34, 35, 60], 5: [7], 6: [*range(6, 46)]}
"""By station. Some are cheapest in a run, and some one by one."""


def best_pic_plan():
    """In characters. A frame has 14 around at most 240 of data, and one command reads from one array."""
    return sum(count * width + 2 * 14 * math.ceil(count * width / 240) for count, width in ARRAYS.values())


def best_ici_plan():
    """In characters, over all ways to share the channels between commands 5 and 6, without the driver's planner."""

    def exchange(command_words, channels):
        # Two sync bytes; each way a count and a checkword; the response has a status, the values and their flags.
        return 2 + 2 * (2 + command_words) + 2 * (2 + 1 + channels + math.ceil(channels / 16))

    wanted = [(station, channel) for station, channels in CHANNELS.items() for channel in channels]
    costs = [{0: 0}]
    """For the first n channels: the least cost of their runs, by how many of them are left to command 6."""
    for end, (station, last) in enumerate(wanted):
        least = {left + 1: cost for left, cost in costs[end].items()}
        for start, (other, first) in enumerate(wanted[: end + 1]):
            for left, cost in costs[start].items() if other == station else ():
                least[left] = min(least.get(left, math.inf), cost + exchange(2, last - first + 1))
        costs.append(least)
    return min(cost + (exchange(1 + left, left) if left else 0) for left, cost in costs[-1].items())


class Subject(NamedTuple):
    device: dict
    best_plan: Callable[[], int]
    poll: Callable[[bytes], bytes | None]
    """What tells a request of the scan from the others of it. None for one that belongs to a write."""
    allowed: float
    """The target for the median of what a write takes beyond the line's time."""
    target: str
    """What is written."""
    values: dict[str, int]
    """What the device is given, to be found in the tags."""


SUBJECTS = {
    "PiC": Subject(
        {"driver": "comm900", "arrays": {name: count for name, (count, _) in ARRAYS.items()}, "writable": ["REAL3"]},
        best_pic_plan,
        lambda request: None if request[6] & 0x40 else request[6:11],
        0.005,
        "REAL3",
        {f"DINT{number}": 1000 + number for number in range(100)},
    ),
    "ICI": Subject(
        {
            "driver": "moore-ici",
            "stations": {
                station: {"model": 352, "channels": 64} if station == 1 else {"model": "raw", "channels": 64}
                for station in CHANNELS
            },
            "expose": "listed",
            "tags": {f"s{station}.c{channel}": {} for station, channels in CHANNELS.items() for channel in channels}
            | {"s1.loop1.setpoint": {"access": "rw"}},
        },
        best_ici_plan,
        lambda request: request if request[3] in (5, 6) else None,
        0.008,
        "s1.loop1.setpoint",
        {
            f"s{station}.c{channel}": 100 * station + channel
            for station in (3, 4, 5, 6)
            for channel in CHANNELS[station]
        },
    ),
}


@dataclass
class Transaction:
    poll: bytes | None
    start: float
    end: float = math.inf


def _tap(simulator, poll):
    """A transaction lasts from its request's first byte until its reply's last has left."""
    transactions, receive, write = [], simulator.receive, simulator._write

    def received(data):
        transactions.append(Transaction(poll(data), time.monotonic()))
        receive(data)

    def written(*piece):
        if transactions:
            transactions[-1].end = time.monotonic()
        write(*piece)

    simulator.receive, simulator._write = received, written
    return transactions


@contextlib.asynccontextmanager
async def _polled(folder, subject):
    """Scanned without a pause. Gives the simulator, its transactions from now on, and a client."""
    port = free_port()
    device = {**subject.device, "port": "/dev/null", "baud": 9600, "scan": "1ms", "simulation": {"pace": True}}
    async with Plant(folder, {"opcua": opcua(port), "devices": {"line": device}}) as plant:
        simulator = plant.simulators["line"]
        for address, value in subject.values.items():
            simulator.set(address, value)
        await plant.run()
        async with connect(port) as client:
            nodes = [client.get_node(f"ns=2;s=line.{address}") for address in (*subject.values, subject.target)]

            async def shown():
                values = await client.read_values(nodes)
                return None not in values and values[:-1] == list(subject.values.values())

            await until(shown, "the tags hold the device's values")
            await asyncio.sleep(1)  # stations that were opened last are read out of turn
            yield simulator, _tap(simulator, subject.poll), client


async def _scan_time(transactions, scans):
    """The longest that any block waits from one read to its next, on average."""

    def starts():
        polls = sorted((one.poll, one.start) for one in transactions if one.poll)
        return [[start for _, start in group] for _, group in itertools.groupby(polls, lambda poll: poll[0])]

    while not transactions or min(map(len, starts()), default=0) <= scans:
        require(len(transactions) < 1000, "the scan does not repeat itself")
        await asyncio.sleep(0.5)
    return max((times[-1] - times[0]) / (len(times) - 1) for times in starts())


async def scan(folder, size):
    """A full scan at 9600 baud"""
    figures = []
    for name, subject in SUBJECTS.items():
        async with _polled(folder / name, subject) as (_, transactions, _):
            reached, best = await _scan_time(transactions, 2 * size.rounds), subject.best_plan() * CHARACTER
        figures += [
            Figure(f"{name}: wire time of the best plan", 1000 * best, "ms"),
            Figure(f"{name}: scan", 1000 * reached, "ms"),
            Figure(f"{name}: ratio", reached / best, "x", at_most=1.05),
        ]
    return figures


def _parts(transactions, asked, answered):
    """A write's wait for the one transaction before its own, its own, and the rest."""
    first = bisect.bisect(transactions, asked, key=lambda one: one.start)
    own = [n for n in range(first, len(transactions)) if not transactions[n].poll and transactions[n].start < answered]
    require(own, "a write was answered without a word on the line")
    before = transactions[own[0] - 1]
    waited = max(0.0, before.end - max(asked, before.start))
    wire = sum(transactions[n].end - transactions[n].start for n in own)
    return waited, wire, answered - asked - waited - wire


async def write(folder, size):
    """An OPC UA write while the line is full, from the client's call until its answer"""
    figures, pauses = [], random.Random(0)
    for name, subject in SUBJECTS.items():
        times = []
        async with _polled(folder / name, subject) as (simulator, transactions, client):
            node = client.get_node(f"ns=2;s=line.{subject.target}")
            kind = (await node.read_data_value()).Value.VariantType
            await until(lambda: transactions)
            for number in range(size.writes):
                await asyncio.sleep(pauses.uniform(0.01, 0.15))
                value, asked = 25.0 + 2.5 * (number % 20), time.monotonic()
                await node.write_value(ua.DataValue(ua.Variant(value, kind)))
                times.append(_parts(transactions, asked, time.monotonic()))
                require(abs(simulator.get(subject.target) - value) < 0.03, "the device does not hold what was written")
        waits, wires, rests = zip(*times, strict=True)
        figures += [
            Figure(
                f"{name}: what was left of the transaction under way, median", 1000 * statistics.median(waits), "ms"
            ),
            Figure(f"{name}: its own transactions, median", 1000 * statistics.median(wires), "ms"),
            Figure(
                f"{name}: all the rest, median", 1000 * statistics.median(rests), "ms", at_most=1000 * subject.allowed
            ),
            Figure(f"{name}: all the rest, worst of {size.writes}", 1000 * max(rests), "ms"),
        ]
    return figures
