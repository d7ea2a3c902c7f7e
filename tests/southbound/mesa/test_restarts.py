"""A remote that restarts or comes late gets its parameters first, and disturbs no neighbour."""

import asyncio

import pytest

from bridge.driver import Reading
from bridge.errors import DeviceError, Refused
from bridge.simulation.simulator import Fault
from bridge.values import Quality
from southbound.mesa.codec import Put
from southbound.mesa.hostmot2.registers import Order
from southbound.mesa.simulator.models import MESA_7I84U, MESA_8I20
from tests.plant import until
from tests.southbound.mesa.steps import (
    CARD_SWITCHES,
    DRIVE,
    is_process_data,
    remote_keys,
    restart_unplugged,
    taken,
)

pytestmark = pytest.mark.usefixtures("short_hold_off")


async def test_a_remote_with_no_fault_byte_gets_its_parameters_again_after_a_silence(make_rig, driver_way):
    keys = remote_keys(driver_way, watchdog="100ms", parameters={"scale": "2.5"})
    rig = await (await make_rig(driver_way, DRIVE, **keys)).open()
    async with rig.cycling():
        await rig.simulator.switch(Fault.SILENT, True)
        await asyncio.sleep(0.3)
        rig.remote.power_cycle()
        assert rig.remote.get("param.scale") == 1
        await rig.simulator.switch(Fault.SILENT, False)
        await until(lambda: rig.remote.get("param.scale") == 2.5)


@pytest.mark.parametrize("watchdog", ["60s", "0"])
async def test_a_restart_within_the_watchdog_time_loses_no_parameter(make_rig, driver_way, watchdog):
    keys = remote_keys(driver_way, watchdog=watchdog, parameters={"scale": "2.5"})
    rig = await (await make_rig(driver_way, DRIVE, **keys)).open()
    async with rig.cycling():
        await restart_unplugged(rig)
        await until(lambda: rig.host.lost or rig.remote.get("param.scale") == 2.5)
        for station in list(rig.host.lost):
            await rig.driver.open_station(station)
    assert rig.remote.get("param.scale") == 2.5


async def test_a_restart_that_begins_during_a_parameter_read_is_noticed(make_rig):
    rig = await (await make_rig("serial", DRIVE, watchdog="60s", parameters={"scale": "2.5"})).open()
    (block,) = rig.driver.plan([rig.point("param.scale")])
    await rig.driver.cycle()
    await asyncio.gather(restart_unplugged(rig), rig.driver.read(block))
    await rig.shows("param.scale", 2.5)


async def test_ram_parameters_are_read_again_after_a_quick_restart(make_rig, driver_way):
    rig = await (await make_rig(driver_way)).open()
    await rig.write("param.gain", 3)
    rig.remote.power_cycle()
    await until(lambda: rig.read("fault.watchdog"))
    await rig.shows("fault.watchdog", False)
    assert rig.prefix[:-1] in rig.host.read_again_for
    assert await rig.read("param.gain") == 0


async def test_the_mappings_parameters_are_set_before_the_fault_is_cleared(make_rig, driver_way):
    keys = remote_keys(driver_way, parameters={"Output_Sink": "0xFF00", "param.output_source": "255"})
    rig = await make_rig(driver_way, MESA_7I84U, **keys)
    answer, stages = rig.remote.answer, set()

    def watched(request):
        if is_process_data(request) or request.code == Put.CLEAR_FAULTS:
            stages.add((rig.remote.get("param.output_sink"), rig.remote.get("param.output_source")))
        return answer(request)

    rig.remote.answer = watched
    await (await rig.open()).write("output", 1)
    assert stages == {(0xFF00, 255)}
    with pytest.raises(Refused, match="the mapping sets"):
        await rig.write("param.output_sink", 0)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [({"gian": "1"}, "Did you mean gain"), ({"nvwatchdogtimeout": "9"}, "EEPROM"), ({"gain": "1e9"}, "type int16")],
)
async def test_a_remote_whose_parameters_cannot_be_set_is_not_started(make_rig, driver_way, given, complaint):
    rig = await make_rig(driver_way, **remote_keys(driver_way, parameters=given))
    with pytest.raises(Refused, match=complaint):
        await rig.open()
    assert rig.remote.get("fault.watchdog"), "the fault of its power-up"
    warnings = rig.driver.mapping_warnings(rig.driver.settings, rig.host.known, [])
    assert any(complaint in warning.message for warning in warnings)


async def test_a_restarted_remote_waits_for_its_parameters_while_a_neighbour_has_outputs_on(make_rig):
    rig = await (await make_rig("ethernet", channels={0: {}, 1: {"parameters": {"gain": "7"}}, 2: {}})).open()
    await rig.write("ch2.param.gain", 3)
    await rig.write("ch0.o", 5.0)
    for number in 1, 2:
        rig.simulator.remotes[number].power_cycle()
    async with rig.cycling():
        await until(lambda: "ch1" in rig.host.lost and not rig.simulator.get("ch2.fault.watchdog"))
    assert "first set the outputs of ch0 to zero" in rig.host.lost["ch1"]
    assert await rig.read("ch2.param.gain") == Reading(3, Quality.UNCERTAIN)
    assert await rig.read("ch2.param.nvwatchdogtimeout") == 60_000
    await rig.write("ch0.o", 0.0)
    assert await rig.read("ch2.param.gain") == 0
    await rig.driver.open_station("ch1")
    assert (rig.simulator.get("ch1.param.gain"), taken(rig, "o")) == (7, [5, 0])


