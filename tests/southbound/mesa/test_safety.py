"""Outputs move only when written, whichever way each unconfirmed fact turns out."""

import asyncio
import contextlib
import dataclasses

import pytest

from bridge.errors import Refused
from bridge.simulation.simulator import Fault
from southbound.mesa.codec import Status, Transfer
from southbound.mesa.simulator.models import STMBL
from tests.plant import until
from tests.southbound.mesa.rig import SMALL
from tests.southbound.mesa.steps import (
    CARD_SWITCHES,
    DRIVE,
    PANEL,
    cycles,
    is_process_data,
    lose_reply,
    remote_keys,
    restart_unplugged,
    taken,
)

REMOTE_SWITCHES = [
    {},
    {"fed_by": "process_data"},
    {"reverse_order": True},
    {"eeprom_time": "80ms"},
    {"clear_restores_outputs": False},
]
SWITCHES = [("serial", switch) for switch in REMOTE_SWITCHES]
SWITCHES += [("ethernet", switch) for switch in REMOTE_SWITCHES + CARD_SWITCHES]

pytestmark = pytest.mark.usefixtures("short_hold_off")


@pytest.mark.parametrize(("way", "switch"), SWITCHES, ids=str)
async def test_a_life_of_faults_moves_nothing_unasked(make_rig, way, switch):
    rig = await make_rig(way, PANEL, simulation=switch, **remote_keys(way, parameters={"gain": "7"}))
    await rig.open()
    await rig.write("param.nvwatchdogtimeout", 50_000)
    await rig.write_when_ready("o", 5.0)
    lose_reply(rig.remote, is_process_data)
    await rig.write("o", 6.0)
    await rig.write("display", 65)
    assert rig.remote.get("o") == pytest.approx(6, abs=0.01)

    for volts, event in enumerate(("watchdog", "power", "low_voltage"), 1):
        if event == "power":
            rig.remote.power_cycle()
        else:
            rig.remote.set(f"fault.{event}", True)
        await rig.shows("remote.outputs_dropped", True)
        await cycles(rig)
        rig.remote.set("fault.low_voltage", False)
        await rig.shows("i", 0.0)
        await cycles(rig)
        assert (rig.remote.get("o"), await rig.read("o")) == (0, 0)
        await rig.write_when_ready("o", float(volts))
        assert rig.remote.get("param.gain") == 7
    assert (taken(rig, "o"), taken(rig, "display")) == ([5, 6, 1, 2, 3], [65])
    assert not rig.host.lost
    assert not (rig.prefix and rig.simulator.fpga.ports[0].misuses)


@pytest.mark.parametrize("fed_by", ["any_request", "process_data"])
async def test_an_ignored_parameter_does_not_starve_the_watchdog(make_rig, fed_by):
    rig = await (await make_rig("serial", simulation={"fed_by": fed_by})).open()
    await rig.write("o", 5.0)
    heard, answer = [], rig.remote.answer

    def deaf_to_reads(request):
        heard.append(request)
        return None if isinstance(request, Transfer) else answer(request)

    rig.remote.answer = deaf_to_reads
    with pytest.raises(Refused):
        await rig.read("param.gain")
    order = "".join("p" if is_process_data(r) else "r" for r in heard if is_process_data(r) or isinstance(r, Transfer))
    assert order.count("r") > 1
    assert "rr" not in order


async def test_a_cycle_too_slow_for_an_stmbl_takes_no_output_write(make_rig, driver_way):
    rig = await (await make_rig(driver_way, STMBL, simulation={"watchdog": None})).open()
    assert rig.remote.watchdog == 0.005
    with pytest.raises(Refused, match=r"`cycle` of 10 ms is too slow for the remote's watchdog of 5 ms"):
        await rig.write("enable", True)
    assert not rig.simulator.taken
    assert any("too slow" in report for report in rig.host.reports)
    (warning,) = rig.driver.mapping_warnings(rig.driver.settings, rig.host.known, [])[:1]
    assert "too slow" in warning.message


