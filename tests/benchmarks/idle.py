"""The demo plant, while no client is connected."""

import asyncio
import time

import yaml

from tests.benchmarks.figures import Figure, require
from tests.benchmarks.processes import MEASURED, save, started
from tests.benchmarks.subscriber import connect
from tests.plant import ROOT, free_port, until

SETTLE = 3.0
"""For the first reading of the parameters."""
WINDOWS = 4


async def idle_demo(folder, size, cycle, demo=ROOT / "mappings/demo.yaml"):
    mapping = yaml.safe_load(demo.read_text())
    for section in ("opcua", "modbus", "web"):
        mapping[section]["listen"] = f"127.0.0.1:{free_port()}"
    for device in mapping["devices"].values():
        if cycle and "cycle" in device:
            device["cycle"] = cycle
    port = int(mapping["opcua"]["listen"].rpartition(":")[2])
    command = MEASURED.get(), "run", save(folder, mapping), "--simulate", "--state", folder / "state"

    async def status(name):
        async with connect(port) as client:
            nodes = [client.get_node(f"ns=2;s={device}._status.{name}") for device in mapping["devices"]]
            return await client.read_values(nodes)

    async def online():
        return all(await status("online"))

    async with started(folder, *command, port=port) as program:
        await until(online)
        await asyncio.sleep(SETTLE)
        reads = await status("reads")
        began, cpu = time.monotonic(), program.cpu()
        await asyncio.sleep(WINDOWS * size.seconds)
        load = (program.cpu() - cpu) / (time.monotonic() - began)
        polled = all(new > old for new, old in zip(await status("reads"), reads, strict=True))
        require(polled and await online(), "not every device was being polled")
        return 100 * load, program.memory()


async def idle(folder, size):
    """The demo plant with no client, simulators not counted"""
    demo, memory = await idle_demo(folder / "demo", size, None)
    real, _ = await idle_demo(folder / "real", size, "10ms")
    return [
        Figure("as shipped, with its two Mesa devices at a cycle of 100 ms", demo, "% of core", at_most=10),
        Figure("with those at the 10 ms that real ones need; `running` has the target", real, "% of core"),
        Figure("memory of all processes", memory, "MB"),
    ]
