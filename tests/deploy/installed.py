"""What must hold of any installation: its demo serves tags to clients that we did not write."""

import asyncio
import contextlib
import os
import signal
import sys

import aiohttp
from asyncua import Client
from pymodbus.client import AsyncModbusTcpClient

from tests.plant import PATIENCE, ROOT, free_port, until


async def succeed(*arguments, cwd=None):
    """With no limit but the test's own: installing takes as long as the network does."""
    process = await asyncio.create_subprocess_exec(
        *map(str, arguments), stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT, cwd=cwd
    )
    output = (await process.communicate())[0].decode(errors="replace")
    assert process.returncode == 0, output
    return output


async def make_environment(folder):
    """An empty one. Returns the command that it will have."""
    await succeed(sys.executable, "-m", "venv", "--without-pip", folder / "venv")
    return folder / "venv/bin/fieldbridge"


async def install(folder, *arguments):
    """Into the environment that `make_environment` made."""
    pip = sys.executable, "-m", "pip", "--python", folder / "venv/bin/python"
    await succeed(*pip, "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt", *arguments)


@contextlib.asynccontextmanager
async def demo(folder, *command):
    """Runs `command`, which ends in `demo`, on free ports and outside the checkout. Yields the ports."""
    ports = {server: free_port() for server in ("opcua", "modbus", "web")}
    listen = [f"--listen={server}={port}" for server, port in ports.items()]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    log = folder / "demo.log"
    with log.open("wb") as file:
        process = await asyncio.create_subprocess_exec(
            *map(str, command), *listen, stdout=file, stderr=file, cwd=folder, env=environment, start_new_session=True
        )
    try:
        await until(lambda: "is running" in log.read_text() or process.returncode is not None, log.read_text, 180)
        assert process.returncode is None, log.read_text()
        yield ports
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
            try:
                await asyncio.wait_for(process.wait(), PATIENCE)
            except TimeoutError:
                os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
                raise


async def assert_serves_tags(ports, *, extras):
    """Without the `extras`, the devices on CAN must say how to install theirs."""
    async with aiohttp.ClientSession(f"http://127.0.0.1:{ports['web']}", raise_for_status=True) as http:
        devices = []

        def as_expected(device):
            if device["driver"] == "group3-dna" and not extras:
                return 'pip install ".[can]"' in device["last_error"]
            return device["online"]

        async def all_as_expected():
            async with http.get("/api/overview") as response:
                devices[:] = (await response.json())["devices"]
            return all(map(as_expected, devices))

        await until(all_as_expected, lambda: {device["name"]: device["last_error"] for device in devices})
        for path in ("/", "/main.js", "/vendor/uPlot.iife.min.js", "/readyz"):
            async with http.get(path) as response:
                assert await response.read()

    async with Client(f"opc.tcp://127.0.0.1:{ports['opcua']}", timeout=PATIENCE, watchdog_intervall=PATIENCE) as client:
        node = client.get_node("ns=2;s=cutter.feed_length")
        await node.write_value(42.5)

        async def read_back():
            return (await node.read_data_value(raise_on_bad_status=False)).Value.Value == 42.5

        await until(read_back)

    async with AsyncModbusTcpClient("127.0.0.1", port=ports["modbus"], timeout=PATIENCE) as client:

        async def read_by_modbus():
            answer = await client.read_holding_registers(100, count=2, device_id=1)
            return not answer.isError() and answer.registers == [0x422A, 0x0000]

        await until(read_by_modbus)
