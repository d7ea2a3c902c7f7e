"""What hosts and the specification expect of births, names and order."""

import re
import time
from types import SimpleNamespace

import pytest

from bridge.points import Point
from bridge.tags import TagSpec
from bridge.values import DataType, Quality
from northbound.sparkplug import publisher, session
from northbound.sparkplug.names import place
from northbound.sparkplug.settings import SparkplugSettings
from tests.northbound.sparkplug.test_delivery import node, store
from tests.northbound.sparkplug.test_node import REBIRTH
from tests.plant import needs, until

pytestmark = [needs("mosquitto"), needs("node")]


def kinds(host):
    return [f"{message.kind} {message.device}".strip() for message in host.messages()]


async def test_births_are_stamped_now_and_no_later_value_is_older(tmp_path, broker, host):
    await broker.start()
    await host.connect(broker)
    began = int(time.time() * 1000)
    async with node(tmp_path, broker.url, {"oven": ["heat", "fan", "_status.errors"]}) as rig:
        await host.hears("DBIRTH")
        rig.set("oven.heat", 1)
        rig.set("oven.fan", 1, age=8)
        data = await host.hears("DDATA")
        for birth in host.messages("NBIRTH") + host.messages("DBIRTH"):
            (stamp,) = {metric["timestamp"] for metric in birth.payload["metrics"]}
            assert stamp >= began
            assert "Properties/Simulated" not in birth.metrics
        assert [metric["name"] for metric in data.payload["metrics"]] == ["fan", "heat"]
        assert data.metrics["fan"]["timestamp"] == stamp


async def test_a_value_from_a_time_when_the_clock_was_behind_does_not_get_the_time_of_the_birth(
    tmp_path, broker, host, monkeypatch
):
    await broker.start()
    await host.connect(broker)
    async with node(tmp_path, broker.url) as rig:
        (birth,) = (await host.hears("DBIRTH")).payload["metrics"]
        rig.set("oven.heat", 1, age=3600)
        assert (await host.hears("DDATA")).metrics["heat"]["timestamp"] < birth["timestamp"] - 3_500_000

        # The birth is now 25 s ago. The clock goes back by 30 s for one read.
        monkeypatch.setattr(publisher, "time", SimpleNamespace(time=lambda: time.time() + 25, monotonic=time.monotonic))
        rig.set("oven.heat", 2, age=-25)
        await host.hears("DDATA", 2)
        rig.set("oven.heat", 3, age=5)
        await host.hears("DDATA", 3)
        assert host.metrics("heat")[-1]["timestamp"] < birth["timestamp"]


async def test_data_stops_at_a_rebirth_request_that_follows_a_birth(tmp_path, broker, host, monkeypatch):
    monkeypatch.setattr(session, "BIRTH_SPACING", 0.7)
    await broker.start()
    await host.connect(broker)
    async with node(tmp_path, broker.url) as rig:
        await host.hears("DBIRTH")
        await host.command("", REBIRTH)
        await until(lambda: rig.server.session.birth_due or rig.count("births_total") == 2)
        rig.set("oven.heat", 1, 2)
        await until(lambda: 2 in host.live("heat"))
        assert kinds(host)[:4] == ["NBIRTH", "DBIRTH oven", "NBIRTH", "DBIRTH oven"]
        await until(lambda: 1 in [metric["value"] for metric in host.metrics("heat")])


async def test_an_older_online_state_causes_no_birth_on_any_connection(tmp_path, broker, host):
    await broker.start()
    await host.connect(broker, primary=False)
    await host.announce(online=True, timestamp=2000)
    async with node(tmp_path, broker.url, primary_host="scada") as rig:
        await host.hears("NBIRTH")
        await host.announce(online=False, timestamp=2000)
        await host.hears("NDEATH")
        await host.announce(online=True, timestamp=1000)
        await until(lambda: "STATE is older" in rig.server.status())
        assert (rig.count("births_total"), rig.count("connections_total")) == (1, 2)
        await host.announce(online=True, timestamp=2000)
        await host.hears("NBIRTH", 2)


