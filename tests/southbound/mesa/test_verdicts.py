"""Verdicts are true, and no character is sent twice, when replies are lost."""

import contextlib
import dataclasses

import pytest

from bridge.errors import DeviceError, Refused
from bridge.mapping.validation import from_keys
from bridge.values import Rejected, Verdict
from southbound.mesa.codec import Memory, Put, Transfer, put
from southbound.mesa.hostmot2.driver import HostMot2Driver
from southbound.mesa.simulator.models import MESA_7I73, MESA_7I83
from tests.southbound.mesa.rig import SMALL, WAYS
from tests.southbound.mesa.steps import DRIVE, PANEL, cycles, lose_reply, remote_keys, taken

pytestmark = pytest.mark.usefixtures("short_hold_off")


@contextlib.contextmanager
def times_out():
    with pytest.raises(Rejected) as caught:
        yield
    assert caught.value.outcome.verdict is Verdict.TIMEOUT


@pytest.mark.parametrize("way", WAYS)
async def test_each_character_reaches_a_display_once(make_rig, way):
    rig = await (await make_rig(way, dataclasses.replace(MESA_7I73, global_table=(), at_power_up={}))).open()
    await rig.write("output", 5)
    async with rig.cycling():
        for character in b"Hello":
            await rig.write("display", character)
    await cycles(rig)
    assert (bytes(taken(rig, "display")), taken(rig, "output")) == (b"Hello", [5])
    assert not rig.point("display").repeatable


@pytest.mark.parametrize(("way", "lost"), [("serial", "reply"), ("ethernet", "reply"), ("ethernet", "datagram")])
async def test_a_character_whose_reply_is_lost_is_not_sent_again(make_rig, way, lost):
    rig = await (await make_rig(way, PANEL)).open()
    await rig.write("o", 5.0)
    rig.set_timeout(0.6)
    send = rig.simulator.send

    def lose_one(*reply):
        if taken(rig, "display"):
            rig.simulator.send = send
        else:
            send(*reply)

    if lost == "reply":
        lose_reply(rig.remote, lambda _: taken(rig, "display"))
    else:
        rig.simulator.send = lose_one
    with times_out():
        await rig.write("display", 65)
    await cycles(rig)
    assert (taken(rig, "display"), taken(rig, "o"), await rig.read("o"), rig.host.lost) == ([65], [5], 5, {})


async def test_a_write_that_was_taken_just_before_a_fault_is_not_refused(make_rig, driver_way):
    rig = await (await make_rig(driver_way)).open()

    def then_bitten(_):
        if on := rig.remote.get("o"):
            rig.remote.set("fault.watchdog", True)
        return on

    lose_reply(rig.remote, then_bitten)
    with times_out():
        await rig.write("o", 5.0)
    assert taken(rig, "o") == [5]


async def test_a_parameter_write_gets_its_verdict_from_reading_it_back(make_rig, driver_way):
    rig = await (await make_rig(driver_way, DRIVE, cycle="2ms", **remote_keys(driver_way, watchdog="60s"))).open()
    await rig.write("param.scale", 2.5)
    assert taken(rig, "param.scale") == [2]
    assert await rig.read("param.scale") == 2.5

    answer = rig.remote.answer

    def clamping(request):
        reply = answer(request)
        rig.remote.set("param.scale", min(rig.remote.get("param.scale"), 4.0))
        return reply

    rig.remote.answer = clamping
    with times_out():
        await rig.write("param.scale", 9.0)
    assert await rig.read("param.scale") == 4

    lose_reply(rig.remote, lambda request: isinstance(request, Transfer) and rig.remote.get("param.scale") == 1, 99)
    with times_out():
        await rig.write("param.scale", 1.0)


async def test_a_remote_that_ignores_the_memory_select_is_used(make_rig, driver_way):
    rig = await make_rig(driver_way, simulation={"answers_memory_select": False}, cycle="2ms")
    await (await rig.open()).write("param.gain", 3)
    with pytest.raises(Refused, match="does not answer for the parameter"):
        await rig.write("param.nvwatchdogtimeout", 100)
    await rig.write_when_ready("o", 5.0)
    assert rig.remote.ram[12:14] == b"\0\0"


@pytest.mark.parametrize(("baud", "warned"), [(115200, True), (460800, True), (1_000_000, True), (921600, False)])
def test_a_baud_rate_at_which_no_remote_starts_gets_a_warning(baud, warned):
    settings = from_keys(HostMot2Driver.Settings, {"host": "127.0.0.1", "baud": baud})
    assert [warning.keys for warning in HostMot2Driver.mapping_warnings(settings, {}, [])] == [("baud",)][:warned]


async def test_a_card_stores_no_baud_rate_that_would_strand_the_remote(make_rig):
    model = dataclasses.replace(SMALL, global_table=MESA_7I83.global_table[2:3])
    rig = await (await make_rig("ethernet", model)).open()
    with pytest.raises(Refused, match="cannot start a remote at 115200 baud"):
        await rig.write("param.nvbaudrate", 4)
    assert rig.remote.get("param.nvbaudrate") == 9
    await rig.write("param.nvbaudrate", 8)
    assert "1250000 baud after its next power-up" in rig.host.reports[-1]

    slow = await make_rig("ethernet", baud=115200)
    with pytest.raises(DeviceError, match="921600"):
        await slow.open()


async def test_a_lost_reply_to_closing_the_eeprom_refuses_nothing(make_rig, driver_way):
    rig = await (await make_rig(driver_way, cycle="2ms")).open()
    lose_reply(rig.remote, lambda request: request == put(Put.MEMORY, Memory.RAM) and rig.simulator.taken, 99)
    with pytest.raises(DeviceError) as caught:
        await rig.write("param.nvwatchdogtimeout", 100)
    assert not isinstance(caught.value, Refused)
    assert rig.remote.get("param.nvwatchdogtimeout") == 100
