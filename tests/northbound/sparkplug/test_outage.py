import math
import shutil
import signal
import time
from types import SimpleNamespace

from bridge.values import DataType, Quality
from northbound.sparkplug import outbox as outbox_module
from northbound.sparkplug import server as server_module
from northbound.sparkplug.journal import FILE
from northbound.sparkplug.outbox import Outbox
from northbound.sparkplug.settings import SparkplugSettings
from tests.plant import needs, until


@needs("mosquitto")
@needs("node")
async def test_every_change_arrives_across_restarts_of_broker_and_bridge(make_site, broker, host):
    await broker.start()
    await host.connect(broker)
    plant = await make_site(primary_host="scada", tags="cutter.DINT0")

    async def change(values):
        async def shown():
            return (await plant.ask("read", names=["cutter.DINT0"]))["tags"][0]["value"] == str(value)

        for value in values:
            plant.simulators["cutter"].set("DINT0", value)
            await until(shown)

    await plant.run()
    await until(lambda: 0 in host.live("DINT0"))
    await change(range(1, 6))
    await until(lambda: host.live("DINT0")[-1] == 5)
    broker.process.send_signal(signal.SIGSTOP)  # these are written to the socket, and never read
    await change(range(6, 11))
    broker.stop()
    await change(range(11, 16))
    await plant.stop()
    await plant.run()
    await change(range(16, 21))
    await broker.start()
    await host.connect(broker)
    await until(lambda: 19 in host.historical("DINT0"))
    await change([21])
    await until(lambda: 21 in host.live("DINT0"))

    assert {metric["value"] for metric in host.metrics("DINT0")} == {*range(22), None}
    history = [metric for metric in host.metrics("DINT0") if metric.get("isHistorical")]
    times = [metric["timestamp"] for metric in history]
    assert times == sorted(times)
    values = [metric["value"] for metric in history]
    assert values[values.index(5) :][:13] == [*range(5, 16), None, None]  # then the bridge was down

    await plant.running.stop(signal.SIGKILL)
    assert (await host.hears("NDEATH")).metrics["bdSeq"]["value"] == 1


@needs("mosquitto")
@needs("node")
async def test_a_dead_devices_backlog_arrives_and_is_then_forgotten(make_site, broker, host):
    plant = await make_site(primary_host="scada", tags="cutter.DINT*", resend="0")
    bridge = await plant.embed()
    server, tag = bridge.servers["sparkplug"], await plant.shows("cutter.DINT0", 0)
    await until(lambda: "cannot be reached" in server.status())
    assert not server.healthy
    for value in range(1, 6000):
        bridge.store.update([tag], [value], Quality.GOOD, time.time())
    bridge.devices["cutter"].suspend("the cable was pulled")
    await broker.start()
    await host.connect(broker)
    await host.hears("DDEATH")
    assert host.live("DINT0") == [None]
    assert host.historical("DINT0") == [*range(6000), None]
    await until(lambda: server.counters()["changes_stored"] == 0)


@needs("mosquitto")
@needs("node")
async def test_a_stop_while_the_broker_hangs_loses_nothing(make_site, broker, host, monkeypatch):
    monkeypatch.setattr(server_module, "GOODBYE", 0.1)
    await broker.start()
    await host.connect(broker)
    plant = await make_site(primary_host="scada", tags="cutter.DINT0", resend="0")
    await plant.embed()
    await until(lambda: 0 in host.live("DINT0"))
    broker.process.send_signal(signal.SIGSTOP)
    for value in (1, 2, 3):
        plant.simulators["cutter"].set("DINT0", value)
        await plant.shows("cutter.DINT0", value)
    await plant.stop()
    broker.stop()
    await broker.start()
    await host.connect(broker)
    await plant.embed()
    await until(lambda: None in host.historical("DINT0"))
    assert [value for value in host.historical("DINT0") if value][:3] == [1, 2, 3]


def make_outbox(folder, **keys):
    return Outbox(
        folder, SparkplugSettings(**{"broker": "localhost", "group": "g", "node": "n", "min_free": 0, **keys})
    )


def entries(numbers):
    return [("rig.a", math.sqrt(n), Quality.GOOD, DataType.INT32, n) for n in numbers]


async def drain(outbox):
    found = []
    await outbox.persist()
    while outbox.has_backlog:
        found += await outbox.take_backlog()
    return found


async def test_a_change_is_forgotten_only_by_an_answer_long_after_its_confirmation(tmp_path):
    outbox = make_outbox(tmp_path, resend="10s")
    outbox.store(entries([1]))
    assert await drain(outbox) == entries([1])
    outbox.sending(entries([2]))
    outbox.confirm(100, 101)
    outbox.confirm(110.9, 112)
    outbox.rewind()
    assert await drain(outbox) == entries([1, 2])
    outbox.confirm(200, 201)
    outbox.sending(entries([3]))
    outbox.confirm(211, 212)
    outbox.rewind()
    await outbox.close()
    outbox = make_outbox(tmp_path)
    assert await drain(outbox) == entries([3])
    await outbox.close()


async def test_each_kind_of_value_survives_the_disk(tmp_path):
    values = {"uint64": 2**64 - 1, "float64": math.nan, "bytes": b"\0\xff", "string": "µ\ud800", "bool": True}
    given = [("rig.a", 1.5, Quality.SIMULATED, DataType(kind), value) for kind, value in values.items()]
    outbox = make_outbox(tmp_path)
    outbox.store(list(given))
    assert repr(await drain(outbox)) == repr(given)
    await outbox.close()


async def test_the_store_keeps_the_newest_within_its_size(tmp_path):
    outbox = make_outbox(tmp_path, max_size="1MB")
    outbox.store(entries(range(90_000)))
    kept = await drain(outbox)
    assert 0 < outbox.dropped == 90_000 - len(kept) < 60_000
    assert kept == entries(range(outbox.dropped, 90_000))
    await outbox.close()
    assert (tmp_path / FILE).stat().st_size <= 1_000_000


async def test_on_a_full_disk_the_newest_wait_in_memory(tmp_path, monkeypatch):
    disk = SimpleNamespace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    monkeypatch.setattr(outbox_module, "MAX_UNSTORED", 3)
    outbox = make_outbox(tmp_path, min_free="50MB")
    outbox.store(entries([0]))
    await outbox.persist()
    disk.free = 0
    outbox.store(entries(range(1, 6)))
    assert await drain(outbox) == entries([0, 3, 4, 5])
    assert (outbox.dropped, outbox.fault[:16]) == (2, "the disk is full")
    disk.free = 10**9
    await outbox.persist()
    assert not outbox.fault
    await outbox.close()


async def test_a_damaged_store_is_set_aside(tmp_path):
    (tmp_path / FILE).parent.mkdir()
    (tmp_path / FILE).write_bytes(b"rubbish" * 1000)
    outbox = make_outbox(tmp_path)
    await outbox.persist()
    outbox.store(entries([1]))
    assert await drain(outbox) == entries([1])
    assert (outbox.fault, len(list(tmp_path.glob("sparkplug/damaged-*.sqlite")))) == ("", 1)
    await outbox.close()
