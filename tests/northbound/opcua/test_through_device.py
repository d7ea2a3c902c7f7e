"""asyncua's client, the server, a worker and a simulated PiC together."""

from asyncua import ua

from bridge.simulation.simulator import Fault
from northbound.opcua import limits
from tests.northbound.opcua.client import add_user, connect, node, section, shows, watch, write
from tests.plant import PATIENCE

CUTTER = {
    "driver": "comm900",
    "port": "/dev/ttyUSB0",
    "scan": "50ms",
    "timeout": "1500ms",
    "retries": 0,
    "arrays": {"WORD": 4, "DINT": 10},
    "tags": {
        "feed_length": {"address": "DINT5", "access": "rw", "scale": {"raw": [0, 10000], "to": [0, 100]}, "unit": "mm"}
    },
}


async def test_values_and_writes_follow_the_device_through_an_outage(make_plant):
    plant = await make_plant({"opcua": section(), "devices": {"cutter": CUTTER}})
    pic = plant.simulators["cutter"]
    await plant.embed()
    async with connect(plant, add_user(plant, "operator")) as client:
        assert await client.get_namespace_index("urn:fieldbridge:tags") == 2
        length = await client.nodes.objects.get_child(["2:cutter", "2:feed_length"])
        assert length == node(client, "cutter.feed_length")
        assert await (await length.get_child("0:EURange")).read_value() == ua.Range(0, 100)
        assert node(client, "cutter.WORD3.7") in await node(client, "cutter.WORD3").get_children()

        watcher = await watch(client, "cutter.feed_length")
        pic.set("DINT5", 2500)
        await watcher.sees(25.0)
        await length.write_value(50.0)
        assert pic.get("DINT5") == 5000
        assert await write(client, "cutter.feed_length", 100.5) == "BadOutOfRange"

        await pic.switch(Fault.SILENT, True)
        await watcher.sees(None, "BadNoCommunication")
        assert await write(client, "cutter.feed_length", 60.0) in ("BadNoCommunication", "BadTimeout")
        await pic.switch(Fault.SILENT, False)
        await watcher.sees(50.0)
        await shows(client, "cutter._status.online", True)
        assert [taken.value for taken in pic.taken] == [5000]


async def test_a_read_brings_a_slowly_scanned_value_from_the_device(make_plant, monkeypatch):
    monkeypatch.setattr(limits, "FETCH_WAIT", PATIENCE)
    plant = await make_plant({"opcua": section(), "devices": {"cutter": {**CUTTER, "scan": "1h", "timeout": "10s"}}})
    await plant.embed()
    await plant.shows("cutter.feed_length", 0.0)
    plant.simulators["cutter"].set("DINT5", 2500)
    async with connect(plant) as client:
        assert await node(client, "cutter.feed_length").read_value() == 25.0


async def test_a_subscription_follows_a_tag_through_reloads(make_plant):
    plant = await make_plant({"opcua": section(), "devices": {"cutter": {**CUTTER, "timeout": "10s"}}})
    plant.simulators["cutter"].set("DINT5", 2500)
    await plant.embed()
    tags = plant.mapping["devices"]["cutter"]["tags"]
    async with connect(plant) as client:
        watcher = await watch(client, "cutter.feed_length")
        await watcher.sees(25.0)
        del tags["feed_length"]
        assert await plant.reload()
        await watcher.sees(None, "BadNodeIdUnknown")
        assert node(client, "cutter.feed_length") not in await node(client, "cutter").get_children()
        tags["feed_length"] = {"address": "DINT5"}
        assert await plant.reload()
        await watcher.sees(2500)
        assert await write(client, "cutter.feed_length", 1) == "BadNotWritable"
        assert plant.bridge.servers["opcua"].describe(plant.tag("cutter.DINT5")) == {"node_id": "ns=2;s=cutter.DINT5"}
