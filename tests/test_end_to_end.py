"""A PiC on a pseudo-terminal, the installed command, and clients that we did not write."""

from bridge.simulation.simulator import Fault
from tests.bridge.pic import cutter
from tests.northbound.opcua.client import connect, section, watch, write
from tests.plant import execute, free_port, needs, until


@needs("mbpoll")
async def test_values_writes_silence_and_recovery_through_both_servers(make_plant):
    device, port = cutter(modbus_unit=1), free_port()
    device["tags"]["feed_length"]["modbus"] = {"register": 100, "type": "float32", "order": "ABCD"}
    modbus = {"listen": f"127.0.0.1:{port}", "allow_write": ["127.0.0.1"]}
    plant = await make_plant({"opcua": section(), "modbus": modbus, "devices": {"cutter": device}})
    pic = plant.simulators["cutter"]
    running = await plant.run()

    def mbpoll(*value):
        options = f"-1 -0 -o 10 -p {port} -a 1 -r 100 -t 4:float -B 127.0.0.1".split()
        return execute("mbpoll", *options, *value)

    async with connect(plant) as client:
        watcher = await watch(client, "cutter.feed_length")
        pic.set("DINT5", 1250)
        await watcher.sees(12.5)
        assert "[100]: \t12.5" in (await mbpoll()).out

        assert await write(client, "cutter.feed_length", 20.0) == "Good"
        assert pic.get("DINT5") == 2000
        assert (await mbpoll(30.25)).status == 0
        assert pic.get("DINT5") == 3025

        await pic.switch(Fault.SILENT, True)
        await watcher.sees(status="BadNoCommunication")
        for failed in (await mbpoll(), await mbpoll(40)):
            assert failed.status != 0
            assert "Target device failed to respond" in failed.err  # exception 0B
        assert await write(client, "cutter.feed_length", 50.0) == "BadNoCommunication"

        pic.set("DINT5", 700)
        await pic.switch(Fault.SILENT, False)
        await watcher.sees(7.0)
        assert "[100]: \t7\n" in (await mbpoll()).out
    assert [taken.value for taken in pic.taken] == [2000, 3025]
    await until(lambda: len(running.logged("write")) == 4)
    assert [entry["result"] for entry in running.logged("write")] == ["good"] * 2 + ["no communication"] * 2
    assert await running.stop() == 0
