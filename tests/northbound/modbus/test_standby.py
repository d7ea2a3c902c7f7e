"""The server on a bridge that is not the active one."""

from bridge.events import EventKind
from bridge.role import Role
from tests.northbound.modbus.rig import connect, pic, place, section, write_pdu
from tests.northbound.roles import HandSetRole, give_role


async def test_every_request_gets_0b(make_plant, monkeypatch):
    role = give_role(monkeypatch, HandSetRole(role=Role.ACTIVE))
    tags = {"a": {"address": "INT0", "access": "rw", "modbus": {"register": 0}}}
    cutter = pic(arrays={"INT": 2}, tags=tags)
    plant = await make_plant({"modbus": section(on_bad="last"), "devices": {"cutter": cutter}})
    plant.simulators["cutter"].set("INT0", 5)
    await plant.embed()
    _, online = await place(plant, "cutter._status.online")
    async with connect(plant) as wire:
        await wire.reads("00 05", 0)
        assert await wire.read(0) == "00 05"  # from now on this reply is kept
        for role.role in (Role.STANDBY, Role.NO_CONTACT, Role.MAINTENANCE):
            assert [await wire.read(0), await wire.read(online, function=1), await wire.read(0, unit=9)] == [11] * 3
            assert await wire.ask(write_pdu(0, "0007")) == "90 0b"
            assert [await wire.ask(pdu) for pdu in ("2b 0e 01 00", "41", "03 00")] == ["ab 0b", "c1 0b", "83 0b"]
        refused = plant.bridge.events.recent[EventKind.WRITE][-1]
        assert (refused.subject, refused.ok) == ("cutter.a", False)
        assert "not the active one" in refused.message
        role.role = Role.ACTIVE
        assert await wire.read(0) == "00 05"