@pytest.mark.parametrize("switch", [{}, *CARD_SWITCHES], ids=str)
async def test_a_remote_rejoins_by_itself_while_a_neighbour_has_outputs_on(make_rig, switch):
    rig = await make_rig("ethernet", channels={0: {}, 1: {"watchdog": "50ms"}}, simulation=switch)
    await (await rig.open()).write("ch0.o", 5.0)
    rig.simulator.switch_station("ch1", False)
    async with rig.cycling():
        await until(lambda: "ch1" in rig.host.lost)
        rig.simulator.switch_station("ch1", True)
        await until(lambda: not rig.simulator.get("ch1.fault.watchdog"))
        await rig.driver.open_station("ch1")
        rig.simulator.set("ch1.fault.low_voltage", True)
        await rig.shows("ch1.fault.low_voltage", True)
        rig.simulator.set("ch1.fault.low_voltage", False)
        await rig.write_when_ready("ch1.o", 1.0)
    assert (taken(rig, "o"), await rig.read("ch0.o"), rig.simulator.fpga.ports[0].misuses) == ([5], 5, 0)


async def test_a_remote_that_came_late_says_what_it_waits_for(make_rig):
    rig = await make_rig("ethernet", channels=[0, 1])
    await rig.open()
    rig.simulator.switch_station("ch1", False)
    await (await rig.open()).write("ch0.o", 5.0)
    rig.simulator.switch_station("ch1", True)
    advice = "It may be back.* first set the outputs of ch0 to zero.*`identify_first: false`"
    with pytest.raises(DeviceError, match=advice) as caught:
        await rig.driver.open_station("ch1")
    assert str(caught.value) in rig.host.reports
    await rig.write("ch0.o", 0.0)
    await rig.driver.open_station("ch1")
    await rig.write("ch1.o", 1.0)


@pytest.mark.parametrize("can_mix", [True, False])
async def test_the_simulator_can_punish_mixing_the_two_modes(make_rig, can_mix):
    rig = await (await make_rig("ethernet", channels=[0, 1], simulation={"modes_can_mix": can_mix})).open()
    port = rig.driver.startups[0].port
    async with port.held():
        await port.sslbp.stop([1])
        await port.sslbp.start(Order.START_SETUP, {1: 0})
        (failed,) = await port.sslbp.command(Order.DOIT | 1)
    assert bool(failed) != can_mix


async def test_a_restart_that_a_stop_of_the_port_hides_leaves_no_old_parameter(make_rig):
    rig = await (await make_rig("ethernet", channels=[0, 1])).open()
    await rig.write("ch1.param.gain", 3)
    rig.simulator.remotes[1].power_cycle()
    await rig.write("ch0.param.gain", 1)
    assert await rig.read("ch1.param.gain") == 0


@pytest.mark.parametrize("neighbour", [0.0, 5.0])
@pytest.mark.parametrize("before", ["itself", "nothing", "another"])
async def test_an_8i20_is_never_enabled(make_rig, before, neighbour, monkeypatch):
    monkeypatch.setattr("southbound.mesa.hostmot2.channel_startup.LISTEN_TIME", 0)
    rig = await make_rig("ethernet", channels={0: {}, 1: {"watchdog": "50ms"}})
    drive = rig.plug_in(MESA_8I20, channel=1) if before == "itself" else None
    rig.simulator.switch_station("ch1", before != "nothing")
    await rig.driver.open()
    await rig.driver.open_station("ch0")
    await rig.write("ch0.o", neighbour)
    drive = drive or rig.plug_in(MESA_8I20, channel=1)
    rig.simulator.absent.clear()
    for _ in range(3):
        with pytest.raises(DeviceError, match="ch1: " if neighbour else "8I20 does not describe"):
            await rig.driver.open_station("ch1")
    assert not drive.enabled
    assert await rig.read("ch0.o") == neighbour == pytest.approx(rig.remote.get("o"), abs=0.01)


async def test_an_8i20_that_comes_while_its_port_is_stopped_for_a_neighbour_is_not_enabled(make_rig):
    rig = await (await make_rig("ethernet", channels=[0, 1])).open()
    drive = rig.plug_in(MESA_8I20, channel=1)
    await rig.write("ch0.param.gain", 1)
    assert not drive.enabled
    assert "8I20" in rig.host.lost["ch1"]


async def test_an_encoder_keeps_its_count_while_an_empty_channel_is_tried(make_rig):
    rig = await make_rig("ethernet", channels={0: {"mode": 1}, 1: {}})
    rig.simulator.switch_station("ch1", False)
    await rig.open()
    for count in 100, 200:
        rig.remote.set("pos", (count + 128) % 256 - 128)
        await rig.shows("pos", count)
    with pytest.raises(DeviceError, match="no remote answers"):
        await rig.driver.open_station("ch1")
    assert await rig.read("pos") == 200
