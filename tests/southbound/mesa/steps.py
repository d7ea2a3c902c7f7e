"""Steps that the tests of outputs, verdicts and restarts share."""

import asyncio
import dataclasses

from bridge.simulation.simulator import Fault
from southbound.mesa.codec import Special
from southbound.mesa.descriptors import Item, ItemType
from southbound.mesa.simulator.models import STMBL
from tests.southbound.mesa.rig import OUT, SMALL

CARD_SWITCHES = [{"revision": 44}, {"fault_sets_data": True}, {"failed_start_time": "30ms"}, {"modes_can_mix": False}]

PANEL = dataclasses.replace(SMALL, modes=[(*SMALL.modes[0], Item("Display", 8, ItemType.STREAM, OUT, address=10))])
DRIVE = dataclasses.replace(STMBL, modes=[SMALL.modes[0]])
"""The firmware of an stmbl, with tables that are quick to read."""


def remote_keys(way, **keys):
    return keys if way == "serial" else {"channels": {0: keys}}


def taken(rig, name):
    return [round(entry.value) for entry in rig.simulator.taken if entry.address == rig.prefix + name]


def lose_reply(remote, wanted, times=1):
    """The remote acts on the next requests that are `wanted`, and their replies are lost."""
    answer, left = remote.answer, [times]

    def lossy(request):
        reply = answer(request)
        if left[0] and wanted(request):
            left[0] -= 1
            return None
        return reply

    remote.answer = lossy


def is_process_data(request):
    return request.code == Special.PROCESS_DATA


async def restart_unplugged(rig):
    """The remote's power is off for a moment. A card stays on meanwhile."""
    if rig.prefix:
        rig.simulator.switch_station("ch0", False)
    else:
        await rig.simulator.switch(Fault.SILENT, True)
    await asyncio.sleep(0.3)
    rig.remote.power_cycle()
    rig.simulator.taken.clear()
    if rig.prefix:
        rig.simulator.switch_station("ch0", True)
    else:
        await rig.simulator.switch(Fault.SILENT, False)


async def cycles(rig, count=5):
    for _ in range(count):
        await rig.driver.cycle()
        await asyncio.sleep(0.002)
