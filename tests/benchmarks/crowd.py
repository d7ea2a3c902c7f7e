"""OPC UA clients in a process of their own, so that they do not hold up a simulator.

work PORT TAGS SECONDS    browse, read and subscribe as hard as they can, check it all, and print how much it was
watch PORT TAGS SECONDS   only hold a subscription
"""

import asyncio
import contextlib
import json
import struct
import sys
from collections import Counter

import uvloop
from asyncua import ua

from tests.benchmarks import ramp
from tests.benchmarks.figures import require
from tests.benchmarks.subscriber import Habit, await_ramp, connect, node_id, send, subscribed

EACH = 2
"""Sessions of each kind."""


async def browse(port, tags, done):
    folders = [ua.NodeId(f"ramp.f{number}", 2) for number in range(tags // ramp.FOLDER)]
    children = ua.NodeId(ua.ObjectIds.HasComponent)
    request = ua.BrowseRequest()
    request.Parameters.NodesToBrowse = [
        ua.BrowseDescription(folder, ua.BrowseDirection.Forward, children, True, 0, 63) for folder in folders
    ]
    async with connect(port) as client:
        while True:
            data = await send(client, request)
            found = bytes(data.read(len(data))).count(b"ramp.f")
            require(found == len(folders) * ramp.FOLDER, f"browsing found {found} tags")
            done["browsed"] += found


async def read(port, tags, done):
    request = ua.ReadRequest()
    request.Parameters.TimestampsToReturn = ua.TimestampsToReturn.Neither
    request.Parameters.NodesToRead = [ua.ReadValueId(node_id(n), ua.AttributeIds.Value) for n in range(tags)]
    async with connect(port) as client:
        await await_ramp(client, tags)
        while True:
            data = await send(client, request)
            values = [(*head, value % tags) for *head, value in struct.iter_unpack("<BBd", data.read(len(data))[4:-4])]
            require(values == [(1, 11, number) for number in range(tags)], "a Read gave a wrong or a Bad value")
            done["read"] += tags


async def subscribe(port, tags, done):
    """Sessions that come and go, since making and ending items is the dearer part."""
    while True:
        async with subscribed(port, tags, Habit()) as subscriber:
            for _ in range(10):
                before = subscriber.received
                await asyncio.sleep(0.5)
                await subscriber.check()
                done["notified"] += subscriber.received - before


async def work(port, tags, seconds):
    done = Counter()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds), asyncio.TaskGroup() as group:
            for task in (browse, read, subscribe) * EACH:
                group.create_task(task(port, tags, done))
    print(json.dumps(done))


async def watch(port, tags, seconds):
    async with subscribed(port, tags, Habit(queue=10)):
        print("subscribed", flush=True)
        await asyncio.sleep(seconds)


if __name__ == "__main__":
    what, port, tags, seconds = sys.argv[1:]
    uvloop.run({"work": work, "watch": watch}[what](int(port), int(tags), float(seconds)))
