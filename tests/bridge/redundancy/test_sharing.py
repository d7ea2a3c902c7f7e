"""What the bridges of a pair share through a real etcd."""

import copy
import json
import random

import pytest
from click.testing import CliRunner
from pymodbus.client import AsyncModbusTcpClient

from bridge.alarm_view import AlarmRequest, AlarmResult, Change, Phase
from bridge.errors import UserError
from bridge.mapping.loader import load
from bridge.redundancy import setup
from bridge.redundancy.documents import Documents
from bridge.redundancy.etcd import EtcdError
from bridge.redundancy.records import Unreadable
from bridge.redundancy.settings import RedundancySettings
from bridge.role import Role
from bridge.runtime.disabled import DisabledRecord, Disabling
from bridge.state import State
from bridge.values import Quality
from northbound.modbus.command import modbus
from northbound.modbus.plugin import ModbusPlugin
from tests.bridge.redundancy.rig import has_role, pair_of, roles_seen, site_of
from tests.etcd import Etcd, needs_etcd
from tests.plant import free_port, until

pytestmark = needs_etcd

LEVEL = "meter.level#Alarm"


def meter(**tags):
    return {"driver": "modbus", "host": f"127.0.0.1:{free_port()}", "timeout": "5s", "units": {1: {}}, "tags": tags}


def addresses(bridge):
    server = bridge.embedded.servers["modbus"]
    return {tag.name: server.describe(tag) for tag in bridge.embedded.store}


def differences(bridge):
    return [line for partner in pair_of(bridge).partners for line in partner.differences]


def listed(bridge, **new_tags):
    """What `tags` lists in the bridge's folder, for a draft of its mapping with more tags."""
    draft = copy.deepcopy(bridge.mapping)
    draft["devices"]["meter"]["tags"] |= new_tags
    mapping = load(bridge.path, bridge.state, source=json.dumps({"version": 1, **draft}))
    return ModbusPlugin.listing(mapping.sections["modbus"], mapping, bridge.state)


async def add_with_modbus(site, name):
    bridge = await site.add(name)
    bridge.mapping["modbus"] = {"listen": free_port()}
    bridge.save()
    return bridge


async def read_register(bridge, columns):
    async with AsyncModbusTcpClient("127.0.0.1", port=bridge.mapping["modbus"]["listen"], timeout=30) as client:
        answer = await client.read_holding_registers(
            int(columns["modbus_address"]), device_id=int(columns["modbus_unit"])
        )
    return None if answer.isError() else answer.registers[0]


