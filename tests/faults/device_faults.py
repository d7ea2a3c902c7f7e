"""Faults of one device or its line, and outages of all devices during which the bridge restarts."""

import asyncio
import contextlib
import math

from bridge.simulation.simulator import Fault
from tests.faults import fault_names as names
from tests.faults import host_faults, reconfigurations
from tests.faults.reconfigurations import CHANGES
from tests.faults.side_writes import write_sides
from tests.faults.subjects import LONGEST_WATCHDOG, PROMISED

BETWEEN_HITS = 1.5
"""Single lost messages are this far apart, so that no retry meets the next."""


def faults_of(site, subject):
    offered = site.plant.simulators[subject.name].FAULTS
    faults = [str(fault) for fault in Fault if fault in offered]
    faults += [names.RESET, names.REBOOTS, names.POWER_CUT, names.OUTAGE]
    faults += [names.REPLACED] * 2  # so that two rounds go through all switches
    faults += CHANGES[subject.keys["driver"]]
    if subject.sides:
        faults.append(names.SIDE_WRITES)
    if subject.other_station:
        faults.append(names.STATION)
    if Fault.TRUNCATE in offered:
        faults.append(names.LOST_REPLIES)
    if "damaged_request" in faults and "damaged_request" not in subject.spared:
        faults.append(names.DAMAGED_REQUESTS)
    return [fault for fault in faults if fault not in subject.spared]


async def strike(campaign, subject, fault, random):
    # A dead station gives no right to the one that is watched.
    struck = [] if fault == names.STATION else [subject]
    async with campaign.turns[subject.name], campaign.episode(fault, struck):
        await _STRIKES.get(fault, _switch)(_Strike(campaign, subject, fault, random))


class _Strike:
    """One fault of one device."""

    def __init__(self, campaign, subject, fault, random):
        self.campaign, self.subject, self.fault, self.random = campaign, subject, fault, random
        self.site = campaign.site
        self.simulator = self.site.plant.simulators[subject.name]

    async def last(self, seconds):
        await self.site.wait(self.campaign.stretch(self.random, seconds))

    async def boot(self):
        if self.subject.boot:
            async with _switched(self.simulator, Fault.SILENT):
                await self.site.wait(self.subject.boot)

    async def outlast_the_promise(self):
        """A broken promise would not show in a shorter time."""
        await self.last(PROMISED + self.campaign.slack + 0.6)


@contextlib.asynccontextmanager
async def _switched(simulator, fault):
    await simulator.switch(fault, True)
    yield
    await simulator.switch(fault, False)


async def _switch(strike):
    fault = Fault(strike.fault)
    strike.simulator.chance = strike.random.choice([0.05, 0.2, 0.5, 1.0] if strike.campaign.long else [0.2, 0.5])
    async with _switched(strike.simulator, fault):
        if fault in (Fault.SILENT, Fault.VANISH):
            await strike.outlast_the_promise()
        else:
            await strike.last(1.2)


async def _reset(strike):
    strike.site.reset(strike.subject)
    await strike.boot()
    await strike.site.wait(PROMISED)  # the bridge may notice only now


async def _reboots(strike):
    """The later ones fall into the bridge's recovery."""
    for _ in range(3):
        strike.site.reset(strike.subject)
        await strike.boot()
        await strike.last(0.3)
    await _reset(strike)


async def _power_cut(strike):
    async with _switched(strike.simulator, Fault.SILENT):
        strike.site.reset(strike.subject)
        await strike.last(0.4)
    await strike.boot()


def _outage_time(campaign, random):
    """Longer than each watchdog. The longest ones outlast the bridge's back-off too."""
    return LONGEST_WATCHDOG + (random.choice([0.3, 2, 9]) if campaign.long else 0.3)


async def _outage(strike):
    async with _switched(strike.simulator, Fault.SILENT):
        await strike.site.wait(_outage_time(strike.campaign, strike.random))


async def _station_off(strike):
    strike.simulator.switch_station(strike.subject.other_station, False)
    await strike.last(PROMISED if strike.campaign.long else 1.2)
    strike.simulator.switch_station(strike.subject.other_station, True)


async def _single_messages(strike):
    """Replies are lost just after the device has taken a write: its own reply, or that of a read-back."""
    site, simulator, name = strike.site, strike.simulator, strike.subject.name
    on_replies = strike.fault == names.LOST_REPLIES
    last_hit, to_pass = -math.inf, strike.random.randrange(3)
    held = site.record.held[name, "output"]
    changes = len(held)

    def aim():
        nonlocal last_hit, to_pass, changes
        if site.now() - last_hit < BETWEEN_HITS:
            changes = len(held)
            return False
        if on_replies and len(held) == changes:
            return False
        to_pass -= 1
        if to_pass >= 0:
            return False
        last_hit, to_pass = site.now(), strike.random.randrange(3)
        return True

    simulator.aim = aim
    async with _switched(simulator, Fault.TRUNCATE if on_replies else Fault.DAMAGED_REQUEST):
        await strike.last(2.0)
    simulator.aim = None


async def _replace(strike):
    await strike.simulator.switch(Fault.VANISH, True)
    await strike.last(0.5)
    await reconfigurations.replace(strike.site, strike.subject, next(strike.campaign.readings[strike.subject.name]))


async def _change(strike):
    with CHANGES[strike.subject.keys["driver"]][strike.fault](strike.simulator, strike.subject):
        strike.site.look()
        await strike.boot()
        await strike.outlast_the_promise()


_STRIKES = {
    names.RESET: _reset,
    names.REBOOTS: _reboots,
    names.POWER_CUT: _power_cut,
    names.OUTAGE: _outage,
    names.STATION: _station_off,
    names.LOST_REPLIES: _single_messages,
    names.DAMAGED_REQUESTS: _single_messages,
    names.REPLACED: _replace,
    names.SIDE_WRITES: lambda strike: write_sides(strike.campaign, strike.subject, strike.random),
    **{fault: _change for changes in CHANGES.values() for fault in changes},
}


def _outage_with(restart):
    """All devices are out of reach for longer than their watchdogs. They come back before or after the restart ends."""

    async def fault(campaign, random):
        site, seconds = campaign.site, _outage_time(campaign, random)

        async def outage():
            async with campaign.episode(names.OUTAGE, campaign.subjects), contextlib.AsyncExitStack() as switches:
                for subject in campaign.subjects:
                    await switches.enter_async_context(_switched(site.plant.simulators[subject.name], Fault.SILENT))
                await site.wait(seconds)

        async def restart_meanwhile():
            await site.wait(random.choice([random.uniform(0, seconds), seconds - 0.1]))
            await restart(campaign, random)

        async with contextlib.AsyncExitStack() as turns:
            await asyncio.gather(*(turns.enter_async_context(campaign.turns[one.name]) for one in campaign.subjects))
            await asyncio.gather(outage(), restart_meanwhile())

    return fault


async def _restart(campaign, _random):
    async with campaign.episode("restart"):
        await campaign.witnesses.stop()
        await campaign.site.stop()
        await campaign.start()


RESTARTS = {
    "restart": _restart,
    "outage, restart": _outage_with(_restart),
    "outage, kill worker": _outage_with(host_faults.kill_worker),
    "outage, kill main": _outage_with(host_faults.kill_main),
}
"""Faults of the host that end a process."""
