"""A quick cycle leaves its reply for later. Nothing in that reply may be missed, and no age may be shortened."""

import asyncio
import time

import pytest

from bridge.errors import NoAnswer, Refused, Unreachable
from bridge.simulation.simulator import Fault
from bridge.values import Rejected
from tests.plant import until
from tests.southbound.mesa.steps import DRIVE, taken


def state_of(rig):
    return rig.driver.channels["ch0"].state if rig.prefix else rig.driver.state


async def send_ahead(rig):
    """Cycle as the core does, until a quick cycle has sent its request. The simulator has not seen that yet."""
    async with asyncio.timeout(30):
        while True:
            await rig.driver.cycle()
            await asyncio.sleep(0.002)
            if rig.driver.quick_cycle():
                return


async def beat(rig):
    """One cycle, as the core makes it. Returns whether it was a quick one."""
    await asyncio.sleep(0.003)
    if not (was_quick := rig.driver.quick_cycle()):
        await rig.driver.cycle()
    return was_quick


@pytest.fixture
async def rig(make_rig, driver_way):
    rig = await (await make_rig(driver_way, cycle="20ms")).open()
    rig.remote.set("i", 1)
    await rig.write("o", 5.0)
    return rig


async def test_quick_cycles_bring_inputs_and_date_them_from_their_request(rig):
    await send_ahead(rig)
    rig.remote.set("i", 77)

    async def arrived():
        return await beat(rig) and state_of(rig).value(rig.point("i").ref) == 77

    await until(arrived)
    sent_by = time.monotonic()
    await asyncio.sleep(0.03)
    rig.driver.quick_cycle()
    assert 0 < state_of(rig).confirmed_at <= sent_by
    assert taken(rig, "o") == [5]


async def test_a_write_takes_the_outstanding_reply_first(rig):
    await send_ahead(rig)
    await rig.write("o", 6.0)
    assert taken(rig, "o") == [5, 6]


async def test_a_bite_in_an_outstanding_reply_refuses_the_next_write(rig):
    await send_ahead(rig)
    rig.remote.set("fault.watchdog", True)
    await asyncio.sleep(0.005)
    with pytest.raises((Refused, Rejected)):
        await rig.write("o", 6.0)
    assert state_of(rig).outputs.dropped

    async def recovered():
        return await beat(rig) and not state_of(rig).faulted

    await until(recovered)
    assert (rig.remote.get("o"), taken(rig, "o")) == (0, [5])


@pytest.mark.parametrize("fault", [Fault.SILENT, Fault.TRUNCATE])
async def test_a_bad_reply_is_counted_and_the_outputs_stay(rig, fault):
    def misses():
        return rig.driver.bus.counts["lost"] if rig.prefix else rig.driver._link.misses

    await send_ahead(rig)
    before = misses()
    await rig.simulator.switch(fault, True)
    await asyncio.sleep(0.005)
    assert not rig.driver.quick_cycle()
    cycle = asyncio.create_task(rig.driver.cycle())
    await until(lambda: misses() > before)
    await rig.simulator.switch(fault, False)
    await cycle
    assert rig.remote.get("o") == pytest.approx(5, abs=0.01)
    assert taken(rig, "o") == [5]


async def test_silence_after_a_quick_cycle_ends_in_no_answer(rig):
    await send_ahead(rig)
    await rig.simulator.switch(Fault.SILENT, True)
    rig.set_timeout(0.05)
    if rig.prefix:
        rig.driver.bus._timeout = 0.05
    assert not rig.driver.quick_cycle()
    with pytest.raises(NoAnswer):
        await rig.driver.cycle()


async def test_a_card_that_was_reset_is_reported_by_the_next_full_cycle(make_rig):
    rig = await (await make_rig("ethernet")).open()
    await send_ahead(rig)
    rig.driver.bus.post(rig.driver._card.release_pins())
    with pytest.raises(Unreachable, match="reset"):
        for _ in range(5):
            await beat(rig)


@pytest.mark.parametrize("keys", [{"model": DRIVE}, {"cycle": "100ms"}], ids=["no latch", "slow"])
async def test_some_remotes_always_wait_for_their_replies(make_rig, driver_way, keys):
    rig = await (await make_rig(driver_way, **keys)).open()
    assert not any([await beat(rig) for _ in range(3)])