async def test_addresses_discoveries_alarms_and_disablings_carry_over(tmp_path, capsys):
    devices = {
        "meter": meter(level={"address": "u1.hr0", "alarms": {"high": 5}}),
        "spare": meter(flow="u1.hr0"),
        "card": {"driver": "mesa-lbp", "port": "/dev/ttyUSB0", "timeout": "5s"},
    }
    async with site_of(tmp_path, {"devices": devices}, Etcd(tmp_path / "etcd", members=1)) as site:
        await site.skip_first_wait()
        site.plant.simulators["meter"].set("u1.hr0", 7)
        a = await add_with_modbus(site, "a")
        await a.embed()
        await until(lambda: a.embedded.alarms.by_name[LEVEL].state.active and a.embedded.devices["card"].known)
        # A tag that comes first in the mapping, but last in time: a fresh folder would give it another address.
        a.mapping["devices"]["meter"]["tags"] = {"early": "u1.hr1", **a.mapping["devices"]["meter"]["tags"]}
        assert await a.reload()
        request = AlarmRequest(Change.ACKNOWLEDGE, "anna", None, "seen")
        assert await a.embedded.alarms.act(LEVEL, request) is AlarmResult.GOOD
        await a.embedded.set_enabled("spare", False, "anna", "wiring")

        b = await add_with_modbus(site, "b")
        await b.embed()
        await until(lambda: differences(a) == differences(b) == ["devices.meter differs in tags"])
        b.mapping["devices"] = a.mapping["devices"]
        assert await b.reload()
        await until(lambda: not differences(a) and addresses(a) == addresses(b), lambda: differences(a))
        assert b.embedded.devices["card"].known == a.embedded.devices["card"].known
        with pytest.raises(UserError, match="not the active one"):
            await b.embedded.set_enabled("spare", True, "ben")

        # Commands hand out addresses only on the active bridge. Otherwise these two tags would get the same one.
        on_standby = listed(b, amps="u1.hr2")
        assert ("meter.amps" in on_standby, on_standby["meter.level"]) == (False, addresses(a)["meter.level"])
        assert "new tags get no Modbus address here" in capsys.readouterr().err
        assert "meter.hertz" in listed(a, hertz="u1.hr3")
        await until(lambda: "meter.hertz" in listed(b, hertz="u1.hr3"))
        gap = CliRunner().invoke(modbus, ["gap", str(b.path), "meter.hertz", "--state", str(b.state.folder)])
        assert "no active bridge runs in" in str(gap.exception)

        assert await pair_of(a).hand_over("test") == "b"
        assert "meter.amps" not in listed(a, amps="u1.hr2")
        await b.shows("meter.level", 7)
        assert await read_register(b, addresses(a)["meter.level"]) == 7
        state = b.embedded.alarms.by_name[LEVEL].state
        assert (state.phase, state.who, state.comment) == (Phase.ACKNOWLEDGED, "anna", "seen")
        assert b.tag("spare.flow").quality is Quality.OUT_OF_SERVICE
        assert "anna" in b.embedded.devices["spare"].disabled
        await b.embedded.set_enabled("spare", True, "ben")
        await until(lambda: not a.embedded.devices["spare"].disabled)

        # A third bridge, whose folder has given out other addresses, is loud and serves none of them.
        await a.stop()
        c = await add_with_modbus(site, "c")
        c.mapping["devices"] = b.mapping["devices"]
        c.save()
        own = listed(c)
        assert "may not be the pair's" in capsys.readouterr().err
        assert own["meter.level"] != addresses(b)["meter.level"]
        await c.embed()
        await until(lambda: any("c: Modbus serves no address" in line for line in differences(b)))
        await until(lambda: roles_seen(b)["c"] is Role.STANDBY)
        await b.stop()
        await has_role(c, Role.ACTIVE)
        await c.shows("meter.level", 7)
        assert await read_register(c, own["meter.level"]) is None


async def test_a_document_larger_than_a_request_is_replaced_whole_and_leaves_nothing_behind(tmp_path):
    async with Etcd(tmp_path / "etcd", members=1) as etcd:
        client, _ = setup.connect(RedundancySettings.model_validate({"etcd": etcd.urls, "name": "x", "lease": "300s"}))
        documents = Documents(client, "/x/", "a")
        large = random.Random(1).randbytes(2_000_000).hex()
        first = documents.write("large", large, None)
        other = documents.write("large2", [2], None)
        assert documents.read("large", documents.head("large")) == large
        assert documents.write("large", large, first) == first
        with pytest.raises(EtcdError, match="changed"):
            documents.write("large", "from a bridge that has not read it", None)
        second = documents.write("large", [1], first)
        with pytest.raises(EtcdError, match="changed"):
            documents.read("large", first)
        assert (documents.read("large", second), documents.read("large2", other)) == ([1], [2])
        part, _ = (await etcd.ctl("get", "--prefix", "--keys-only", "/x/parts/")).split()
        await etcd.ctl("put", part, "by hand")
        with pytest.raises(Unreadable, match="damaged"):
            documents.read("large", second)
        with pytest.raises(Unreadable, match="newer fieldbridge"):
            documents.read("large", second._replace(value=b'{"version": 2}'))
        documents.close()


def test_a_disabling_holds_until_that_very_one_is_lifted(tmp_path):
    one, other = DisabledRecord(State(tmp_path)), DisabledRecord(State(tmp_path))
    one.entries = {"pump": Disabling("anna", 100.0, "", [])}
    assert not one.merge(other.as_document(other.entries))  # a bridge that never heard of it lifts nothing
    assert other.merge(one.as_document(one.entries))
    one.save({})
    one.load()
    assert not one.merge(other.as_document(other.entries))  # nor does one that missed the end bring it back
    other.entries = {"pump": Disabling("ben", 50.0, "by a clock that is behind", [])}
    assert one.merge(other.as_document(other.entries))
    assert one.entries["pump"].who == "ben"