async def test_a_host_whose_clock_was_ahead_is_believed_once_it_is_corrected(tmp_path, broker, host):
    now, hour = int(time.time() * 1000), 3_600_000
    await broker.start()
    await host.connect(broker, primary=False)
    await host.announce(online=False, timestamp=now + 2 * hour)
    async with node(tmp_path, broker.url, primary_host="scada") as rig:
        await until(lambda: rig.server._host._timestamps)
        await host.announce(online=True, timestamp=now + hour)
        await until(lambda: "STATE is older" in rig.server.status())
        await host.announce(online=True, timestamp=now)
        await host.hears("NBIRTH")
        await host.announce(online=False, timestamp=now)
        await host.hears("NDEATH")


async def test_an_offline_device_with_stored_changes_is_born_before_any_data(tmp_path, broker, host):
    await broker.start()
    await host.connect(broker)
    devices = {"oven": ["heat", "_status.errors"], "press": ["force", "_status.errors"]}
    async with node(tmp_path, broker.url, devices, primary_host="scada") as rig:
        await host.hears("DBIRTH", 2)
        rig.set("oven._status.errors", 1)
        rig.set("press._status.errors", 1)
        rig.set("oven.heat", 5)
        rig.set("oven.heat", 5, quality=Quality.NO_COMMUNICATION)
        rig.devices["oven"].online[""] = rig.devices["press"].online[""] = False
        await host.hears("DDEATH", 2)
        before = len(kinds(host))
        await host.command("", REBIRTH)
        await host.hears("DDEATH", 3)
        assert kinds(host)[before:] == ["NBIRTH", "DBIRTH oven", "NDATA", "DDATA oven", "DDEATH oven"]
        assert host.historical("heat") == [5, None]


async def test_replay_in_order_without_aliases_from_a_simulation(tmp_path, broker, host):
    await broker.start()
    await host.connect(broker, primary=False)
    keys = {"replay": "in_order", "aliases": False, "names": "ignition", "replay_delay": "300ms", "simulated": True}
    async with node(tmp_path, broker.url, {"oven": ["zone.1"]}, primary_host="scada", **keys) as rig:
        await store(rig, "oven.zone.1", range(1, 301))
        await host.announce(online=True)
        birth = await host.hears("DBIRTH")
        rig.set("oven.zone.1", 301, 302)
        await until(lambda: host.live("zone:1")[-1] == 302)
        data = host.metrics("zone:1", ["DDATA"])
        assert list(dict.fromkeys(metric["value"] for metric in data)) == list(range(1, 303))
        assert not any("alias" in metric for metric in host.metrics("zone:1"))
        assert birth.metrics["zone:1"]["properties"]["simulated"]["value"] is True
        for message in (birth, *host.messages("NBIRTH")):
            assert message.metrics["Properties/Simulated"]["value"] is True


@pytest.mark.parametrize("folders", [False, True])
def test_names_for_ignition_are_legal_distinct_and_never_a_folder_too(folders):
    settings = SparkplugSettings(broker="localhost", group="g", node="n", names="ignition", folders=folders)
    typed = ["WORD3", "WORD3.1", "WORD3_1", "WORD3-1", "a.b.c", "a.b", "a.b_c", "m²", "m2", "Größe"]
    typed += ["-15V", "_-15V", "rail.-15V", "½", "_½"]
    specs = [TagSpec(name, Point(name, DataType.BOOL), DataType.BOOL) for name in typed]
    names = {place(settings, "cutter", spec).name for spec in specs}
    assert len(names) == len(typed)
    legal = "[A-Za-z0-9_][A-Za-zöß0-9_ ':()-]*"
    assert all(re.fullmatch(legal, level) for name in names for level in name.split("/"))
    assert not any(other.startswith(f"{name}/") for name in names for other in names)
    assert ("WORD3:/1" if folders else "WORD3:1") in names