@pytest.mark.parametrize("outage", ["stall", "cable"])
async def test_outputs_that_a_remote_dropped_without_a_word_do_not_come_back(make_rig, driver_way, outage):
    keys = remote_keys(driver_way, watchdog="200ms")
    rig = await make_rig(driver_way, dataclasses.replace(DRIVE, name="HOME"), simulation={"watchdog": "200ms"}, **keys)
    await rig.open()
    await rig.write_when_ready("o", 5.0)
    rig.simulator.taken.clear()
    async with rig.cycling() if outage == "cable" else contextlib.nullcontext():
        await rig.simulator.switch(Fault.SILENT, True)
        await until(lambda: not rig.remote.get("o"))
        await rig.simulator.switch(Fault.SILENT, False)
    await rig.shows("remote.outputs_dropped", True)
    await rig.shows("fault.watchdog", False)
    assert (await rig.read("o"), rig.remote.get("o"), taken(rig, "o")) == (0, 0, [])


async def test_an_stmbl_that_dropped_its_outputs_at_a_damaged_request_stays_off(make_rig, driver_way):
    rig = await (await make_rig(driver_way, DRIVE, **remote_keys(driver_way, watchdog="60s"))).open()
    await rig.write_when_ready("o", 5.0)
    rig.set_timeout(0.3)
    answer = rig.remote.answer

    def damaged(request):
        rig.remote.answer = answer
        rig.remote.flag(Status.CRC_ERROR)

    rig.remote.answer = damaged
    await rig.shows("remote.outputs_dropped", True)
    assert (rig.remote.get("o"), taken(rig, "o")) == (0, [5])


async def test_an_stmbl_stays_off_also_when_the_damaged_request_was_no_process_data(make_rig):
    rig = await (await make_rig("serial", DRIVE, watchdog="60s")).open()
    await rig.write_when_ready("o", 5.0)
    rig.set_timeout(0.3)
    answer = rig.remote.answer

    def damaged(request):
        if is_process_data(request):
            return answer(request)
        rig.remote.answer = answer
        rig.remote.flag(Status.CRC_ERROR)
        return None

    rig.remote.answer = damaged
    await rig.read("lbp.crc_error")
    await rig.driver.cycle()
    assert (rig.remote.get("o"), taken(rig, "o")) == (0, [5])


async def test_a_restart_within_the_watchdog_time_brings_no_output_back(make_rig, driver_way):
    keys = remote_keys(driver_way, watchdog="60s")
    rig = await (await make_rig(driver_way, dataclasses.replace(DRIVE, name="HOME"), **keys)).open()
    await rig.write_when_ready("o", 5.0)
    async with rig.cycling():
        await restart_unplugged(rig)
        await until(lambda: any("may have" in report for report in rig.host.reports))
    assert (rig.remote.get("o"), taken(rig, "o")) == (0, [])


async def test_a_gap_that_a_mesa_remote_has_sat_out_drops_nothing(make_rig, driver_way):
    rig = await make_rig(driver_way, dataclasses.replace(SMALL, name="7I83"))
    rig.remote.set("param.nvwatchdogtimeout", 50)  # stored, and not yet in force
    await (await rig.open()).write("o", 5.0)
    await asyncio.sleep(0.1)
    await cycles(rig)
    assert (await rig.read("o"), taken(rig, "o")) == (5, [5])


async def test_a_channel_rides_out_a_silence_that_is_shorter_than_its_watchdog(make_rig):
    rig = await (await make_rig("ethernet")).open()
    await rig.write("o", 5.0)
    rig.simulator.absent.add("ch0")
    async with rig.cycling():
        await asyncio.sleep(0.25)
    rig.simulator.absent.clear()
    assert not rig.host.lost
    assert (await rig.read("o"), taken(rig, "o")) == (5, [5])


@pytest.mark.parametrize("lead", [0, 2], ids=["from the start", "after the cookie"])
async def test_a_short_burst_of_zeros_drops_nothing(make_rig, lead):
    rig = await (await make_rig("serial")).open()
    rig.remote.set("i", 7)
    await rig.write("o", 5.0)
    send = rig.simulator.send
    script = [lambda _: None, send][:lead] + [lambda reply: send(bytes(len(reply)))] * 2
    rig.simulator.send = lambda reply: script.pop(0)(reply) if script else send(reply)
    await cycles(rig)
    assert (await rig.read("o"), taken(rig, "o")) == (5, [5])
