"""The warnings of `check`, a report, and a standby's OPC UA server, for a mapping with a `redundancy` section."""

import pytest
import yaml
from asyncua import ua

from bridge.events import EventKind
from bridge.mapping.loader import load
from bridge.report.contents import Report
from bridge.role import Role
from bridge.state import State
from tests.bridge.redundancy.rig import has_role, site_of
from tests.etcd import Etcd, needs_etcd
from tests.northbound.opcua.client import connect, section, url
from tests.plant import until

SECTION = {"etcd": "http://127.0.0.1:2379", "name": "line1"}
PIC = {"driver": "comm900", "arrays": {"DINT": 1}}
DNA = {"driver": "group3-dna", "modules": {5: {}}}
LOOP = {"driver": "group3-loop", "boards": [{"di": 0, "board": 1, "type": "B"}]}
METER = {"driver": "modbus", "units": {1: {}}}


def warnings(folder, device, **sections):
    (folder / "plant.yaml").write_text(yaml.safe_dump({"version": 1, "devices": {"one": device}, **sections}))
    return [str(warning) for warning in load(folder / "plant.yaml").warnings]


@pytest.mark.parametrize(
    ("device", "key"),
    [
        (PIC | {"port": "/dev/ttyUSB0"}, "port"),
        (METER | {"port": "/dev/ttyUSB0"}, "port"),
        ({"driver": "mesa-lbp", "port": "/dev/ttyUSB0"}, "port"),
        ({"driver": "moore-ici", "port": "/dev/ttyUSB0", "stations": {2: {"model": 352}}}, "port"),
        ({"driver": "mesa-hostmot2", "pci": "0000:03:00.0"}, "pci"),
        (LOOP | {"dualport": {"file": "/dev/mem"}}, "dualport"),
        (DNA | {"can": {"interface": "slcan", "channel": "/dev/ttyACM0", "bitrate": 500000}}, "can"),
        (DNA | {"can": {"interface": "socketcan", "channel": "can0"}}, None),
        (PIC | {"port": "rfc2217://127.0.0.1:4001"}, None),
        (METER | {"host": "127.0.0.1"}, None),
        ({"driver": "mesa-hostmot2", "host": "127.0.0.1"}, None),
        ({"driver": "comm900-arcnet", "interface": "arc0", "nodes": {6: {"arrays": {"DINT": 1}}}}, None),
    ],
)
def test_a_device_that_only_one_computer_can_reach_gets_a_warning(tmp_path, device, key):
    alone = warnings(tmp_path, device)
    added = [each for each in warnings(tmp_path, device, redundancy=SECTION) if each not in alone]
    assert [f"devices.one.{key}: only this computer" in each for each in added] == [True] * bool(key)


def test_a_report_has_no_password_of_etcd(tmp_path):
    warnings(tmp_path, METER | {"host": "127.0.0.1"}, redundancy=SECTION | {"username": "edge", "password": "tulip77"})
    report = Report(State(tmp_path / "state"))
    report.add_mapping(tmp_path / "plant.yaml")
    mapping = {"refused": "", "file_differs": False}
    report.add_status({"mapping": mapping, "redundancy": {"reason": "etcd refused edge/tulip77"}})
    assert b"line1" in report.files["mapping.yaml"]
    assert b"tulip77" not in b"".join(report.files.values())


@needs_etcd
async def test_a_client_finds_the_active_bridge_through_the_standby_which_refuses_all_else(tmp_path):
    tags = {"level": {"address": "u1.hr0", "access": "rw", "alarms": {"low": 1}}}
    mapping = {"devices": {"meter": METER | {"host": "127.0.0.1", "timeout": "5s", "tags": tags}}}
    async with site_of(tmp_path, mapping, Etcd(tmp_path / "etcd", members=1), lease=4) as site:
        await site.skip_first_wait()
        a, b = await site.add("a"), await site.add("b")
        for bridge, role in ((a, Role.ACTIVE), (b, Role.STANDBY)):
            bridge.mapping["opcua"] = section()
            bridge.save()
            await bridge.embed()
            await has_role(bridge, role)
        alarm = b.embedded.alarms.by_name["meter.level#Alarm"]
        await until(lambda: alarm.state.unacknowledged)
        async with connect(b) as client:
            found = await client.find_servers()
            assert [each.DiscoveryUrls for each in found] == [[url(b)], [url(a)]]
            uris = await client.get_node(ua.ObjectIds.Server_ServerRedundancy_ServerUriArray).read_value()
            assert uris == sorted(each.ApplicationUri for each in found)

            def acknowledge():
                method = ua.NodeId(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge)
                node = client.get_node("ns=2;s=meter.level#Alarm")
                return node.call_method(method, alarm.state.event_id, ua.LocalizedText("seen"))

            for request in (acknowledge, lambda: client.get_node("ns=2;s=meter.level").write_value(1)):
                with pytest.raises(ua.uaerrors.BadNoCommunication):
                    await request()
            assert alarm.state.unacknowledged

            a.route.cut()
            await has_role(b, Role.ACTIVE)
            await acknowledge()
        assert not a.embedded.events.recent[EventKind.OFFLINE], "a lost lease is no loss of a device"
        assert a.embedded.counters()["worker_restarts_total"] == 0
