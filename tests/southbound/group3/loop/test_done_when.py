"""Whole bridges, outside clients, and a card whose processor runs in a process of its own."""

import asyncio
import signal
import sys

import psutil
import pytest
from pymodbus.client import AsyncModbusTcpClient

from bridge.driver import Host
from bridge.values import Quality, Verdict
from southbound.group3.loop.driver import LoopDriver
from tests.northbound.opcua import client as opcua
from tests.plant import ROOT, free_port, until
from tests.southbound.group3.loop import racer
from tests.southbound.group3.loop.rig import TEN, board, settings

DEVICE = {
    "driver": "group3-loop",
    "dualport": {"file": "/dev/uio0"},
    "scan": "50ms",
    "timeout": "5s",
    "simulation": {"round": "5ms"},
    "boards": [board("C", 1, range=TEN), board("D", 2, range=TEN, on_loss={"ao0": "hold"}), board("B", di=3)],
    "writable": ["di0.b2.*"],
}


async def test_a_reader_that_races_the_card_never_sees_a_torn_block(tmp_path):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", racer.__name__, tmp_path, stdout=pipe, cwd=ROOT
    )
    driver = LoopDriver(settings(**racer.KEYS, dualport={"file": str(tmp_path / "dualport")}, timeout="20s"), Host())
    try:
        assert await process.stdout.readline() == b"ready\n"
        await driver.open()
        points = {point.address: point for point in LoopDriver.offer(driver.settings, {}).points}
        blocks = [driver.plan([points[address] for address in group])[0] for group in racer.GROUPS]
        await driver.open_station("di0.b3")
        raw, start = driver._card.dualport, driver._image.areas[0].offset + 2
        seen, torn_without_flags = [set() for _ in blocks], 0

        async def enough():
            nonlocal torn_without_flags
            for _ in range(300):
                torn_without_flags += len(set(raw.read(start, 16))) > 1
                for block, values, whole in zip(blocks, seen, racer.WHOLE, strict=True):
                    result = tuple(await driver.read(block))
                    assert result in whole, block.points[0].address
                    values.add(result)
            return torn_without_flags >= 20 and min(map(len, seen)) >= 50

        await until(enough, lambda: f"{torn_without_flags} collisions, and {[len(s) for s in seen]} values", 150)
    finally:
        await driver.close()
        process.kill()
        await process.communicate()


async def test_a_broken_loop_turns_its_tags_bad_and_back(make_plant):
    plant = await make_plant({"devices": {"d": DEVICE}})
    simulator = plant.simulators["d"]
    device = (await plant.embed()).devices["d"]
    simulator.set("di0.b1.ai3", 7.5)
    await plant.shows("d.di0.b1.ai3", 7.5)
    await plant.shows("d.di0.b2.ao0")
    for name in "ao0", "ao1":
        assert (await plant.write(f"d.di0.b2.{name}", 2.5)).ok
    on_the_loop = [tag for tag in device.tags.values() if tag.spec.point.station and not tag.spec.status]

    simulator.set("break_before", 3)
    simulator.switch_station("loop", False)
    assert (await plant.write("d.di0.b2.ao0", 9.0)).verdict in (Verdict.TIMEOUT, Verdict.NO_COMMUNICATION)
    await until(lambda: all(tag.quality is Quality.NO_COMMUNICATION for tag in on_the_loop))
    await plant.shows("d.card.loop_broken", True)
    await plant.shows("d.card.break_before", 3)
    await plant.shows("d.card.error_text", "error 15h, at DI 3: break in the loop")
    assert "the loop is broken before DI 3" in device.last_error
    assert plant.tag("d._status.online").value is True

    simulator.set("di0.b1.ai3", -1.25)
    simulator.switch_station("loop", True)
    assert (await plant.shows("d.di0.b1.ai3")).value == -1.25
    await until(lambda: all(tag.quality is Quality.GOOD for tag in on_the_loop))
    await plant.shows("d.card.loop_broken", False)
    assert [(taken.address, taken.value) for taken in simulator.taken] == [
        ("di0.b2.ao0", 2.5),
        ("di0.b2.ao1", 2.5),
        ("di0.b2.ao1", 0.0),
    ]


async def test_the_bridge_is_killed_and_restarted_with_a_d_boards_outputs_unchanged(make_plant):
    port = free_port()
    tags = {"magnet": {"address": "di0.b2.ao1", "access": "rw", "modbus": {"register": 0, "type": "float32"}}}
    device = DEVICE | {"host_timeout": "1s", "modbus_unit": 1, "tags": tags}
    modbus = {"listen": f"127.0.0.1:{port}", "allow_write": ["127.0.0.1"]}
    plant = await make_plant({"opcua": opcua.section(), "modbus": modbus, "devices": {"d": device}})
    simulator = plant.simulators["d"]
    running = await plant.run()
    async with opcua.connect(plant) as client:
        await opcua.shows(client, "d.di0.b2.ao0", 0.0)
        assert await opcua.write(client, "d.di0.b2.ao0", 7.5) == "Good"
        assert await opcua.write(client, "d.di0.b2.ao0", 10.5) == "BadOutOfRange"
    async with AsyncModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
        assert not (await client.write_registers(0, [0xC080, 0x0000], device_id=1)).isError()

    for worker in psutil.Process(running.process.pid).children():
        worker.kill()
    await running.stop(signal.SIGKILL)
    await until(lambda: simulator.processor._timed_out)
    running = await plant.run()
    async with opcua.connect(plant) as client:
        await opcua.shows(client, "d.di0.b2.ao0", 7.5)
        await opcua.shows(client, "d.magnet", pytest.approx(-4.0))
    assert running.logged("running card adopted")
    await plant.stop()
    simulator.step()
    assert [(taken.address, taken.value) for taken in simulator.taken] == [("di0.b2.ao0", 7.5), ("di0.b2.ao1", -4.0)]
    assert simulator.processor.loads == 1
